//! Tyk's names for kinds of error, by which a configuration picks them out.

use http::StatusCode;

use crate::limits::LimitKind;
use crate::refusal::{Denial, Refusal};

/// The flag of an upstream's own 5xx.
pub const UPSTREAM_STATUS: &str = "URS";

pub fn is_flag(name: &str) -> bool {
    "AKI AMF BIV BTL CBO CMM CRQ DNS IHD NHU QEX RLT TCV TKE TKI TLH UCF UCT UPE URS URT"
        .split(' ')
        .any(|flag| flag == name)
}

pub fn flags_of(refusal: &Refusal) -> &'static [&'static str] {
    match refusal {
        Refusal::Limit(exceeded) if matches!(exceeded.kind, LimitKind::KeyQuota | LimitKind::OrgQuota) => &["QEX"],
        Refusal::Limit(_) => &["RLT"],
        Refusal::MissingKey | Refusal::Credential(Denial::MissingToken) => &["AMF"],
        Refusal::UnknownKey | Refusal::UnusableKey | Refusal::Credential(Denial::OauthToken | Denial::Password) => {
            &["AKI"]
        }
        Refusal::KeyExpired | Refusal::Credential(Denial::ExpiredCertificate) => &["TKE"],
        Refusal::KeyInactive | Refusal::Credential(Denial::Jwt | Denial::JwtAlgorithm | Denial::InvalidToken(_)) => {
            &["TKI"]
        }
        Refusal::Credential(Denial::JwtClaims(_)) => &["TCV"],
        Refusal::Credential(Denial::MalformedBearer | Denial::MalformedBasic(_)) => &["IHD"],
        Refusal::Credential(Denial::MissingCertificate) => &["CRQ"],
        Refusal::Credential(Denial::Certificate(_)) => &["CMM"],
        Refusal::OverSizeLimit | Refusal::BodyTooLarge { .. } => &["BTL"],
        Refusal::Invalid(..) => &["BIV"],
        Refusal::BreakerOpen => &["CBO"],
        Refusal::NoTarget => &["NHU"],
        Refusal::UpstreamUnresolved => &["DNS"],
        Refusal::UpstreamTimeout => &["URT", "UCT"],
        Refusal::UpstreamTls(_) => &["TLH"],
        Refusal::UpstreamFailed => &["UCF", "UPE"],
        _ => &[],
    }
}

/// Where Tyk gives another status, under which its users have listed their rules.
pub fn status_in_tyk(refusal: &Refusal) -> Option<StatusCode> {
    let is_unreached =
        matches!(refusal, Refusal::UpstreamFailed | Refusal::UpstreamTls(_) | Refusal::UpstreamUnresolved);
    is_unreached.then_some(StatusCode::INTERNAL_SERVER_ERROR)
}

pub fn is_message(name: &str) -> bool {
    match name.split_once('.') {
        Some(("auth" | "oauth", "auth_field_missing" | "key_not_found")) => true,
        Some(("auth", kind)) => {
            ["key_is_invalid", "cert_not_found", "cert_expired", "cert_required", "cert_mismatch"].contains(&kind)
        }
        Some(("oauth", kind)) => ["auth_field_malformed", "client_deleted"].contains(&kind),
        _ => false,
    }
}

/// Its name in `override_messages`.
pub fn message_of(refusal: &Refusal) -> Option<&'static str> {
    Some(match refusal {
        Refusal::MissingKey => "auth.auth_field_missing",
        Refusal::UnknownKey => "auth.key_not_found",
        Refusal::UnusableKey => "auth.key_is_invalid",
        Refusal::Credential(Denial::ExpiredCertificate) => "auth.cert_expired",
        Refusal::Credential(Denial::MissingCertificate) => "auth.cert_required",
        Refusal::Credential(Denial::Certificate(_)) => "auth.cert_mismatch",
        Refusal::Credential(Denial::MissingToken) => "oauth.auth_field_missing",
        Refusal::Credential(Denial::MalformedBearer) => "oauth.auth_field_malformed",
        Refusal::Credential(Denial::OauthToken) => "oauth.key_not_found",
        Refusal::Credential(Denial::OauthClientGone) => "oauth.client_deleted",
        _ => return None,
    })
}
