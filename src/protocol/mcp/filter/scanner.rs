//! Finds the structure of streamed JSON, and checks its grammar, 64 bytes at a time.
//!
//! Bit `n` of a mask speaks of byte `n` of the block. The grammar is checked on whole masks: an addition carries a
//! bit from each token across the white space to the next token, and those two must fit. Only brackets and scalars are
//! visited one by one, and only tokens near the top of the document are reported.
//!
//! What a backslash escapes is not checked. However a reader takes `\q`, its string ends at the same quote.

use std::ops::Range;

use super::Unreadable;
use super::scalar::Scalar;
use super::simd::{BLOCK, Classes, Classifier, Simd};

pub const MAX_DEPTH: u32 = u128::BITS;

/// So many blocks are marked before any is checked, since checking branches on masks that take long to make.
const BATCH: usize = 32;

/// Positions count from the start of the document. A string's range includes its quotes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Token {
    Open { at: usize, is_object: bool },
    Close { at: usize },
    Comma { at: usize },
    Key(Range<usize>),
    Text(Range<usize>),
}

#[derive(Clone)]
pub struct Scanner {
    /// Containers nested deeper than this are checked and not reported.
    reported_depth: u32,
    position: usize,
    depth: u32,
    /// One bit for each open container, the innermost lowest: set for an object.
    containers: u128,
    /// Where the last string opened.
    string_start: usize,
    scalar: Option<Scalar>,
    // What the last block carries into the next.
    escaping: bool,
    in_string: bool,
    in_key: bool,
    after_open_or_comma: bool,
    after_comma_or_colon: bool,
    after_key: bool,
}

/// For each byte of a block, facts about the container that it lies in.
struct Nesting {
    in_object: u64,
    /// A bracket lies in the container that it opens or closes.
    reported: u64,
}

/// A block, and where its strings are.
#[derive(Default, Clone, Copy)]
struct Marked {
    /// Of the block in its batch.
    index: usize,
    classes: Classes,
    /// Those that are not escaped.
    quotes: u64,
    /// From each opening quote up to, and without, its closing quote.
    in_string: u64,
}

impl Scanner {
    pub fn new(reported_depth: u32) -> Self {
        Self {
            reported_depth,
            position: 0,
            depth: 0,
            containers: 0,
            string_start: 0,
            scalar: None,
            escaping: false,
            in_string: false,
            in_key: false,
            after_open_or_comma: false,
            // A document starts where a value must follow.
            after_comma_or_colon: true,
            after_key: false,
        }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    /// Where the string that is still open began, and whether it is a key.
    pub fn unfinished_string(&self) -> Option<(usize, bool)> {
        (self.in_string && self.depth <= self.reported_depth).then_some((self.string_start, self.in_key))
    }

    pub fn is_complete(&self) -> bool {
        self.depth == 0 && !self.after_comma_or_colon
    }

    /// Takes note of white space that has no position.
    pub fn line_break(&mut self) -> Result<(), Unreadable> {
        require(!self.in_string && self.scalar.take().is_none_or(Scalar::is_complete))
    }

    /// Goes on from just after a comma, in a list that is a member of an object within an object.
    /// The reported depth is that of the list's items.
    pub fn resume_in_list(&mut self, position: usize) {
        let depth = self.reported_depth - 1;
        *self =
            Self { position, depth, containers: 0b110, after_open_or_comma: true, ..Self::new(self.reported_depth) };
    }

    /// Reports no token from a block that has a fault in it. After an error, the scanner is as it was before.
    pub fn scan<E: From<Unreadable>>(
        &mut self,
        chunk: &[u8],
        simd: Simd,
        on_token: impl FnMut(Token) -> Result<(), E>,
    ) -> Result<(), E> {
        simd.run(Scan { scanner: self, chunk, on_token })
    }

    /// `blocks` hold `length` bytes of input, and then spaces, which carry every state across unchanged.
    #[inline(always)]
    fn batch<E: From<Unreadable>>(
        &mut self,
        blocks: &[[u8; BLOCK]],
        length: usize,
        marked: &mut [Marked; BATCH],
        classifier: impl Classifier,
        on_token: &mut impl FnMut(Token) -> Result<(), E>,
    ) -> Result<(), E> {
        let block_length = length.min(BLOCK);
        let mut count = 0;
        for (index, bytes) in blocks.iter().enumerate() {
            let classes = classifier.classify(bytes);
            let quotes = classes.quote & !self.escaped(classes.backslash, block_length);
            let is_plain_text = self.in_string & (quotes | classes.control == 0);
            let in_string = classifier.prefix_xor(quotes) ^ spread(self.in_string);
            self.in_string = in_string >> 63 == 1;
            marked[count % BATCH] = Marked { index, classes, quotes, in_string };
            count += usize::from(!is_plain_text);
        }
        for block in &marked[..count] {
            self.block(&blocks[block.index], block_length, block, on_token)?;
        }
        self.position += length;
        Ok(())
    }

    #[inline(always)]
    fn block<E: From<Unreadable>>(
        &mut self,
        bytes: &[u8; BLOCK],
        length: usize,
        &Marked { index, classes, quotes, in_string }: &Marked,
        on_token: &mut impl FnMut(Token) -> Result<(), E>,
    ) -> Result<(), E> {
        let start = self.position + index * BLOCK;
        let opening_quotes = quotes & in_string;
        let closing_quotes = quotes & !in_string;
        let outside = !(in_string | quotes);
        let Classes { open, close, comma, colon, blank, control, .. } = classes;
        let [open, close, comma, colon] = [open & outside, close & outside, comma & outside, colon & outside];

        if control != 0 {
            require(control & in_string == 0 && bits(control).all(|at| matches!(bytes[at], b'\t' | b'\n' | b'\r')))?;
        }
        let scalar_starts = self.scalars(bytes, length, outside & !(open | close | comma | colon | blank))?;
        let nesting = self.brackets(bytes, open | close)?;

        let value_starts = open | opening_quotes | scalar_starts;
        let after_open_or_comma = next_token(open | comma, blank, &mut self.after_open_or_comma);
        let after_comma_or_colon = next_token(comma | colon, blank, &mut self.after_comma_or_colon);
        let key_starts = after_open_or_comma & nesting.in_object & !close;
        let key_ends = carry_across(key_starts & opening_quotes, in_string, &mut self.in_key);
        let after_key = next_token(key_ends, blank, &mut self.after_key);
        // Values start where they are due and nowhere else, keys are strings, and colons follow keys and nothing else.
        let due = after_comma_or_colon | (after_open_or_comma & !close);
        require((value_starts ^ due) | (key_starts & !opening_quotes) | (colon ^ after_key) == 0)?;

        let last_string_start =
            |quotes: u64| quotes.checked_ilog2().map_or(self.string_start, |at| start + at as usize);
        for index in bits((open | close | comma | closing_quotes) & nesting.reported) {
            let bit = 1 << index;
            let at = start + index;
            on_token(match bytes[index] {
                b'"' if key_ends & bit != 0 => Token::Key(last_string_start(opening_quotes & (bit - 1))..at + 1),
                b'"' => Token::Text(last_string_start(opening_quotes & (bit - 1))..at + 1),
                b',' => Token::Comma { at },
                b'}' | b']' => Token::Close { at },
                bracket => Token::Open { at, is_object: bracket == b'{' },
            })?;
        }
        self.string_start = last_string_start(opening_quotes);
        Ok(())
    }

    /// The bytes that a backslash escapes.
    #[inline(always)]
    fn escaped(&mut self, backslashes: u64, length: usize) -> u64 {
        const ODD: u64 = 0xAAAA_AAAA_AAAA_AAAA;
        let first = u64::from(self.escaping);
        let free = backslashes & !first;
        // In a run of backslashes, every other one escapes. An addition tells which runs start on an odd bit.
        let run_starts = free & !(free << 1);
        let odd_runs = free & !free.wrapping_add(run_starts & ODD);
        let escapes = odd_runs & ODD | free & !odd_runs & !ODD;
        self.escaping = escapes >> (length - 1) & 1 == 1;
        escapes << 1 | first
    }

    /// Checks the spelling of numbers, `true`, `false` and `null`, and returns where they start.
    #[inline(always)]
    fn scalars(&mut self, bytes: &[u8; BLOCK], length: usize, scalar_bytes: u64) -> Result<u64, Unreadable> {
        let continued = u64::from(self.scalar.is_some());
        if scalar_bytes | continued == 0 {
            return Ok(0);
        }
        let starts = scalar_bytes & !(scalar_bytes << 1 | continued);
        for start in bits(starts | continued) {
            let end = start + (scalar_bytes >> start).trailing_ones() as usize;
            let scalar = self.scalar.take().unwrap_or_default().extend(&bytes[start..end]);
            if end == length {
                self.scalar = Some(scalar);
            } else {
                require(scalar.is_complete())?;
            }
        }
        Ok(starts)
    }

    #[inline(always)]
    fn brackets(&mut self, bytes: &[u8; BLOCK], brackets: u64) -> Result<Nesting, Unreadable> {
        let mut in_object = spread(self.containers & 1 == 1);
        let mut reported = spread(self.depth <= self.reported_depth);
        let mut mismatched = false;
        let mut out_of_range = false;
        for at in bits(brackets) {
            // Of `[`, `]`, `{` and `}`, bit 1 is set in those that open, and bit 5 in the curly ones.
            let opens = bytes[at] & 0x02 != 0;
            let is_curly = bytes[at] & 0x20 != 0;
            mismatched |= !opens & ((self.containers & 1 == 1) != is_curly);
            self.containers = if opens { self.containers << 1 | u128::from(is_curly) } else { self.containers >> 1 };
            self.depth = self.depth.wrapping_add_signed(if opens { 1 } else { -1 });
            mismatched |= self.depth == u32::MAX;
            out_of_range |= self.depth > MAX_DEPTH;

            let after = u64::MAX << at << 1;
            in_object = blend(in_object, after, self.containers & 1 == 1);
            reported = blend(reported, after | u64::from(opens) << at, self.depth <= self.reported_depth);
        }
        require(!mismatched)?;
        if out_of_range { Err(Unreadable::TooDeep) } else { Ok(Nesting { in_object, reported }) }
    }
}

/// The scan of one chunk, as a job that [`Simd`] compiles once for each instruction set.
struct Scan<'a, V> {
    scanner: &'a mut Scanner,
    chunk: &'a [u8],
    on_token: V,
}

impl<E: From<Unreadable>, V: FnMut(Token) -> Result<(), E>> super::simd::Job for Scan<'_, V> {
    type Output = Result<(), E>;

    #[inline(always)]
    fn run(mut self, classifier: impl Classifier) -> Self::Output {
        // A local copy lets the compiler keep the state in registers across the calls to `on_token`.
        let mut scanner = self.scanner.clone();
        let (blocks, tail) = self.chunk.as_chunks::<BLOCK>();
        let mut padded = [[b' '; BLOCK]];
        padded[0][..tail.len()].copy_from_slice(tail);
        let whole = blocks.chunks(BATCH).map(|batch| (batch, batch.len() * BLOCK));
        let mut marked = [Marked::default(); BATCH];
        for (batch, length) in whole.chain((!tail.is_empty()).then_some((&padded[..], tail.len()))) {
            scanner.batch(batch, length, &mut marked, classifier, &mut self.on_token)?;
        }
        *self.scanner = scanner;
        Ok(())
    }
}

/// For each of `tokens`, the first byte after it that is not blank.
#[inline(always)]
fn next_token(tokens: u64, blank: u64, carry: &mut bool) -> u64 {
    let found = carry_across(tokens << 1, blank, carry);
    *carry |= tokens >> 63 == 1;
    found
}

/// Moves each of `marks` up to the first bit that is not in `run`. A mark that leaves the block sets `carry`.
#[inline(always)]
fn carry_across(marks: u64, run: u64, carry: &mut bool) -> u64 {
    let (sum, overflowed) = run.overflowing_add(marks | u64::from(*carry));
    *carry = overflowed;
    sum & !run
}

#[inline(always)]
fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = std::num::NonZero::new(mask)?.trailing_zeros() as usize;
        mask &= mask - 1;
        Some(lowest)
    })
}

#[inline(always)]
fn spread(flag: bool) -> u64 {
    u64::from(flag).wrapping_neg()
}

/// `mask`, with the bits in `range` set to `value`.
#[inline(always)]
fn blend(mask: u64, range: u64, value: bool) -> u64 {
    mask & !range | range & spread(value)
}

#[inline(always)]
fn require(is_well_formed: bool) -> Result<(), Unreadable> {
    if is_well_formed { Ok(()) } else { Err(Unreadable::Malformed) }
}
