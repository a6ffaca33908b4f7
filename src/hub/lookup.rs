//! Finds out what a server offers, for the rules that depend on it and for operators.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::Outgoing;
use super::link::{self, Link};
use super::party::Party;
use super::{Failure, Hub, listing};
use crate::access::values::KeyValues;
use crate::base::hash;
use crate::definition::Api;
use crate::gateway::ApiAccess;
use crate::governance::offers::{Listed, Offer};
use crate::protocol::mcp::filter::{Audience, Item, ListKind};
use crate::protocol::mcp::{Kind, Object};
use crate::refusal::Refusal;
use crate::telemetry::logs;

/// A call goes by a list of at most this age.
const MAX_AGE: Duration = Duration::from_secs(5);
/// Or of this, if the list would refuse it: the tool may be new.
const MAX_AGE_TO_REFUSE: Duration = Duration::from_secs(1);
/// Pins hold without a list, so a server that gives none is seldom asked for their sake.
const MAX_AGE_OF_FAILURE: Duration = Duration::from_secs(30);

/// All that a server offers.
pub struct Inventory {
    pub offer: Arc<Offer>,
    /// The prompts, the resources and the resource templates.
    pub others: Vec<(ListKind, Vec<Listed>)>,
}

impl Hub {
    /// Tells `access` what its rules need to know before they judge calls of these tools.
    pub async fn inform<'a>(
        &self,
        access: &mut ApiAccess,
        tools: impl Iterator<Item = &'a str>,
    ) -> Result<(), Refusal> {
        let rules = access.rules();
        let is_pinned = |tool: &str| rules.pins.is_none_or(|pins| pins.permit(tool));
        let tools: Vec<_> =
            tools.filter(|tool| rules.decide_by_name(Kind::Tool, tool).allowed && is_pinned(tool)).collect();
        if tools.is_empty() || !rules.inspect_tools() {
            return Ok(());
        }
        let is_read_only = rules.key.is_read_only;
        let max_age = |offer: &Offer| match offer.failure {
            _ if is_read_only && !tools.iter().all(|tool| offer.read_only_tools.contains(*tool)) => MAX_AGE_TO_REFUSE,
            Some(_) => MAX_AGE_OF_FAILURE,
            None => MAX_AGE,
        };
        let none = KeyValues::new();
        let link = self.own_link(&access.api, access.grant().map_or(&none, |grant| grant.meta()))?;
        let (offer, is_new) = self.offer(&link, Kind::Tool, |offer| offer.age() < max_age(offer)).await;
        // Any record may have been fetched by a caller whose rules did not need the pins to see it.
        if let Some(pinned) = access.pinned.as_ref().filter(|_| offer.take_unseen_by_pins() || is_new) {
            // A server could show the gateway one thing and its callers another, so this list withholds and never restores.
            for tool in offer.tools.iter().filter(|tool| pinned.pins.permit(&tool.name)) {
                self.gateway.pins.inspect(&access.api, pinned, &tool.name, &tool.definition);
            }
        }
        match &offer.failure {
            Some(reason) if is_read_only => return Err(Failure::other(reason).naming(&access.api)),
            Some(reason) => logs::warn_once(format_args!(
                "API {}: pins hear of a change only from callers' lists: {reason}",
                access.api.id
            )),
            None => access.offer = Some(offer),
        }
        Ok(())
    }

    /// Asks the server now, with the credentials that a key with these values would have it shown.
    pub async fn inventory(&self, api: &Arc<Api>, values: &KeyValues) -> Result<Inventory, Refusal> {
        let link = self.own_link(api, values)?;
        // A server that is still starting is worth an operator's wait.
        link.connection().await.map_err(|failure| failure.for_operators().naming(api))?;
        let asked = Instant::now();
        let (offer, _) = self.offer(&link, Kind::Tool, |offer| offer.age() <= asked.elapsed()).await;
        if let Some(reason) = &offer.failure {
            return Err(Failure::other(reason).naming(api));
        }
        if let Some(pinned) = self.gateway.pins.documents.get(&api.id, asked).await? {
            for tool in &offer.tools {
                self.gateway.pins.inspect(api, &pinned, &tool.name, &tool.definition);
            }
        }
        let mut others = Vec::new();
        for list in [ListKind::Prompts, ListKind::Resources, ListKind::ResourceTemplates] {
            let named = |failure: Failure| Failure::other(format_args!("at {}, {failure}", list.method())).naming(api);
            others.push((list, everything(&link, list).await.map_err(named)?));
        }
        Ok(Inventory { offer, others })
    }

    /// Calls a tool for an operator, who has had it judged. Returns the result.
    pub async fn call(&self, api: &Arc<Api>, values: &KeyValues, params: &Object<'_>) -> Result<String, Refusal> {
        let link = self.own_link(api, values)?;
        let call = async { link.request(&Outgoing::own("tools/call", params)).await?.result_with(Ok).await };
        let result = super::failure::within(self.gateway.config.upstream_timeout(true), call).await;
        result.map_err(|failure| failure.for_operators().naming(api))
    }

    /// The name of the first tool or prompt that `is_meant`. Names seldom change, so any record that has it will do.
    pub(super) async fn find_listed(
        &self,
        access: &ApiAccess,
        kind: Kind,
        is_meant: impl Fn(&str) -> bool,
    ) -> Result<Option<String>, Refusal> {
        let link = self.own_link(&access.api, access.grant().ok_or(Refusal::MissingKey)?.meta())?;
        let find = |offer: &Offer| offer.tools.iter().find(|item| is_meant(&item.name)).map(|item| item.name.clone());
        let (offer, _) =
            self.offer(&link, kind, |offer| offer.age() < MAX_AGE_TO_REFUSE || find(offer).is_some()).await;
        offer.failure.as_ref().map_or(Ok(find(&offer)), |reason| Err(Failure::other(reason).naming(&access.api)))
    }

    fn own_link(&self, api: &Arc<Api>, values: &KeyValues) -> Result<Arc<Link>, Refusal> {
        let credentials: Vec<_> = match &api.server {
            Some(server) => server.needs().map(|name| values.get(name).map(ToString::to_string)).collect(),
            None => link::headers_for(api, values)?.values().map(|value| Some(hex::encode(value))).collect(),
        };
        self.link(&Party::own(&hex::encode(hash::sha256(format!("{credentials:?}").as_bytes()))), api, values)
    }

    /// The record, if it `is_fresh`, or else a new one. Also tells which.
    async fn offer(&self, link: &Link, kind: Kind, is_fresh: impl Fn(&Offer) -> bool) -> (Arc<Offer>, bool) {
        let offers = &self.gateway.offers;
        let recorded = || offers.get((link.serial, kind)).filter(|offer| is_fresh(offer));
        if let Some(offer) = recorded() {
            return (offer, false);
        }
        let _turn = link.lookup.lock().await;
        if let Some(offer) = recorded() {
            // Whoever fetched it may not yet have shown it to the pins.
            return (offer, true);
        }
        let listed =
            Box::pin(everything(link, if kind == Kind::Tool { ListKind::Tools } else { ListKind::Prompts })).await;
        let offer = Arc::new(Offer::new(listed.map_err(|failure| failure.to_string())));
        offers.record((link.serial, kind), &offer);
        (offer, true)
    }
}

async fn everything(link: &Link, list: ListKind) -> Result<Vec<Listed>, Failure> {
    let mut collector = Everything { list, items: Vec::new() };
    listing::read(link, list, &mut collector).await.map(|()| collector.items)
}

struct Everything {
    list: ListKind,
    items: Vec<Listed>,
}

impl Audience for Everything {
    fn restricts(&self, kind: Kind) -> bool {
        self.list.kind() == Some(kind)
    }

    fn sees(&mut self, _: Kind, _: &str) -> bool {
        true
    }

    fn is_offered(&self, _: &str) -> bool {
        true
    }

    fn collects(&self) -> bool {
        true
    }

    fn collect(&mut self, list: ListKind, item: Item<'_>) {
        if list == self.list {
            self.items.push(Listed { name: item.name.to_owned(), definition: item.text.trim_ascii().into() });
        }
    }
}
