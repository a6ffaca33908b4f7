//! The management API: an axum router, served by Pingora.

mod approvals;
mod assets;
mod caches;
mod certificates;
mod console;
mod definitions;
mod description;
mod explain;
mod health;
mod keys;
mod named_keys;
mod oas;
mod oauth;
mod orgs;
mod pins;
mod policies;
mod reply;
mod servers;
mod trial;
mod versions;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::DefaultBodyLimit;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use pingora::apps::{HttpPersistentSettings, HttpServerApp, ReusedHttpStream};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use pingora::server::ShutdownWatch;
use tower::ServiceExt;

use crate::base::delegate::delegate_async;
use crate::base::{deadline, panic};
use crate::gateway::Gateway;
use crate::hub::Hub;
use crate::protocol::http::{body, headers};
use crate::refusal::Refusal;
use reply::AdminError;

const MAX_BODY_SIZE: u64 = 32 << 20;
/// Under this name, which no API has, the management API gets its share of what APIs share.
const OWNER: &str = "";

type State = axum::extract::State<Arc<Gateway>>;
type WithHub = axum::Extension<Arc<Hub>>;

/// Which port this serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Control,
    /// The proxy's, which never serves metrics.
    Shared,
    Metrics,
}

pub struct Admin {
    gateway: Arc<Gateway>,
    port: Port,
    router: Router,
    /// Set when connections that wait for a request should close.
    closing: tokio::sync::watch::Sender<bool>,
}

impl Admin {
    pub fn new(hub: Arc<Hub>, port: Port) -> Self {
        let gateway = hub.gateway.clone();
        let router = match port {
            Port::Metrics => Router::new(),
            Port::Control | Port::Shared => Router::new()
                .merge(keys::routes())
                .merge(named_keys::routes())
                .merge(orgs::routes())
                .merge(policies::routes())
                .merge(definitions::routes())
                .merge(oas::routes())
                .merge(versions::routes())
                .merge(oauth::routes())
                .merge(certificates::routes())
                .merge(caches::routes())
                .merge(pins::routes())
                .merge(approvals::routes())
                .merge(console::routes())
                .route("/sluice/explain", post(explain::explain))
                .route("/sluice/openapi.json", get(description::describe))
                .route("/sluice/servers", get(servers::list))
                .route("/sluice/reload", get(health::is_reload_due).post(health::reload_or_keep))
                .route("/tyk/health", get(health::traffic_stats))
                .route("/tyk/reload", get(health::reload))
                .route("/tyk/reload/group", get(health::reload_group)),
        };
        let router = router
            .fallback(async || AdminError::not_found("Not found"))
            .method_not_allowed_fallback(async || {
                AdminError::new(StatusCode::METHOD_NOT_ALLOWED, "Method not supported")
            })
            .layer(DefaultBodyLimit::disable())
            .layer(axum::Extension(hub))
            .with_state(gateway.clone());
        Self { gateway, port, router, closing: Default::default() }
    }

    /// Whether a request on the proxy's port is for the management API.
    pub fn claims(&self, request: &RequestHeader) -> bool {
        let path = request.uri.path();
        self.probe(path).is_some() || ((is_guarded(path) || path == "/sluice") && self.is_for_control_host(request))
    }

    pub async fn serve(&self, session: &mut ServerSession) -> pingora::Result<()> {
        session.set_write_timeout(Some(self.gateway.config.http_server_options.write_timeout.get()));
        let (parts, body) = self.answer(session).await.unwrap_or_else(IntoResponse::into_response).into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
        body::respond(session, Response::from_parts(parts, body)).await
    }

    /// For a command that runs while the gateway does not. It has read the secret's own file, and so needs none.
    pub async fn answer_in_process(&self, request: Request<Bytes>) -> Bytes {
        let Ok(response) = self.router.clone().oneshot(request.map(Body::from)).await;
        axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap_or_default()
    }

    async fn answer(&self, session: &mut ServerSession) -> Result<Response<Body>, AdminError> {
        let header = session.req_header();
        let config = &self.gateway.config;
        if let Some(probe) = self.probe(header.uri.path()) {
            return probe.answer(&self.gateway, &header.method);
        }
        if let Some(asset) =
            assets::find(header.uri.path()).filter(|_| self.port != Port::Metrics && self.is_for_control_host(header))
        {
            return Ok(asset);
        }
        let mut body = Bytes::new();
        if is_guarded(header.uri.path()) && self.port != Port::Metrics {
            if !self.is_for_control_host(header) {
                return Err(AdminError::not_found("Not found"));
            }
            if !config.secret.matches(session.get_header_bytes("x-tyk-authorization")) {
                return Err(AdminError::new(
                    StatusCode::FORBIDDEN,
                    "Attempted administrative access with invalid or missing key!",
                ));
            }
            let timeout = config.http_server_options.read_timeout.get();
            body = body::read(session, OWNER, MAX_BODY_SIZE, timeout).await.map_err(Refusal::from)?;
        }
        let mut request = Request::from_parts(session.req_header().as_owned_parts(), Body::from(body));
        let path = request.uri().path();
        let trimmed = format!(
            "{}?{}",
            path.strip_suffix('/').filter(|path| !path.is_empty()).unwrap_or(path),
            request.uri().query().unwrap_or_default()
        );
        *request.uri_mut() = trimmed.parse().map_err(|_| AdminError::bad_request("Request malformed"))?;
        let Ok(response) = panic::contain(self.router.clone().oneshot(request)).await.map_err(Refusal::from)?;
        Ok(response)
    }

    fn probe(&self, path: &str) -> Option<health::Probe> {
        let config = &self.gateway.config;
        let has_metrics = self.port == Port::Metrics
            || (self.port == Port::Control && [0, config.control_api_port].contains(&config.metrics_port));
        match path.trim_matches('/') {
            name if name == config.health_check_endpoint_name => Some(health::Probe::Alive),
            name if name == config.readiness_check_endpoint_name => Some(health::Probe::Ready),
            "metrics" if has_metrics => Some(health::Probe::Metrics),
            name if self.port != Port::Metrics && self.is_greeting(name) => Some(health::Probe::Greeting),
            _ => None,
        }
    }

    /// `tyk/hello`, or the same with a listen path in the middle.
    fn is_greeting(&self, path: &str) -> bool {
        let listen_path = path.strip_prefix("tyk").and_then(|rest| rest.strip_suffix("/hello"));
        let is_served = |path: &str| {
            path.starts_with('/')
                && self.gateway.snapshot().catalog.route("", path).is_some_and(|routed| routed.length == path.len())
        };
        listen_path.is_some_and(|path| path.is_empty() || is_served(path))
    }

    fn is_for_control_host(&self, request: &RequestHeader) -> bool {
        let wanted = &self.gateway.config.control_api_hostname;
        wanted.is_empty() || headers::without_port(headers::host(request)).eq_ignore_ascii_case(wanted)
    }
}

/// Every route that needs the secret lies below these.
fn is_guarded(path: &str) -> bool {
    path.starts_with("/tyk/") || path.starts_with("/sluice/")
}

impl HttpServerApp for Admin {
    delegate_async! {
        fn process_new_http<'a, 's>(
            self: &'a Arc<Admin>, session: ServerSession, shutdown: &'s ShutdownWatch
        ) -> Option<ReusedHttpStream>;
        fn http_cleanup<'a>(self: &'a Admin) -> ();
    }
}

impl Admin {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let mut closing = self.closing.subscribe();
        tokio::select! {
            biased;
            read = session.read_request() => read.ok().filter(|has_request| *has_request)?,
            _ = closing.wait_for(|is_closing| *is_closing) => return None,
        };
        deadline::suspend();
        if *shutdown.borrow() {
            session.set_keepalive(None);
        }
        self.serve(&mut session).await.ok()?;
        let settings = HttpPersistentSettings::for_session(&session);
        Some(ReusedHttpStream::from_reusable_stream(session.finish().await.ok()??, settings))
    }

    async fn http_cleanup(&self) {
        self.closing.send_replace(true);
    }
}
