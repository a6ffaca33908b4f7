//! What kind of exchange a request starts. No single header decides that, since each kind is spared some checks.

use http::{HeaderMap, Method, Version, header};

use super::headers;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExchangeKind {
    Plain,
    WebSocket,
    Grpc,
}

impl ExchangeKind {
    pub fn of(method: &Method, version: Version, given: &HeaderMap, has_body: bool) -> Self {
        let lists = |name, wanted: &[u8]| headers::tokens(given, name).any(|token| token.eq_ignore_ascii_case(wanted));
        let is_grpc = || {
            let media_type = headers::media_type(given);
            media_type == "application/grpc" || media_type.starts_with("application/grpc+")
        };
        match (method, version) {
            (&Method::GET, Version::HTTP_11)
                if !has_body && lists(header::UPGRADE, b"websocket") && lists(header::CONNECTION, b"upgrade") =>
            {
                Self::WebSocket
            }
            (&Method::POST, Version::HTTP_2) if is_grpc() => Self::Grpc,
            _ => Self::Plain,
        }
    }
}

/// Follows the messages of a gRPC stream, each of which has a flag and its length before it.
#[derive(Debug, Default)]
pub struct GrpcFrames {
    prefix: [u8; 5],
    prefix_length: usize,
    /// Of the message that is being read.
    left: usize,
}

impl GrpcFrames {
    /// Returns whether the stream is still one of messages of at most `limit` bytes.
    pub fn feed(&mut self, mut chunk: &[u8], limit: u64) -> bool {
        loop {
            let skipped = self.left.min(chunk.len());
            self.left -= skipped;
            let [byte, rest @ ..] = &chunk[skipped..] else { return true };
            chunk = rest;
            self.prefix[self.prefix_length] = *byte;
            self.prefix_length = (self.prefix_length + 1) % self.prefix.len();
            if self.prefix_length == 0 {
                let [is_compressed, length @ ..] = self.prefix;
                let length = u32::from_be_bytes(length);
                if is_compressed > 1 || u64::from(length) > limit {
                    return false;
                }
                self.left = length as usize;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_passes_in_any_chunks_unless_a_message_is_too_long() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let lengths: Vec<u32> = (0..4).map(|_| random.u32(..24)).collect();
            let message = |length: &u32| [&[0][..], &length.to_be_bytes(), &vec![b'{'; *length as usize]].concat();
            let stream: Vec<u8> = lengths.iter().flat_map(message).collect();
            let mut frames = GrpcFrames::default();
            let passes = stream.chunks(random.usize(1..30)).all(|chunk| frames.feed(chunk, 20));
            assert_eq!(passes, lengths.iter().all(|length| *length <= 20), "seed {seed}");
        }
        assert!(!GrpcFrames::default().feed(br#"{"a":1}"#, u64::MAX));
    }
}
