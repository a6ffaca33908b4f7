//! AES-256 in CBC mode, in Sprig's form: base 64 of the initial vector and then the blocks.

use aes::Aes256;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use ring::rand::{SystemRandom, generate};

use super::{Arguments, Family, Outcome};

pub const FUNCTIONS: Family = &[("encryptAES", encrypt), ("decryptAES", decrypt)];

/// Sprig derives nothing. It cuts the password, or pads it with zeros.
fn key(password: &str) -> [u8; 32] {
    std::array::from_fn(|place| password.as_bytes().get(place).copied().unwrap_or(0))
}

fn encrypt(a: Arguments) -> Outcome {
    let text = a.text(1);
    if text.is_empty() {
        return Ok(text.into());
    }
    let vector: [u8; 16] = generate(&SystemRandom::new()).map_err(|_| "there is no random source")?.expose();
    let cipher = cbc::Encryptor::<Aes256>::new(&key(&a.text(0)).into(), &vector.into());
    let blocks = cipher.encrypt_padded_vec::<Pkcs7>(text.as_bytes());
    Ok(BASE64_STANDARD.encode([&vector[..], &blocks].concat()).into())
}

fn decrypt(a: Arguments) -> Outcome {
    let text = a.text(1);
    if text.is_empty() {
        return Ok(text.into());
    }
    let bytes = BASE64_STANDARD.decode(text).map_err(|_| "expected base 64")?;
    let (vector, blocks) = bytes.split_first_chunk::<16>().ok_or("the text is too short")?;
    let cipher = cbc::Decryptor::<Aes256>::new(&key(&a.text(0)).into(), &(*vector).into());
    let plain = cipher.decrypt_padded_vec::<Pkcs7>(blocks).map_err(|_| "the password does not fit the text")?;
    Ok(String::from_utf8_lossy(&plain).as_ref().into())
}
