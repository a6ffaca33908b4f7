//! Decides what becomes of a request. [`Admission::admit_to`] lists the steps in order.

mod allowance;
mod approval;
mod audit;
mod caller;
mod charge;
mod destination;
mod front;
mod graph;
mod head;
mod hooks;
mod judgement;
mod origin;
mod rpc;

mod server;
mod shape;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, header};
use pingora::protocols::http::ServerSession;

use super::context::RequestContext;
use super::list_filter::ListFilter;
use super::notifications::Notifications;
use super::{error_pages, login};
use crate::base::network;
use crate::definition::{Api, Routed, Version, VersionChoice};
use crate::gateway::{ApiAccess, Gateway, Snapshot, TaskScope};
use crate::hub::Hub;
use crate::identity::auth::ResourceMetadata;
use crate::limits::Charged;
use crate::plugin::hook::Stage;
use crate::protocol::http::body;
use crate::protocol::http::exchange::ExchangeKind;
use crate::protocol::http::headers::{self, Headers, host};
use crate::protocol::http::path::RequestPath;
use crate::protocol::mcp::RpcRequest;
use crate::refusal::Refusal;
use crate::report::analytics::AnalyticsRecord;
use crate::traffic::InboundRequest;
use crate::traffic::cache::CacheRule;
use crate::traffic::lists::EndpointAccess;
use crate::traffic::variables::Variables;
use crate::upstream::ServerKind;

/// Leaves room for what definitions add to the largest header.
const MAX_CHANGED_HEADER_SIZE: usize = 2 * head::MAX_SIZE;
/// The most of a body that Pingora can send on by itself after it has been read.
const REPLAY_SIZE: usize = 64 << 10;

/// A larger body is not held only so that a rule can read the upstream's error.
const RELAYED_SIZE: u64 = 1 << 20;
const API_EXPIRES: HeaderName = HeaderName::from_static("x-tyk-api-expires");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub enum Outcome {
    Forward,
    /// Forward through a subrequest, with this body.
    Relay(Bytes, Option<Box<Notifications>>),
    /// The same, and hold the response until transforms and hooks have had it.
    Hold(Bytes),
    Answer(Box<Response<Bytes>>),
    /// The hub answers it.
    Serve(Box<crate::hub::Request>),
    /// With the listen path, and the body that lists the requests.
    Batch(String, Bytes),
}

/// Where a request goes after one API has dealt with it.
enum Step<'a> {
    Upstream,
    Answer(Box<Response<Bytes>>),
    Batch,
    Serve(Box<crate::hub::Request>),
    Api(&'a Arc<Api>, Via<'a>),
}

impl From<Response<Bytes>> for Step<'_> {
    fn from(response: Response<Bytes>) -> Self {
        Self::Answer(Box::new(response))
    }
}

#[derive(Clone, Copy)]
enum Via<'a> {
    Client,
    /// `within` is the version, when an API loops to itself.
    Loop {
        within: Option<&'a Version>,
        counts_again: bool,
    },
}

struct Admission<'a> {
    gateway: &'a Gateway,
    hub: &'a Hub,
    snapshot: &'a Snapshot,
    ctx: &'a mut RequestContext,
    request: InboundRequest<'a>,
    kind: ExchangeKind,
    /// What the request asks of an MCP server. Empty on other APIs.
    rpc: RpcRequest,
    tasks: Option<Box<TaskScope>>,
    variables: Option<Box<Variables>>,
    cache_rule: Option<&'a Arc<CacheRule>>,
    charged: Charged,
    hops: usize,
    /// A hook has run after the MCP rules have had their say.
    is_changed_by_hook: bool,
    /// The tool whose call a person has approved.
    approved: Option<String>,
}

pub async fn admit(hub: &Hub, session: &mut ServerSession, ctx: &mut RequestContext) -> Result<Outcome, Refusal> {
    let gateway = &*hub.gateway;
    let config = &*gateway.config;
    let snapshot = gateway.snapshot();
    let options = &config.http_server_options;
    ctx.arrival.read(session, &config.trusted_proxies);
    ctx.accounting.open(session.req_header(), config);
    if let Some(tracer) = &gateway.tracer {
        ctx.accounting.spans = Some(super::context::Spans::new(tracer, session.req_header(), options.use_ssl));
    }
    session.set_read_timeout(Some(options.read_timeout.get()));
    session.set_write_timeout(Some(options.write_timeout.get()));
    if config.close_connections {
        session.set_keepalive(None);
    }

    head::check(session.req_header())?;
    let path = RequestPath::normalise(session.req_header().uri.path(), options.skip_url_cleaning)?;
    let kind = head::settle_kind(session);
    match session.req_header().version {
        http::Version::HTTP_2 => head::join_cookies(session.req_header_mut()),
        http::Version::HTTP_10 => session.set_ignore_info_resp(true),
        _ => {}
    }
    let mut request = InboundRequest::new(session, config, ctx.arrival.client(), path);
    let scheme = HeaderValue::from_static(request.scheme());
    request.set(FORWARDED_PROTO, scheme);
    if login::may_be_at_root(request.path.encoded())
        && !ctx.arrival.is_in_batch()
        && let Some(answer) = Box::pin(login::answer_at_root(gateway, &snapshot, &mut request)).await?
    {
        return Ok(Outcome::Answer(Box::new(answer)));
    }
    let routed = snapshot.catalog.route(host(request.session.req_header()), request.path.encoded());
    let Routed { mut api, length } =
        routed.filter(|routed| ctx.arrival.may_reach(routed.api)).ok_or(Refusal::NoRoute)?;
    request.below = request.path.tail(length);

    let mut admission = Admission {
        gateway,
        hub,
        snapshot: &snapshot,
        ctx,
        request,
        kind,
        rpc: RpcRequest::default(),
        tasks: None,
        variables: None,
        cache_rule: None,
        charged: Charged::default(),
        hops: 0,
        is_changed_by_hook: false,
        approved: None,
    };
    let mut via = Via::Client;
    loop {
        match admission.admit_to(api, via).await? {
            Step::Upstream => return admission.send().await,
            Step::Answer(response) => return admission.answer(response),
            Step::Serve(request) => return Ok(Outcome::Serve(request)),
            Step::Batch => {
                return Ok(Outcome::Batch(
                    admission.request.listen_path().to_owned(),
                    admission.request.body_read().cloned().unwrap_or_default(),
                ));
            }
            Step::Api(next, how) => {
                api = next;
                via = how;
            }
        }
    }
}

impl<'a> Admission<'a> {
    /// Steps that few APIs have are boxed, so that the others' requests do not carry their futures.
    async fn admit_to(&mut self, api: &'a Arc<Api>, via: Via<'a>) -> Result<Step<'a>, Refusal> {
        self.enter(api)?;
        let version = match via {
            Via::Loop { within: Some(version), .. } => version,
            _ => {
                if api.has_front
                    && let Some(step) = Box::pin(self.front(api)).await?
                {
                    return Ok(step);
                }
                match api.versions.choose(&mut self.request)? {
                    VersionChoice::Own(version) => version,
                    VersionChoice::Api(id) => {
                        let answer = Box::pin(self.run_hooks(Stage::Pre, &api.hooks.pre)).await?;
                        return answer.map_or_else(|| self.go_to_version(id, via), |answer| Ok(answer.into()));
                    }
                }
            }
        };
        self.track(version);
        if let Some(expiry) = api.expires_at.or(version.expires_at) {
            self.announce_expiry(expiry);
        }
        let endpoint_access = self.judge_endpoint(api, version, via)?;
        if let EndpointAccess::Mocked(mock) = endpoint_access {
            return Ok(mock.response().into());
        }
        if !api.hooks.pre.is_empty()
            && !matches!(via, Via::Loop { within: Some(_), .. })
            && let Some(answer) = Box::pin(self.run_early_hooks(Stage::Pre, &api.hooks.pre, version, via)).await?
        {
            return Ok(answer.into());
        }
        if let Some(checks) = &version.checks {
            Box::pin(checks.check_size(&mut self.request)).await?;
        }

        let is_open = matches!(endpoint_access, EndpointAccess::Open)
            // A hook may have moved the request from an open path to one that is not.
            && (api.hooks.pre.is_empty() || matches!(self.judge_endpoint(api, version, via), Ok(EndpointAccess::Open)));
        self.identify(api, version, is_open, via).await?;
        if api.hooks.auth.is_some() {
            self.judge_where_moved(version, via)?;
        }
        if let Some(server) = &api.server {
            self.check_server(server)?;
            if !matches!(server.kind, ServerKind::Http) {
                return Box::pin(self.admit_served(api, via)).await;
            }
        }
        if self.asks_for_allowance() {
            return Ok(Box::pin(self.tell_allowance(api)).await?.into());
        }
        if !api.hooks.post_auth.is_empty()
            && let Some(answer) =
                Box::pin(self.run_early_hooks(Stage::PostAuth, &api.hooks.post_auth, version, via)).await?
        {
            return Ok(answer.into());
        }
        if let Some(checks) = &version.checks {
            Box::pin(checks.validate(&mut self.request)).await?;
        }
        let mut answer = None;
        if let Some(graph) = &api.graph {
            answer = Box::pin(self.check_graphql(api, graph)).await?;
        }
        if api.mcp.is_some() {
            let body = self.read_calls().await?;
            self.admit_calls(api, version, via, body, Ok(())).await?;
        } else {
            self.charge(api, version, via, 1).await?;
        }

        let has_late_hooks = !(api.hooks.post.is_empty() && api.hooks.response.is_empty());
        let is_shaped = version.changes.is_some() || has_late_hooks || !version.mocks.is_empty();
        match answer {
            Some(answer) => Ok(Step::Answer(answer)),
            None if is_shaped => Box::pin(self.shape(api, version)).await,
            None => {
                self.strip_credentials(api);
                self.route_onward(api, version, None).await
            }
        }
    }

    fn enter(&mut self, api: &'a Arc<Api>) -> Result<(), Refusal> {
        self.request.api_id = &api.id;
        self.start_analytics(api);
        self.ctx.admission.enter(api);
        api.check_expiry()?;
        let options = &self.gateway.config.http_server_options;
        // Frames are not read, so on an MCP API they would get around every rule.
        if self.kind == ExchangeKind::WebSocket && (api.mcp.is_some() || options.enable_websockets == Some(false)) {
            return Err(Refusal::UpgradeForbidden);
        }
        let is_metadata = |resource: &ResourceMetadata| {
            self.request.method == Method::GET
                && self
                    .request
                    .below
                    .encoded()
                    .strip_prefix(&resource.path)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        if api.mcp.is_some()
            && self.request.method != Method::OPTIONS
            && !api.authentication.resource.as_ref().is_some_and(is_metadata)
        {
            origin::check(api, &self.request)?;
        }
        let limit = options.max_request_body_size;
        let is_over = limit > 0 && body::declared_length(self.request.headers()).is_some_and(|length| length > limit);
        if is_over { Err(Refusal::BodyTooLarge { limit }) } else { Ok(()) }
    }

    fn current(&mut self) -> Result<&mut ApiAccess, Refusal> {
        self.ctx.admission.current()
    }

    fn start_analytics(&mut self, api: &Api) {
        let (Some(tracking), Some(backlog)) = (&api.tracking, &self.gateway.analytics) else { return };
        let settings = &self.gateway.config.analytics_config;
        // After a loop, the request may carry an upstream's credential.
        let has_looped = self.ctx.admission.api().is_some();
        if has_looped || network::any_contains(&settings.ignored_ips, self.request.client) {
            return;
        }
        let redact = |head: &mut _, query: &mut _| self.snapshot.catalog.credential_names().redact(head, query);
        let mut record = AnalyticsRecord::new(backlog.clone(), tracking, &self.request, redact);
        record.is_detailed |= settings.enable_detailed_recording;
        self.ctx.accounting.start_analytics(record);
    }

    fn track(&mut self, version: &Version) {
        let Some(record) = self.ctx.accounting.analytics() else { return };
        let endpoint = self.request.endpoint();
        record.routed(version.name.as_ref(), version.tracked.find(&endpoint));
        if version.untracked.find(&endpoint).is_some() {
            self.ctx.accounting.discard_analytics();
        }
    }

    #[cold]
    fn announce_expiry(&mut self, expiry: i64) {
        let expiry = jiff::Timestamp::from_second(expiry).unwrap_or_default();
        let date = headers::value(&expiry.strftime("%a, %d %b %Y %H:%M:%S UTC").to_string());
        self.ctx.response.plan_or_default().for_every_response().set(API_EXPIRES, date);
    }

    /// Variables copy a caller's text, and a loop can do that again and again.
    fn check_changed_size(&self, target: &str) -> Result<(), Refusal> {
        if headers::size(self.request.headers()) + target.len() > MAX_CHANGED_HEADER_SIZE {
            return Err(Refusal::HeaderTooLarge { limit: MAX_CHANGED_HEADER_SIZE });
        }
        Ok(())
    }

    /// A mock's or a script's answer is filtered as the upstream's would be.
    fn answer(&mut self, mut response: Box<Response<Bytes>>) -> Result<Outcome, Refusal> {
        let filter = ListFilter::filter_answer(self.ctx.admission.accesses(), &self.gateway.pins, &mut response)?;
        self.ctx.response.set_filter(filter);
        Ok(Outcome::Answer(response))
    }

    fn is_passed_preflight(&mut self, api: &Api) -> bool {
        api.cors.as_ref().is_some_and(|cors| cors.options_passthrough)
            && self.request.method == Method::OPTIONS
            && !self.request.has_body()
    }

    fn judge_endpoint(&mut self, api: &Api, version: &'a Version, via: Via<'_>) -> Result<EndpointAccess<'a>, Refusal> {
        if self.is_passed_preflight(api) {
            let asked = self.request.headers().get(header::ACCESS_CONTROL_REQUEST_METHOD);
            let asked = asked.and_then(|method| Method::from_bytes(method.as_bytes()).ok());
            version.lists.judge_preflight(&self.request.endpoint(), asked.as_ref())?;
            return Ok(EndpointAccess::Open);
        }
        version.judge(api, &self.request.endpoint(), matches!(via, Via::Loop { .. }))
    }

    /// The last checks, once no API has anything more to change.
    async fn send(&mut self) -> Result<Outcome, Refusal> {
        let is_changed = self.request.is_body_changed();
        let is_mcp = self.ctx.admission.is_mcp();
        if (is_changed || self.is_changed_by_hook) && is_mcp {
            Box::pin(self.permit_changed_calls()).await?;
        }
        if self.cache_rule.is_some()
            && !is_mcp
            && let Some(cached) = Box::pin(self.look_in_cache()).await?
        {
            return Ok(Outcome::Answer(Box::new(cached)));
        }
        let notifications = if is_mcp { self.prepare_filter() } else { None };
        self.ctx.exchange()?.ask_breaker(&self.gateway.events)?;
        let transforms = self.ctx.response.plan().is_some_and(|plan| plan.has_body_steps());
        if self.kind == ExchangeKind::WebSocket && (transforms || is_changed) {
            return Err(Refusal::UpgradeForbidden);
        }
        if transforms {
            return Ok(Outcome::Hold(Box::pin(self.request.body()).await?));
        }
        let reads_errors = self.kind == ExchangeKind::Plain && error_pages::need_bodies(self.snapshot, self.ctx);
        if reads_errors && body::declared_length(self.request.headers()).is_some_and(|length| length <= RELAYED_SIZE) {
            Box::pin(self.request.body()).await?;
        }
        let needs_relay = is_changed
            || reads_errors
            || self.approved.is_some()
            || notifications.is_some()
            || self.ctx.exchange()?.needs_relay();
        Ok(match self.request.body_read().cloned() {
            Some(body) if needs_relay || body.len() > REPLAY_SIZE => Outcome::Relay(body, notifications),
            None if needs_relay && !self.request.has_body() => Outcome::Relay(Bytes::new(), notifications),
            _ => Outcome::Forward,
        })
    }
}
