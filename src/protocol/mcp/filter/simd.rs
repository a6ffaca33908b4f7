//! Sorts 64 bytes into classes, one bitmask each, with the best instructions that the processor has.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "the instructions are chosen at run time")]
mod x86;

use std::sync::LazyLock;

use wide::u8x16;
#[cfg(target_arch = "x86_64")]
use x86::{Avx2, Avx512};

pub const BLOCK: usize = 64;

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Classes {
    pub quote: u64,
    pub backslash: u64,
    pub open: u64,
    pub close: u64,
    pub comma: u64,
    pub colon: u64,
    /// Spaces and control bytes.
    pub blank: u64,
    pub control: u64,
}

pub trait Classifier: Copy {
    fn classify(self, block: &[u8; BLOCK]) -> Classes;

    /// Sets each bit to the parity of the bits up to and including it.
    fn prefix_xor(self, mask: u64) -> u64;
}

/// Work that is generic over the instruction set. `run` must be inlined to be compiled for it.
pub trait Job {
    type Output;

    fn run(self, classifier: impl Classifier) -> Self::Output;
}

/// An instruction set that this processor has.
#[derive(Debug, Clone, Copy)]
pub enum Simd {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
}

impl Simd {
    /// The slowest first.
    pub fn all() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let faster = [Avx2::detect().map(Self::Avx2), Avx512::detect().map(Self::Avx512)];
        #[cfg(not(target_arch = "x86_64"))]
        let faster = [None];
        std::iter::once(Self::Portable).chain(faster.into_iter().flatten())
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Simd> = LazyLock::new(|| Simd::all().last().unwrap_or(Simd::Portable));
        *BEST
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
        }
    }

    pub(super) fn run<J: Job>(self, job: J) -> J::Output {
        match self {
            Self::Portable => job.run(Portable),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.run(job),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(avx512) => avx512.run(job),
        }
    }
}

/// Setting this bit turns a square bracket into the curly one.
const CURLY: u8 = 0x20;

/// 128-bit vectors: SSE2 or NEON.
#[derive(Clone, Copy)]
struct Portable;

impl Classifier for Portable {
    #[inline(always)]
    fn classify(self, block: &[u8; BLOCK]) -> Classes {
        let mut classes = Classes::default();
        for (index, lane) in block.as_chunks::<16>().0.iter().enumerate() {
            let bytes = u8x16::from_array(*lane);
            let equal = |left: u8x16, right: u8x16| u64::from(left.simd_eq(right).to_bitmask()) << (index * 16);
            let curled = bytes | u8x16::splat(CURLY);
            classes.quote |= equal(bytes, u8x16::splat(b'"'));
            classes.backslash |= equal(bytes, u8x16::splat(b'\\'));
            classes.open |= equal(curled, u8x16::splat(b'{'));
            classes.close |= equal(curled, u8x16::splat(b'}'));
            classes.comma |= equal(bytes, u8x16::splat(b','));
            classes.colon |= equal(bytes, u8x16::splat(b':'));
            classes.blank |= equal(bytes, bytes.min(u8x16::splat(b' ')));
            classes.control |= equal(bytes, bytes.min(u8x16::splat(b' ' - 1)));
        }
        classes
    }

    #[inline(always)]
    fn prefix_xor(self, mask: u64) -> u64 {
        [1, 2, 4, 8, 16, 32].into_iter().fold(mask, |mask, shift| mask ^ mask << shift)
    }
}
