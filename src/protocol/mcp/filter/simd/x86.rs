//! The classifier on the wider vectors of x86-64.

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
        unsafe { _mm_cvtsi128_si64(_mm_clmulepi64_si128(_mm_set_epi64x(0, mask as i64), _mm_set1_epi8(-1), 0)) as u64 }
    }
}

/// Proof that the processor also has AVX-512, in a generation that does not slow down for it.
#[derive(Debug, Clone, Copy)]
pub struct Avx512(Avx2);

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi2");
        Avx2::detect().filter(|_| present).map(Self)
    }

    pub(super) fn run<J: Job>(self, job: J) -> J::Output {
        #[target_feature(enable = "avx512bw,bmi1,bmi2,lzcnt,pclmulqdq")]
        fn compiled_for_avx512<J: Job>(avx512: Avx512, job: J) -> J::Output {
            job.run(avx512)
        }
        // SAFETY: `self` exists, so `detect` found these features.
        unsafe { compiled_for_avx512(self, job) }
    }
}

impl Classifier for Avx512 {
    #[inline(always)]
    fn classify(self, block: &[u8; BLOCK]) -> Classes {
        // SAFETY: `self` proves AVX-512, and the unaligned load covers exactly the block's 64 bytes.
        unsafe {
            let bytes = _mm512_loadu_si512(block.as_ptr().cast());
            let curled = _mm512_or_si512(bytes, _mm512_set1_epi8(CURLY as i8));
            Classes {
                quote: _mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8(b'"' as i8)),
                backslash: _mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8(b'\\' as i8)),
                open: _mm512_cmpeq_epi8_mask(curled, _mm512_set1_epi8(b'{' as i8)),
                close: _mm512_cmpeq_epi8_mask(curled, _mm512_set1_epi8(b'}' as i8)),
                comma: _mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8(b',' as i8)),
                colon: _mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8(b':' as i8)),
                blank: _mm512_cmple_epu8_mask(bytes, _mm512_set1_epi8(b' ' as i8)),
                control: _mm512_cmplt_epu8_mask(bytes, _mm512_set1_epi8(b' ' as i8)),
            }
        }
    }

    #[inline(always)]
    fn prefix_xor(self, mask: u64) -> u64 {
        self.0.prefix_xor(mask)
    }
}
