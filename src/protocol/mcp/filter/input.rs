//! The input that the filter has not yet copied or dropped, addressed by position in the stream.

use std::borrow::Cow;
use std::ops::Range;

use super::Unreadable;
use crate::base::document;

#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub held: &'a [u8],
    pub chunk: &'a [u8],
    pub chunk_start: usize,
}

impl<'a> Input<'a> {
    /// The rest of the chunk.
    pub fn from(self, position: usize) -> &'a [u8] {
        &self.chunk[position - self.chunk_start..]
    }

    /// `range` starts at or after the settled position, which is where `held` starts or later.
    pub fn parts(self, range: Range<usize>) -> (&'a [u8], &'a [u8]) {
        let in_held = |position: usize| self.held.len() - self.chunk_start.saturating_sub(position);
        let in_chunk = |position: usize| position.saturating_sub(self.chunk_start);
        (&self.held[in_held(range.start)..in_held(range.end)], &self.chunk[in_chunk(range.start)..in_chunk(range.end)])
    }

    pub fn joined(self, range: Range<usize>) -> Cow<'a, [u8]> {
        match self.parts(range) {
            ([], fresh) => fresh.into(),
            (held, fresh) => [held, fresh].concat().into(),
        }
    }

    pub fn byte(self, position: usize) -> Option<u8> {
        let (held, fresh) = self.parts(position..position + 1);
        held.first().or(fresh.first()).copied()
    }

    /// Decodes the string in `quoted`, a range that includes its quotes.
    pub fn string(self, quoted: Range<usize>) -> Result<Cow<'a, str>, Unreadable> {
        let decoded = match self.joined(quoted) {
            Cow::Borrowed([_, text @ .., _]) if !text.contains(&b'\\') => str::from_utf8(text).ok().map(Cow::Borrowed),
            json => serde_json::from_slice(&document::without_lone_surrogates(&json)).ok().map(Cow::Owned),
        };
        decoded.ok_or(Unreadable::Malformed)
    }
}
