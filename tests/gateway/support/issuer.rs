//! An identity provider's key, and the tokens that it signs.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};

use super::*;

pub fn jwt<S: AsRef<[u8]>>(header: Value, claims: Value, sign: impl Fn(&[u8]) -> S) -> String {
    let parts = [header, merged(json!({"sub": "ann", "exp": now() + 600}), claims)];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("Bearer {signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(sign(signed.as_bytes())))
}

pub struct Signer(&'static str, pub rcgen::KeyPair);

impl Signer {
    pub fn new(id: &'static str) -> Self {
        Self(id, rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap())
    }

    pub fn token(&self, claims: Value) -> String {
        let random = ring::rand::SystemRandom::new();
        let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &self.1.serialize_der(), &random).unwrap();
        jwt(json!({"alg": "ES256", "kid": self.0}), claims, |signed| key.sign(&random, signed).unwrap())
    }

    /// Makes this the provider's only key.
    pub fn publish(&self, provider: &Upstream) {
        let [x, y] = [1..33, 33..65].map(|half| BASE64_URL_SAFE_NO_PAD.encode(&self.1.public_key_raw()[half]));
        let keys = json!([{"kty": "EC", "crv": "P-256", "kid": self.0, "x": x, "y": y}]);
        provider.answer_json(json!({"issuer": provider.url, "jwks_uri": provider.url, "keys": keys}));
    }
}
