//! The steps of admission that only an MCP API has.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, header};
use pingora::proxy::Session;
use tokio::sync::Semaphore;

use super::listing::{Listing, rules};
use super::visit::Visit;
use crate::access::Right;
use crate::body;
use crate::config::Config;
use crate::definition::Api;
use crate::limits::Bill;
use crate::mcp::{Call, Fault, Kind, Request, RequestId};
use crate::refusal::Refusal;

/// Parsing more than this would hold up the thread's other requests.
const INLINE_PARSE_SIZE: usize = 256 << 10;
/// A tape can be twelve times the size of its body, so few large ones are built at once.
static LARGE_PARSES: Semaphore = Semaphore::const_new(2);

/// What a request asks of an MCP server. Empty on other APIs.
#[derive(Default)]
pub struct Rpc {
    request: Request,
    pub body: Option<Bytes>,
}

impl Rpc {
    pub async fn read(api: &Api, session: &mut Session, visit: &mut Visit, config: &Config) -> Result<Self, Refusal> {
        let mut rpc = Self::default();
        if api.mcp.is_none() {
            return Ok(rpc);
        }
        let is_post = session.req_header().method == Method::POST;
        if is_post || !session.is_body_empty() {
            check_encoding(&session.req_header().headers)?;
            session.enable_retry_buffering();
            let body =
                body::read(session, config.max_buffered_body(), config.http_server_options.read_timeout.get()).await?;
            if is_post || !body.is_empty() {
                rpc.request = parse(&body).await?.map_err(|(id, fault)| {
                    visit.rpc_id = id;
                    fault
                })?;
                visit.rpc_id = rpc.request.id.take();
            }
            rpc.body = Some(body);
        }
        rpc.request.check_headers(&session.req_header().headers)?;
        Ok(rpc)
    }

    pub fn permit(&self, api: &Api, right: Option<&Right>) -> Result<(), Refusal> {
        let mut rulings = self.request.calls.iter().map(|call| rules(api, right).decide_call(call));
        match rulings.find(|ruling| !ruling.decision.allowed) {
            Some(denied) => Err(Refusal::NotAvailable { kind: denied.kind, name: denied.name.to_owned() }),
            None => Ok(()),
        }
    }

    /// A request counts once, and each call of a batch once.
    pub fn permits(&self) -> u64 {
        self.request.calls.len().max(1) as u64
    }

    pub fn add_named_rates<'a>(&self, bill: &mut Bill<'a>, api: &'a Api, right: Option<&'a Right>) {
        for (kind, name) in
            self.request.calls.iter().flat_map(|call| [Some((Kind::Method, &*call.method)), call.used()]).flatten()
        {
            bill.add(right.and_then(|right| right.named_rate(kind, name)), 1);
            bill.add(api.mcp.as_ref().and_then(|mcp| mcp.rate(kind, name)), 1);
        }
    }

    pub fn count_tool_calls(&self, api: &Api, is_admitted: bool) {
        for (_, tool) in self.request.calls.iter().filter_map(Call::used).filter(|(kind, _)| *kind == Kind::Tool) {
            api.metrics.tools.called(tool, is_admitted);
        }
    }

    /// Whether the server would come to no harm by getting the request twice.
    pub fn is_repeatable(&self) -> bool {
        let only_reads =
            |call: &Call| call.method.ends_with("/list") || matches!(&*call.method, "ping" | "server/discover");
        !self.request.calls.is_empty() && self.request.calls.iter().all(only_reads)
    }

    pub fn listing(&self, api: &Arc<Api>, right: Option<Arc<Right>>) -> Option<Listing> {
        Listing::new(api, right, self.request.calls.iter().any(|call| call.method == "tools/list"))
    }
}

async fn parse(body: &Bytes) -> Result<Result<Request, (RequestId, Fault)>, Refusal> {
    if body.len() <= INLINE_PARSE_SIZE {
        return Ok(Request::parse(body));
    }
    let (body, _turn) = (body.clone(), LARGE_PARSES.acquire().await);
    tokio::task::spawn_blocking(move || Request::parse(&body)).await.map_err(|_| Refusal::Internal)
}

/// A server that inflates or transcodes the body would read another message than the one that was judged.
fn check_encoding(headers: &HeaderMap) -> Result<(), Refusal> {
    if headers
        .get_all(header::CONTENT_ENCODING)
        .iter()
        .any(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"identity"))
    {
        return Err(Refusal::UnsupportedBody("An MCP request cannot have a Content-Encoding"));
    }
    let parameters = headers
        .get_all(header::CONTENT_TYPE)
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b';').skip(1));
    for parameter in parameters
        .map(|parameter| String::from_utf8_lossy(parameter).to_ascii_lowercase().replace([' ', '\t', '"'], ""))
    {
        if parameter.starts_with("charset")
            && !matches!(&*parameter, "charset=utf-8" | "charset=utf8" | "charset=us-ascii")
        {
            return Err(Refusal::UnsupportedBody("An MCP request must be in UTF-8"));
        }
    }
    Ok(())
}
