//! Why a credential was not accepted, in Tyk's words.

use crate::protocol::http::signature::InvalidSignature;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("Authorization field missing")]
    MissingToken,
    #[error("Bearer token malformed")]
    MalformedBearer,
    /// Another denial's words, with the status that RFC 6750 gives it.
    #[error("{0}")]
    InvalidToken(String),

    #[error("Key not authorized")]
    Jwt,
    #[error("Key not authorized: Unexpected signing method")]
    JwtAlgorithm,
    #[error("Key not authorized: {0}")]
    JwtClaims(String),
    #[error("key not authorized: no matching policy{0}")]
    JwtPolicy(&'static str),
    #[error("The token's `{0}` claim names none of the gateway's roles")]
    NoRole(String),
    #[error("Key not authorised")]
    OpenId,

    #[error("Key not authorised")]
    OauthToken,
    #[error("Key not authorised")]
    HookFailed,
    #[error("Forbidden")]
    NoSession,
    #[error("Key not authorised. OAuth client access was revoked")]
    OauthClientGone,
    #[error("Attempted administrative access with invalid or missing key!")]
    Secret,

    #[error("Attempted access with malformed header, {0}")]
    MalformedBasic(&'static str),
    #[error("Body do not contain {0}")]
    NotInBody(&'static str),
    #[error("User not authorised")]
    Password,

    #[error("{0}")]
    HttpSignature(InvalidSignature),
    /// The definition chooses both.
    #[error("{1}")]
    TokenSignature(u16, String),

    #[error("Client TLS certificate is required")]
    MissingCertificate,
    #[error("Certificate with SHA256 {0} not allowed")]
    Certificate(String),
    #[error("Certificate has expired")]
    ExpiredCertificate,
}

impl Denial {
    pub fn status(&self) -> u16 {
        match self {
            Self::MissingToken
            | Self::MalformedBearer
            | Self::MalformedBasic(_)
            | Self::NotInBody(_)
            | Self::HttpSignature(_) => 400,
            Self::InvalidToken(_) | Self::JwtClaims(_) | Self::OpenId | Self::Password => 401,
            Self::TokenSignature(status, _) => *status,
            _ => 403,
        }
    }
}
