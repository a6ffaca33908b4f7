//! Private keys in the store, in the encrypted PEM of RFC 1423, which is what Tyk reads and writes.

use aes::Aes256;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use md5::{Digest, Md5};
use rustls::pki_types::PrivateKeyDer;

use super::pem_block;
use crate::config::Config;

const LABEL: &str = "ENCRYPTED PRIVATE KEY";
const CIPHER: &str = "DEK-Info: AES-256-CBC,";

pub fn seal(key: &[u8], config: &Config) -> String {
    let iv = uuid::Uuid::new_v4().into_bytes();
    let sealed =
        cbc::Encryptor::<Aes256>::new(&derive_key(config, &iv).into(), &iv.into()).encrypt_padded_vec::<Pkcs7>(key);
    pem_block(LABEL, &format!("Proc-Type: 4,ENCRYPTED\n{CIPHER}{}\n\n", hex::encode(iv)), &sealed)
}

/// The same blocks, with the private key in the clear.
pub fn unseal(text: &str, config: &Config) -> Result<String, &'static str> {
    let Some((before, block)) = text.split_once(&format!("-----BEGIN {LABEL}-----")) else {
        return Ok(text.to_owned());
    };
    let open = || {
        let (block, after) = block.split_once(&format!("-----END {LABEL}-----"))?;
        let mut lines = block.split_once(CIPHER)?.1.lines();
        let iv: [u8; 16] = hex::decode(lines.next()?.trim()).ok()?.try_into().ok()?;
        let sealed = BASE64_STANDARD.decode(lines.map(str::trim).collect::<String>()).ok()?;
        let cipher = cbc::Decryptor::<Aes256>::new(&derive_key(config, &iv).into(), &iv.into());
        let key = PrivateKeyDer::try_from(cipher.decrypt_padded_vec::<Pkcs7>(&sealed).ok()?).ok()?;
        let label = match key {
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        Some(format!("{before}{}{after}", pem_block(label, "", key.secret_der())))
    };
    open().ok_or("its private key does not open with security.private_certificate_encoding_secret")
}

/// OpenSSL's `EVP_BytesToKey`, salted with the first half of the IV.
fn derive_key(config: &Config, iv: &[u8; 16]) -> [u8; 32] {
    let secret = config.sealing_secret();
    let round = |previous: &[u8]| Md5::digest([previous, secret.expose().as_bytes(), &iv[..8]].concat());
    let first = round(&[]);
    let mut key = [0; 32];
    key[..16].copy_from_slice(&first);
    key[16..].copy_from_slice(&round(&first));
    key
}
