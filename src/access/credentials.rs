//! What a key's holder must show besides the key's name.

use std::sync::{Arc, LazyLock};

use super::Session;
use super::holder::SUBJECT_MARK;
use crate::base::document::stored;
use crate::base::hash::HashFunction;
use crate::config::Secret;

/// As in Tyk.
const BCRYPT_COST: u32 = 10;

stored!(Password { password: String, hash_type: String });
stored!(JwtData { secret: String });

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Credentials {
    pub password: Option<Password>,
    pub hmac_secret: Secret,
    pub rsa_certificate_id: String,
    pub jwt_secret: Secret,
    /// The ids of the client certificates that the key is bound to.
    pub certificates: Vec<String>,
    /// Anyone can work out the name of a user's or a subject's session, so it cannot be presented as a key.
    pub is_name_public: bool,
}

impl Credentials {
    /// Most keys have none, and share one value.
    pub fn of(session: &Session) -> Arc<Self> {
        static NONE: LazyLock<Arc<Credentials>> = LazyLock::new(Arc::default);
        let credentials = Self::read(session);
        if credentials == **NONE { NONE.clone() } else { Arc::new(credentials) }
    }

    fn read(session: &Session) -> Self {
        let password = Some(session.basic_auth_data.clone()).filter(|data| !data.password.is_empty());
        let bound =
            session.mtls_static_certificate_bindings.iter().chain([&session.certificate]).filter(|id| !id.is_empty());
        Self {
            is_name_public: password.is_some() || session.meta_data.contains_key(SUBJECT_MARK),
            password,
            hmac_secret: session.hmac_string.clone().into(),
            rsa_certificate_id: session.rsa_certificate_id.clone(),
            jwt_secret: session.jwt_data.secret.clone().into(),
            certificates: bound.cloned().collect(),
        }
    }

    /// Such a key's name travels in the clear beside each signature, as `kid` or `keyId`.
    pub fn signs(&self) -> bool {
        !(self.jwt_secret.is_empty() && self.hmac_secret.is_empty() && self.rsa_certificate_id.is_empty())
    }
}

impl Password {
    /// Blocks for tens of milliseconds.
    pub fn matches(&self, offered: &str) -> bool {
        let stored = Secret::from(self.password.clone());
        match (self.hash_type.as_str(), HashFunction::named(&self.hash_type)) {
            ("bcrypt", _) => bcrypt::verify(offered, &self.password).unwrap_or(false),
            ("", _) => stored.matches(offered.as_bytes()),
            (_, HashFunction::Unnamed) => false,
            (_, function) => stored.matches(function.hex(offered).as_bytes()),
        }
    }

    /// What to store, when this is what an operator sent and `old` is what was there. Blocks like [`Self::matches`].
    pub fn hashed(self, old: Self) -> Result<Self, &'static str> {
        if self.password.is_empty() || self.password == old.password && !old.hash_type.is_empty() {
            return Ok(old);
        }
        if self.hash_type == "bcrypt" && self.password.parse::<bcrypt::HashParts>().is_ok() {
            return Ok(self);
        }
        let hash = Some(&self.password)
            .filter(|password| password.len() <= 72)
            .and_then(|password| bcrypt::hash(password, BCRYPT_COST).ok());
        Ok(Self { password: hash.ok_or("expected at most 72 bytes")?, hash_type: "bcrypt".to_owned(), ..self })
    }
}
