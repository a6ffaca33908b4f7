//! The transport of revision 2024-11-05: one event stream, whose first event says where to post messages.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use tokio::sync::mpsc;
use url::{Position, Url};

use super::Router;
use crate::hub::Failure;
use crate::hub::failure::within;
use crate::hub::http_client::HttpRequest;
use crate::hub::link::Endpoint;
use crate::hub::streamable::EventStream;
use crate::protocol::http::headers;
use crate::upstream::Target;

const POST_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn start(
    endpoint: &Arc<Endpoint>,
    router: Arc<Router>,
    to_send: mpsc::Receiver<Bytes>,
) -> Result<(), Failure> {
    let api = &endpoint.api;
    let target = api.upstream.choose(&endpoint.transports.gateway.http_clients.registries).await?;
    let uri = api.upstream.request_target(&target, "", "");
    let own = HeaderMap::from_iter([(header::ACCEPT, HeaderValue::from_static("text/event-stream"))]);
    let request = HttpRequest {
        api,
        target: &target,
        method: Method::GET,
        uri: &uri,
        headers: own,
        body: Bytes::new(),
        is_repeatable: true,
    };
    let response = endpoint.send(request).await?;
    if !response.status.is_success() {
        return Err(Failure::Status(response.status));
    }
    let is_stream = headers::is_event_stream(&response.headers);
    let mut events = EventStream::new(response);
    let first = if is_stream { events.next().await?.filter(|event| event.name == "endpoint") } else { None };
    let first = first
        .ok_or_else(|| Failure::other("it names no endpoint; if it speaks Streamable HTTP, remove `type: sse`"))?;
    let post_uri = within_origin(&format!("{}{uri}", target.origin()), &first.data);
    let post_uri = post_uri.ok_or_else(|| Failure::other("the endpoint that it names is on another host"))?;

    let endpoint = endpoint.clone();
    tokio::spawn(async move {
        let failure = tokio::select! {
            failure = read(events, &router) => failure,
            failure = write(&endpoint, &target, &post_uri, to_send) => failure,
            failure = router.ended() => failure,
        };
        router.end_with(failure);
    });
    Ok(())
}

/// The path and the query of `named`. The credentials are for this origin alone.
fn within_origin(base: &str, named: &[u8]) -> Option<String> {
    let base = Url::parse(base).ok()?;
    let url = base.join(str::from_utf8(named).ok()?).ok().filter(|url| url.origin() == base.origin())?;
    Some(url[Position::BeforePath..Position::AfterQuery].to_owned())
}

async fn read(mut events: EventStream, router: &Router) -> Failure {
    loop {
        match events.next().await {
            Ok(Some(event)) => router.receive(event.data).await,
            Ok(None) => return Failure::other("it closed its stream"),
            Err(failure) => return failure,
        }
    }
}

async fn write(endpoint: &Endpoint, target: &Target, uri: &str, mut to_send: mpsc::Receiver<Bytes>) -> Failure {
    while let Some(body) = to_send.recv().await {
        let headers = HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let request =
            HttpRequest { api: &endpoint.api, target, method: Method::POST, uri, headers, body, is_repeatable: false };
        let post = async {
            let mut response = endpoint.send(request).await?;
            let _ = response.body(64 << 10).await;
            if response.status.is_success() { Ok(()) } else { Err(Failure::Status(response.status)) }
        };
        if let Err(failure) = within(POST_TIMEOUT, post).await {
            return failure;
        }
    }
    Failure::other("its session was ended")
}
