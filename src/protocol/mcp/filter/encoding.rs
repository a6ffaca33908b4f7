//! Inflates a response that the upstream compressed although it was asked not to.

use std::io::Write;

use flate2::write::{MultiGzDecoder, ZlibDecoder};

use super::Unreadable;

/// Bounds the memory and the time of one call. JSON shrinks tenfold or so, and chunks are at most 256 KiB.
pub const MAX_INFLATED_CHUNK: usize = 16 << 20;

pub enum Decoder {
    Gzip(MultiGzDecoder<Vec<u8>>),
    Deflate(ZlibDecoder<Vec<u8>>),
}

impl Decoder {
    pub fn for_encoding(encoding: &[u8]) -> Result<Option<Self>, Unreadable> {
        match encoding.trim_ascii().to_ascii_lowercase().as_slice() {
            b"" | b"identity" => Ok(None),
            b"gzip" | b"x-gzip" => Ok(Some(Self::Gzip(MultiGzDecoder::new(Vec::new())))),
            b"deflate" => Ok(Some(Self::Deflate(ZlibDecoder::new(Vec::new())))),
            _ => Err(Unreadable::Encoding),
        }
    }

    /// Hands `consume` the plain bytes, a few tens of kilobytes at a time.
    pub fn feed(
        &mut self,
        mut chunk: &[u8],
        mut consume: impl FnMut(&[u8]) -> Result<(), Unreadable>,
    ) -> Result<(), Unreadable> {
        let mut inflated = 0;
        while !chunk.is_empty() {
            let (taken, plain) = match self {
                Self::Gzip(decoder) => (write_some(decoder, chunk)?, decoder.get_mut()),
                Self::Deflate(decoder) => (write_some(decoder, chunk)?, decoder.get_mut()),
            };
            inflated += plain.len();
            if inflated > MAX_INFLATED_CHUNK {
                return Err(Unreadable::Bomb);
            }
            consume(plain)?;
            plain.clear();
            chunk = &chunk[taken..];
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<(), Unreadable> {
        match self {
            Self::Gzip(decoder) => decoder.try_finish(),
            Self::Deflate(decoder) => decoder.try_finish(),
        }
        .map_err(|_| Unreadable::Encoding)
    }
}

fn write_some(decoder: &mut impl Write, chunk: &[u8]) -> Result<usize, Unreadable> {
    let taken = decoder.write(chunk).and_then(|taken| decoder.flush().map(|()| taken));
    taken.ok().filter(|taken| *taken > 0).ok_or(Unreadable::Encoding)
}
