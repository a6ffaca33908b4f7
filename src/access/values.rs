//! A key's own secrets, such as its token for an upstream. The store has them only sealed.

use base64::prelude::*;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf;
use ring::rand::{SecureRandom, SystemRandom};
use serde_json::{Map, Value};

use crate::base::document;
use crate::config::Config;

pub type KeyValues = Map<String, Value>;

/// The nonce and the ciphertext, in base64. `None` when the system gives no randomness.
pub fn seal(values: &KeyValues, config: &Config) -> Option<String> {
    let mut nonce = [0; NONCE_LEN];
    SystemRandom::new().fill(&mut nonce).ok()?;
    let mut text = document::write(values).to_string().into_bytes();
    cipher(config)?.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut text).ok()?;
    Some(BASE64_STANDARD.encode([&nonce[..], &text].concat()))
}

/// `None` when they were sealed with another secret.
pub fn open(sealed: &str, config: &Config) -> Option<KeyValues> {
    let mut bytes = BASE64_STANDARD.decode(sealed).ok()?;
    let (nonce, text) = bytes.split_first_chunk_mut()?;
    let plain = cipher(config)?.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), text).ok()?;
    document::read(&document::parse(plain).ok()?).ok()
}

fn cipher(config: &Config) -> Option<LessSafeKey> {
    let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(config.sealing_secret().expose().as_bytes());
    Some(LessSafeKey::new(UnboundKey::from(secret.expand(&[b"sluice key values"], &AES_256_GCM).ok()?)))
}
