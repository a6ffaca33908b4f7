//! Decides whether a request goes upstream: route, key, rights and limits, in that order.

use std::sync::Arc;

use bytes::Bytes;
use http::header;
use pingora::http::RequestHeader;
use pingora::proxy::Session;
use smallvec::smallvec;

use super::forward::Forward;
use super::response;
use super::rpc::Rpc;
use super::visit::Visit;
use crate::access::{self, Right};
use crate::config::Config;
use crate::definition::{Api, Routed, Version};
use crate::events::Event;
use crate::gateway::{Gateway, Live};
use crate::limits::Bill;
use crate::refusal::Refusal;
use crate::traffic::lists::Passage;
use crate::traffic::{Endpoint, RequestPath, host};
use crate::upstream::Exchange;
use crate::{auth, body};

const MAX_HEADER_SIZE: usize = 64 << 10;
/// The most of a body that Pingora can send on by itself after it has been read.
const REPLAY_SIZE: usize = 64 << 10;

pub enum Outcome {
    Forward,
    /// Forward through a subrequest, with this body.
    Relay(Bytes),
}

pub async fn admit(gateway: &Gateway, session: &mut Session, visit: &mut Visit) -> Result<Outcome, Refusal> {
    let (config, live) = (&*gateway.config, gateway.live());
    let options = &config.http_server_options;
    visit.begin(session, config);
    session.set_read_timeout(Some(options.read_timeout.get()));
    session.set_write_timeout(Some(options.write_timeout.get()));
    if config.close_connections {
        session.set_keepalive(None);
    }

    let request = session.req_header();
    check_header(request)?;
    let path = RequestPath::normalise(request.uri.path(), options.skip_url_cleaning)?;
    let Routed { api, length } = live.catalog.route(host(request), path.encoded()).ok_or(Refusal::NoRoute)?;
    visit.api = Some(api.clone());

    let (method, below) = (request.method.clone(), path.tail(length));
    let endpoint = Endpoint { method: &method, paths: smallvec![below.decoded(), path.decoded()] };
    let mut admission = Admission { gateway, live: &live, api, session, visit };
    let exchange = admission.exchange()?;
    let version = api.version();
    api.check_expiry()?;
    let passage = version.lists.judge(&endpoint)?;
    admission.check_declared_size()?;

    let right = admission.identify(passage, &endpoint).await?;
    let rpc = Rpc::read(api, admission.session, admission.visit, config).await?;
    let admitted = match rpc.permit(api, right.as_deref()) {
        Ok(()) => admission.charge(version, &endpoint, right.as_deref(), &rpc).await,
        refused => refused,
    };
    rpc.count_tool_calls(api, admitted.is_ok());
    admitted?;

    let mut query = session.req_header().uri.query().unwrap_or_default().to_owned();
    if let Some(source) = api.authentication.token.as_ref().filter(|_| api.authentication.strips_credentials) {
        source.strip(session.req_header_mut(), &mut query);
    }
    let path = if api.strips_listen_path { &below } else { &path };
    let mut forward = Forward::new(api, exchange, path.encoded(), &query, config)?;
    forward.is_repeatable = rpc.is_repeatable();
    forward.listing = rpc.listing(api, right);
    let outcome = match rpc.body {
        Some(body) if body.len() > REPLAY_SIZE || forward.needs_relay() => Outcome::Relay(body),
        None if forward.needs_relay() && session.is_body_empty() => Outcome::Relay(Bytes::new()),
        _ => Outcome::Forward,
    };
    visit.forward = Some(forward);
    Ok(outcome)
}

fn check_header(request: &RequestHeader) -> Result<(), Refusal> {
    let fields: usize = request.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if fields + request.raw_path().len() > MAX_HEADER_SIZE {
        return Err(Refusal::HeaderTooLarge { limit: MAX_HEADER_SIZE });
    }
    if !request.raw_path_is_utf8() {
        return Err(Refusal::bad_request("The path and the query must be UTF-8"));
    }
    Ok(())
}

struct Admission<'a> {
    gateway: &'a Gateway,
    live: &'a Live,
    api: &'a Api,
    session: &'a mut Session,
    visit: &'a mut Visit,
}

impl Admission<'_> {
    fn config(&self) -> &Config {
        &self.gateway.config
    }

    fn exchange(&self) -> Result<Exchange, Refusal> {
        let headers = &self.session.req_header().headers;
        if headers.get(header::UPGRADE).is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket")) {
            // Frames are not read, so on an MCP API they would get around every rule.
            let is_allowed =
                self.api.mcp.is_none() && self.config().http_server_options.enable_websockets != Some(false);
            return if is_allowed { Ok(Exchange::WebSocket) } else { Err(Refusal::UpgradeForbidden) };
        }
        let is_grpc = self.session.is_http2() && response::has_content_type(headers, "application/grpc");
        Ok(if is_grpc { Exchange::Grpc } else { Exchange::Plain })
    }

    fn check_declared_size(&self) -> Result<(), Refusal> {
        let limit = self.config().http_server_options.max_request_body_size;
        let is_over =
            limit > 0 && body::declared_length(&self.session.req_header().headers).is_some_and(|length| length > limit);
        if is_over { Err(Refusal::BodyTooLarge { limit }) } else { Ok(()) }
    }

    /// `None` when the request needs no key.
    async fn identify(&mut self, passage: Passage, endpoint: &Endpoint<'_>) -> Result<Option<Arc<Right>>, Refusal> {
        let Some(source) = self.api.authentication.token.as_ref().filter(|_| passage == Passage::Checked) else {
            return Ok(None);
        };
        let request = self.session.req_header();
        let credential =
            source.find(&request.headers, request.uri.query().unwrap_or_default()).ok_or(Refusal::MissingKey)?;
        let token = auth::without_bearer(&credential);
        let found = self.gateway.keys.grant(token, &self.api.org_id, &self.live.policies, self.visit.started).await;
        let grant = self.visit.grant.insert(found.inspect_err(|_| self.visit.unknown_key = Some(access::mask(token)))?);

        let right = grant.right_on(&self.api.id, &self.api.org_id)?;
        if self.api.mcp.is_none() && !right.mcp.is_empty() {
            tracing::warn!(
                key = grant.label,
                api = self.api.id,
                "a key is refused: it has mcp_access_rights on an API that is not MCP"
            );
            return Err(Refusal::UnusableKey);
        }
        right.permit(endpoint)?;
        Ok(Some(right.clone()))
    }

    async fn charge(
        &mut self,
        version: &Version,
        endpoint: &Endpoint<'_>,
        right: Option<&Right>,
        rpc: &Rpc,
    ) -> Result<(), Refusal> {
        let (api, now, permits) = (self.api, std::time::Instant::now(), rpc.permits());
        let has_org_limits = self.config().enforce_org_quotas && !api.org_id.is_empty();
        let org = if has_org_limits { self.gateway.keys.org(&api.org_id, now).await? } else { None };

        // Rates go first, so that a request that is over both hears of the one that passes sooner.
        let mut bill = Bill::default();
        if api.counts_key_rates {
            bill.add(right.and_then(|right| right.rate(endpoint)), permits);
            bill.add(version.rates.find(endpoint).unwrap_or(&api.rate).as_ref(), permits);
            bill.throttle = right.and_then(|right| right.throttle);
            rpc.add_named_rates(&mut bill, api, right);
        }
        bill.add(org.as_ref().and_then(|org| org.rate.as_ref()), permits);
        bill.add(right.and_then(|right| right.quota.as_ref()).filter(|_| api.counts_key_quotas), permits);
        bill.add(org.as_ref().and_then(|org| org.quota.as_ref()), permits);

        let charged = self.gateway.limiter.charge(&bill, now, &mut self.visit.statement).await;
        if let Some((kind, message)) = self.visit.statement.shift.map(Event::of_shift) {
            response::raise(self.gateway, self.session, self.visit, kind, message);
        }
        Ok(charged?)
    }
}
