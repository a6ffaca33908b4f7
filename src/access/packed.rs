//! A stored document's text, kept small while it is seldom needed.
//!
//! Keys are much alike, so each is compressed with the first that was read as its dictionary.

use std::sync::{Arc, OnceLock};

use zstd::bulk::{Compressor, Decompressor};

const MAX_DICTIONARY_SIZE: usize = 4 << 10;

#[derive(Debug, Default)]
pub struct Packer(OnceLock<Box<[u8]>>);

#[derive(Debug)]
pub struct Packed {
    packer: Arc<Packer>,
    bytes: Box<[u8]>,
    /// Of the text. `None` where `bytes` is the text itself.
    size: Option<u32>,
}

impl Packer {
    pub fn pack(self: &Arc<Self>, text: &str) -> Arc<Packed> {
        let text = text.as_bytes();
        let dictionary = self.0.get_or_init(|| text[..text.len().min(MAX_DICTIONARY_SIZE)].into());
        let compressed = Compressor::with_dictionary(1, dictionary).and_then(|mut zstd| zstd.compress(text)).ok();
        let compressed = compressed.as_deref().zip(u32::try_from(text.len()).ok());
        let (bytes, size) = compressed.map_or((text, None), |(bytes, size)| (bytes, Some(size)));
        Arc::new(Packed { packer: self.clone(), bytes: bytes.into(), size })
    }
}

impl Packed {
    /// `None` only if there is no memory for it.
    pub fn text(&self) -> Option<String> {
        let bytes = match self.size {
            Some(size) => {
                let mut zstd = Decompressor::with_dictionary(self.packer.0.get()?).ok()?;
                zstd.decompress(&self.bytes, size as usize).ok()?
            }
            None => self.bytes.to_vec(),
        };
        String::from_utf8(bytes).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_comes_back_and_one_like_the_first_is_small() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut text = |most| (0..random.usize(..most)).map(|_| random.char(..)).collect::<String>();
            let packer = Arc::new(Packer::default());
            let first = text(300);
            for text in [first.clone(), text(2), text(3000)] {
                assert_eq!(packer.pack(&text).text(), Some(text), "seed {seed}");
            }
            assert!(packer.pack(&(first + "1")).bytes.len() < 40, "seed {seed}");
        }
    }
}
