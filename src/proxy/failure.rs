//! What to do when the exchange with an upstream fails: send again, or tell the client why not.

use pingora::proxy::Session;
use pingora::{Error, ErrorSource, ErrorType};

use super::context::RequestContext;
use super::exchange::UpstreamExchange;
use crate::base::deadline;
use crate::definition::Api;
use crate::refusal::Refusal;
use crate::upstream;

/// Whether the request may go out again, after a pooled connection turned out to be closed.
pub fn may_resend(session: &Session, exchange: &UpstreamExchange, error: &Error, was_reused: bool) -> bool {
    let was_unread = deadline::was_request_unread();
    if exchange.has_responded()
        || deadline::has_expired()
        || session.retry_buffer_truncated()
        || error.esource != ErrorSource::Upstream
    {
        return false;
    }
    // Pingora has decided this for a stream that an HTTP/2 server refused without acting on it.
    if error.retry == true.into() {
        return true;
    }
    let is_harmless = exchange.is_repeatable(session.req_header());
    let is_closed = matches!(error.etype, ErrorType::ConnectionClosed | ErrorType::ReadError | ErrorType::WriteError);
    was_reused && is_closed && (is_harmless || was_unread)
}

/// Without close_notify, TLS reports the end of a connection as an error.
pub fn is_end_of_body(error: &Error, ctx: &RequestContext) -> bool {
    let cause = error.root_cause().downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    let may_end = |exchange: &UpstreamExchange| exchange.has_responded() && exchange.ends_with_connection();
    cause == Some(std::io::ErrorKind::UnexpectedEof)
        && error.esource == ErrorSource::Upstream
        && ctx.exchange.as_ref().is_some_and(may_end)
}

/// Notes and logs what went wrong with a server of `sluice.yaml`.
pub fn of_server(api: &Api, reason: String) -> Refusal {
    tracing::warn!(server = api.id, reason, "a server failed");
    api.note_failure(|| reason.clone());
    Refusal::ServerFailed { server: api.id.clone(), reason }
}

/// The refusal that stands for an error, which is logged and counted if it is the upstream's.
/// `None` when the client has gone.
pub fn to_refusal(error: &Error, ctx: &RequestContext) -> Option<Refusal> {
    use ErrorType::*;
    let carried = error.root_cause().downcast_ref::<Refusal>();
    let is_client_late = ctx.exchange.as_ref().is_some_and(UpstreamExchange::is_waiting_for_client);
    let (refusal, kind) = match (carried, &error.esource, &error.etype) {
        (Some(refusal @ Refusal::UnreadableResponse(_)), ..) => (refusal.clone(), "unreadable"),
        (Some(refusal @ Refusal::UpstreamTls(_)), ..) => (refusal.clone(), "tls"),
        (Some(Refusal::UpstreamUnresolved), ..) => (Refusal::UpstreamUnresolved, "lookup"),
        _ if deadline::has_expired() && is_client_late => return Some(Refusal::BodyTooSlow),
        _ if deadline::has_expired() => (Refusal::UpstreamTimeout, "timeout"),
        (Some(refusal), ..) => return Some(refusal.clone()),
        (_, ErrorSource::Downstream, ReadTimedout) => return Some(Refusal::BodyTooSlow),
        (_, ErrorSource::Downstream, WriteError | WriteTimedout | ReadError | ConnectionClosed | H2Error) => {
            return None;
        }
        (_, ErrorSource::Downstream, _) => return Some(Refusal::bad_request("The request is malformed")),
        (.., ConnectTimedout | TLSHandshakeTimedout) => (Refusal::UpstreamTimeout, "connect"),
        (.., ConnectRefused | ConnectNoRoute | ConnectError) => (Refusal::UpstreamFailed, "connect"),
        (.., TLSHandshakeFailure | InvalidCert | HandshakeError) => (Refusal::UpstreamFailed, "tls"),
        _ => (Refusal::UpstreamFailed, "exchange"),
    };
    if let Some(exchange) = &ctx.exchange {
        exchange.api().metrics.upstream_failed(kind);
        // Pingora's own account of a broken exchange may quote headers.
        let detail = match (&refusal, kind) {
            (Refusal::UpstreamTls(reason), _) => (*reason).to_owned(),
            (_, "exchange" | "timeout") => error.etype.as_str().to_owned(),
            _ => upstream::cause_of(error),
        };
        tracing::warn!(
            request_id = ctx.arrival.id_text(),
            api = ctx.admission.api_id(),
            upstream = exchange.target().address(),
            kind,
            detail,
            "an upstream failed"
        );
        let reason = match &refusal {
            Refusal::UpstreamFailed => upstream::describe_error(error),
            other => crate::hub::Failure::from(other.clone()).to_string(),
        };
        exchange.api().note_failure(|| reason.clone());
        if exchange.api().server.is_some() && matches!(refusal, Refusal::UpstreamFailed | Refusal::UpstreamUnresolved) {
            return Some(Refusal::ServerFailed { server: exchange.api().id.clone(), reason });
        }
    }
    Some(refusal)
}
