//! The calls that wait for a person. Each is one record in the store, which its node keeps alive and any node decides.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::{clock, document, hash};
use crate::refusal::Refusal;
use crate::store::{self, Mailbox, Mailboxes, ScoreChange, Store, Stored};

/// A sorted set of `OWNER.ID`, each with the time when it lapses.
const INDEX: &str = "sluice-approvals";
/// How often a record is renewed. That of a node which has died lapses soon after.
pub const HEARTBEAT: Duration = Duration::from_secs(5);
const LIFETIME: Duration = Duration::from_secs(20);
const MAX_WAITING: usize = 1000;

#[derive(Debug, Clone, Deserialize, Serialize)]
pub struct WaitingCall {
    pub id: String,
    pub server: String,
    pub tool: String,
    /// JSON, kept as text so that no reader changes a number or a name in it.
    pub arguments_text: String,
    pub caller: String,
    pub key_hash: String,
    pub client: String,
    pub asked_at: i64,
    /// The same, finely enough to put calls in order.
    pub arrived: Duration,
    pub expires_at: i64,
    pub decision: Option<Decision>,
}

#[derive(Debug, Clone, Deserialize, Serialize)]
pub struct Decision {
    pub is_approved: bool,
    pub reason: String,
}

pub struct Approvals {
    store: Arc<Store>,
    mailboxes: Arc<Mailboxes>,
}

/// A call's place among those that wait. It is given up when this is dropped.
pub struct Ticket {
    store: Arc<Store>,
    id: String,
    member: String,
    /// The record, for as long as nobody has decided.
    undecided: Stored,
    pub mailbox: Mailbox,
}

fn record_name(id: &str) -> String {
    format!("sluice-approval.{id}")
}

fn parse(stored: &Stored) -> Option<WaitingCall> {
    serde_json::from_str(&stored.value).ok()
}

impl WaitingCall {
    pub fn arguments(&self) -> Value {
        document::parse(self.arguments_text.as_bytes()).unwrap_or_default()
    }
}

impl Approvals {
    pub fn new(store: Arc<Store>, mailboxes: Arc<Mailboxes>) -> Arc<Self> {
        Arc::new(Self { store, mailboxes })
    }

    /// It counts after it has entered, so that callers who race cannot pass the limit together.
    pub async fn enter(&self, call: &WaitingCall, identity: &str, limit: usize) -> Result<Ticket, Refusal> {
        let owner = hash::short(identity);
        let ticket = Ticket {
            store: self.store.clone(),
            id: call.id.clone(),
            member: format!("{owner}.{}", call.id),
            undecided: Stored::new(document::write(call).to_string(), Some(LIFETIME)),
            mailbox: self.mailboxes.open(&["approval", &call.id]),
        };
        ticket.renew_place().await?;
        let waiting = self.store.members_above(INDEX, clock::unix_now()).await?;
        if waiting.iter().filter(|(member, _)| member.starts_with(&owner)).count() > limit {
            return Err(Refusal::TooManyWaiting { limit });
        }
        if waiting.len() > MAX_WAITING {
            return Err(Refusal::TooManyWaiting { limit: MAX_WAITING });
        }
        self.store.change_scores(INDEX, ScoreChange::RemoveUpTo(clock::unix_now())).await?;
        self.store.set(&record_name(&call.id), &ticket.undecided.value, Some(LIFETIME)).await?;
        Ok(ticket)
    }

    /// The oldest first.
    pub async fn waiting(&self) -> store::Result<Vec<WaitingCall>> {
        let mut calls = Vec::new();
        for (member, _) in self.store.members_above(INDEX, clock::unix_now()).await? {
            let stored = self.store.get(&record_name(member.rsplit('.').next().unwrap_or_default())).await?;
            calls.extend(stored.as_ref().and_then(parse).filter(|call| call.decision.is_none()));
        }
        calls.sort_by_key(|call| call.arrived);
        Ok(calls)
    }

    /// Returns the call, or `None` if it does not wait. Of several who decide at once, one gets it.
    pub async fn decide(&self, id: &str, decision: &Decision) -> store::Result<Option<WaitingCall>> {
        let mut decided = None;
        let decide = |old: Option<&Stored>| {
            let call = parse(old?).filter(|call| call.decision.is_none())?;
            let call = decided.insert(WaitingCall { decision: Some(decision.clone()), ..call });
            Some(Stored::new(document::write(call).to_string(), Some(LIFETIME)))
        };
        if !self.store.update(&record_name(id), decide).await? {
            return Ok(None);
        }
        // Without the word, the next heartbeat finds the decision.
        let _ = self.mailboxes.post(&["approval", id], "").await;
        Ok(decided)
    }
}

impl Ticket {
    /// Renews the record, unless somebody has decided. One that has lapsed in an outage is written again.
    pub async fn check(&self) -> store::Result<Option<Decision>> {
        let mut decision = None;
        let renew = |old: Option<&Stored>| {
            decision = old.and_then(parse).and_then(|call| call.decision);
            decision.is_none().then(|| self.undecided.clone())
        };
        if self.store.update(&record_name(&self.id), renew).await? {
            self.renew_place().await?;
        }
        Ok(decision)
    }

    /// At the end of its time. Returns a decision that came first.
    pub async fn withdraw(&self) -> store::Result<Option<Decision>> {
        let name = record_name(&self.id);
        if self.store.swap(&name, Some(&self.undecided.value), None).await? {
            return Ok(None);
        }
        Ok(self.store.get(&name).await?.as_ref().and_then(parse).and_then(|call| call.decision))
    }

    async fn renew_place(&self) -> store::Result<()> {
        let lapses_at = clock::unix_now() + LIFETIME.as_secs().cast_signed();
        self.store.change_scores(INDEX, ScoreChange::Add(self.member.clone(), lapses_at)).await
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let store = self.store.clone();
        let name = record_name(&self.id);
        let member = std::mem::take(&mut self.member);
        tokio::spawn(async move {
            tokio::join!(store.delete(&name), store.change_scores(INDEX, ScoreChange::Remove(member)))
        });
    }
}
