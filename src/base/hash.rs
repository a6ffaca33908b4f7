//! The hash functions that Tyk names keys by, and random identifiers.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum HashFunction {
    Murmur32,
    Murmur64,
    Murmur128,
    Sha256,
    /// What a token that names no function is hashed with: murmur32.
    #[serde(rename = "")]
    Unnamed,
}

impl HashFunction {
    pub fn named(name: &str) -> Self {
        let all = [Self::Murmur32, Self::Murmur64, Self::Murmur128, Self::Sha256];
        all.into_iter().find(|function| function.name() == name).unwrap_or(Self::Unnamed)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Murmur32 => "murmur32",
            Self::Murmur64 => "murmur64",
            Self::Murmur128 => "murmur128",
            Self::Sha256 => "sha256",
            Self::Unnamed => "",
        }
    }

    pub fn hex(self, text: &str) -> String {
        // This fails only when its reader does, and a slice never does.
        let wide = || murmur3::murmur3_x64_128(&mut text.as_bytes(), 0).unwrap_or_default();
        match self {
            Self::Murmur32 | Self::Unnamed => format!("{:08x}", unfinished_murmur32(text.as_bytes())),
            Self::Murmur64 => format!("{:016x}", wide() as u64),
            Self::Murmur128 => format!("{:032x}", wide().rotate_left(64)),
            Self::Sha256 => hex::encode(sha256(text.as_bytes())),
        }
    }
}

/// Tyk's murmur32 is MurmurHash3's state after the last whole four bytes. It ignores the rest, and has no final mix.
fn unfinished_murmur32(bytes: &[u8]) -> u32 {
    let scramble = |block: &[u8; 4]| {
        u32::from_le_bytes(*block).wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593)
    };
    let absorb = |state: u32, block: u32| (state ^ block).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64);
    bytes.as_chunks().0.iter().map(scramble).fold(0, absorb)
}

/// Tells names apart in a counter's name, without carrying their text there.
pub fn short(text: &str) -> String {
    hex::encode(&sha256(text.as_bytes())[..8])
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    sha256_of_parts(&[bytes])
}

pub fn sha256_of_parts(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    let mut digest = [0; 32];
    digest.copy_from_slice(context.finish().as_ref());
    digest
}

/// Tyk names the session of a token's subject by this.
pub fn md5(text: &str) -> String {
    hex::encode(<md5::Md5 as md5::Digest>::digest(text))
}

/// 32 hexadecimal digits from the system's random source.
pub fn random_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
