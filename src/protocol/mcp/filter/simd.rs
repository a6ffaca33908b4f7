//! Sorts 64 bytes into classes, one bitmask each, with the best instructions that the processor has.

use wide::u8x16;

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
    Avx2(avx2::Avx2),
}

impl Simd {
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::detect() {
            return Self::Avx2(avx2);
        }
        Self::Portable
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
        }
    }

    pub(super) fn run<J: Job>(self, job: J) -> J::Output {
        match self {
            Self::Portable => job.run(Portable),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.run(job),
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

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "AVX2 is chosen at run time")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{BLOCK, CURLY, Classes, Classifier, Job};

    /// Proof that the processor has AVX2 and the bit instructions that came with it.
    #[derive(Debug, Clone, Copy)]
    pub struct Avx2(());

    impl Avx2 {
        pub fn detect() -> Option<Self> {
            let present = is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("lzcnt")
                && is_x86_feature_detected!("pclmulqdq");
            present.then_some(Self(()))
        }

        pub(super) fn run<J: Job>(self, job: J) -> J::Output {
            #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,pclmulqdq")]
            fn compiled_for_avx2<J: Job>(avx2: Avx2, job: J) -> J::Output {
                job.run(avx2)
            }
            // SAFETY: `self` exists, so `detect` found these features.
            unsafe { compiled_for_avx2(self, job) }
        }
    }

    impl Classifier for Avx2 {
        #[inline(always)]
        fn classify(self, block: &[u8; BLOCK]) -> Classes {
            // SAFETY: `self` proves AVX2, and the two unaligned loads cover exactly the block's 64 bytes.
            unsafe {
                let low = _mm256_loadu_si256(block.as_ptr().cast());
                let high = _mm256_loadu_si256(block.as_ptr().add(32).cast());
                // A macro, since a closure would not be compiled for AVX2 unless it happened to be inlined.
                macro_rules! equal {
                    (|$bytes:ident| $left:expr, $right:expr) => {{
                        let $bytes = low;
                        let first = _mm256_movemask_epi8(_mm256_cmpeq_epi8($left, $right)) as u32;
                        let $bytes = high;
                        let second = _mm256_movemask_epi8(_mm256_cmpeq_epi8($left, $right)) as u32;
                        u64::from(first) | u64::from(second) << 32
                    }};
                }
                macro_rules! splat {
                    ($byte:expr) => {
                        _mm256_set1_epi8($byte as i8)
                    };
                }
                Classes {
                    quote: equal!(|bytes| bytes, splat!(b'"')),
                    backslash: equal!(|bytes| bytes, splat!(b'\\')),
                    open: equal!(|bytes| _mm256_or_si256(bytes, splat!(CURLY)), splat!(b'{')),
                    close: equal!(|bytes| _mm256_or_si256(bytes, splat!(CURLY)), splat!(b'}')),
                    comma: equal!(|bytes| bytes, splat!(b',')),
                    colon: equal!(|bytes| bytes, splat!(b':')),
                    blank: equal!(|bytes| bytes, _mm256_min_epu8(bytes, splat!(b' '))),
                    control: equal!(|bytes| bytes, _mm256_min_epu8(bytes, splat!(b' ' - 1))),
                }
            }
        }

        #[inline(always)]
        fn prefix_xor(self, mask: u64) -> u64 {
            // SAFETY: `self` proves PCLMULQDQ. A carry-less product with all ones is the prefix parity.
            unsafe {
                _mm_cvtsi128_si64(_mm_clmulepi64_si128(_mm_set_epi64x(0, mask as i64), _mm_set1_epi8(-1), 0)) as u64
            }
        }
    }
}
