//! What went wrong with an upstream, in words for people.

use http::StatusCode;
use pingora::Error;

pub fn describe_status(status: StatusCode) -> String {
    let mend = match status {
        StatusCode::UNAUTHORIZED => "; check the credential that the gateway sends it",
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => "; check the path of its URL",
        _ if status.is_redirection() => "; write the URL that it leads to, and mind a slash at its end",
        _ => "",
    };
    format!("it answered {status}{mend}")
}

/// The innermost account of a failure to connect. Pingora puts the local address beneath it.
pub fn cause_of(error: &Error) -> String {
    let mut cause = error.etype.as_str().to_owned();
    let mut next: Option<&(dyn std::error::Error + 'static)> = Some(error);
    while let Some(error) = next {
        let own = error.downcast_ref::<Error>().or_else(|| error.downcast_ref::<Box<Error>>().map(Box::as_ref));
        let account = own.map_or_else(|| Some(error.to_string()), |own| own.context.as_ref().map(ToString::to_string));
        cause = account.filter(|account| !account.contains("local address")).unwrap_or(cause);
        next = match own {
            Some(own) => own.cause.as_deref().map(|cause| cause as _),
            None => error.source(),
        };
    }
    cause
}

/// For a caller too, so without the addresses and headers that Pingora's own account may have.
pub fn describe_error(error: &Error) -> String {
    use pingora::ErrorType::*;
    match error.etype {
        ConnectRefused => "the connection was refused; check that it runs, and its URL".to_owned(),
        ConnectTimedout | TLSHandshakeTimedout => "connecting to it timed out".to_owned(),
        ConnectNoRoute | ConnectError => "there is no connection to it".to_owned(),
        TLSHandshakeFailure | InvalidCert | HandshakeError if error.to_string().contains("certificate") => {
            "its TLS certificate is not trusted; see `proxy_ssl_ca_file`".to_owned()
        }
        TLSHandshakeFailure | InvalidCert | HandshakeError => "the TLS handshake failed".to_owned(),
        InvalidHTTPHeader => "its answer is not HTTP".to_owned(),
        _ => "the connection broke off".to_owned(),
    }
}
