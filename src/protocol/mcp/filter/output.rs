//! What the filter lets through of one chunk. Nothing is copied until that differs from the chunk's own start.

use std::borrow::Cow;

pub struct Output<'a> {
    chunk: &'a [u8],
    passed: Cow<'a, [u8]>,
}

impl<'a> Output<'a> {
    pub fn new(chunk: &'a [u8]) -> Self {
        Self { chunk, passed: Cow::Borrowed(&chunk[..0]) }
    }

    pub fn push(&mut self, byte: u8) {
        self.extend_from_slice(&[byte]);
    }

    #[inline]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        match &mut self.passed {
            Cow::Owned(copy) => copy.extend_from_slice(bytes),
            Cow::Borrowed(passed) => {
                let (_, rest) = self.chunk.split_at(passed.len());
                let is_next = |next: &[u8]| std::ptr::eq(next, bytes) || next == bytes;
                if rest.get(..bytes.len()).is_some_and(is_next) {
                    *passed = &self.chunk[..passed.len() + bytes.len()];
                    return;
                }
                let mut copy = Vec::with_capacity(self.chunk.len().max(passed.len() + bytes.len()));
                copy.extend_from_slice(passed);
                copy.extend_from_slice(bytes);
                self.passed = Cow::Owned(copy);
            }
        }
    }

    pub fn finish(self) -> Cow<'a, [u8]> {
        self.passed
    }
}
