//! The x86-64 kernels, over three kinds of vector.

mod crc;

use std::arch::x86_64::*;

use self::crc::{Divided, Folded};
use super::super::field::multiply;
use super::Kernel;
use super::vector::{NIBBLE_PRODUCTS, Vector, group, product};

/// The kernels that this CPU can run, fastest first.
pub fn available() -> impl Iterator<Item = Kernel> {
    let gfni = is_x86_feature_detected!("gfni");
    let avx2 = is_x86_feature_detected!("avx2");
    let avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let folded = is_x86_feature_detected!("vpclmulqdq").then_some(gfni_avx512_fused as _);
    let divided = is_x86_feature_detected!("sse4.2").then_some(shuffle_avx2_fused as _);
    [
        (gfni && avx512).then_some(Kernel {
            name: "gfni-avx512",
            multiply: gfni_avx512,
            fused: folded,
        }),
        (gfni && avx2).then_some(Kernel { name: "gfni-avx2", multiply: gfni_avx2, fused: None }),
        avx2.then_some(Kernel { name: "avx2", multiply: shuffle_avx2, fused: divided }),
    ]
    .into_iter()
    .flatten()
}

#[target_feature(enable = "gfni,avx512f,avx512bw")]
unsafe fn gfni_avx512(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    // SAFETY: `Kernel::multiply` checked the shapes, and the instructions are enabled above.
    unsafe { product::<Gfni512, 2>(matrix, inputs, outputs) }
}

#[target_feature(enable = "gfni,avx2")]
unsafe fn gfni_avx2(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    // SAFETY: as in `gfni_avx512`.
    unsafe { product::<Gfni256, 2>(matrix, inputs, outputs) }
}

#[target_feature(enable = "avx2")]
unsafe fn shuffle_avx2(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    // SAFETY: as in `gfni_avx512`.
    unsafe { product::<Shuffle256, 2>(matrix, inputs, outputs) }
}

#[target_feature(enable = "gfni,avx512f,avx512bw,vpclmulqdq")]
unsafe fn gfni_avx512_fused(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    remainders: &mut [u32],
) {
    // SAFETY: as in `gfni_avx512`, and the caller gives one group of whole blocks.
    unsafe { group::<Gfni512, 4>(matrix, inputs, outputs, Some(remainders)) }
}

#[target_feature(enable = "avx2,sse4.2")]
unsafe fn shuffle_avx2_fused(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    remainders: &mut [u32],
) {
    // SAFETY: as in `gfni_avx512_fused`.
    unsafe { group::<Shuffle256, 2>(matrix, inputs, outputs, Some(remainders)) }
}

/// Multiplication by each element as an 8 by 8 matrix of bits, laid out for `gf2p8affine`.
/// The multiply instruction of GFNI is of no use, as it is fixed to another polynomial.
static BIT_MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let (element, from, to) = (entry / 64, entry / 8 % 8, entry % 8);
        let bit = multiply(element as u8, 1 << from) >> to & 1;
        matrices[element] |= (bit as i64) << (8 * (7 - to) + from);
        entry += 1;
    }
    matrices
};

#[derive(Clone, Copy)]
struct Gfni512(__m512i);

// SAFETY: a register holds any bits.
unsafe impl Vector for Gfni512 {
    type Remainder = Folded;

    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn add(self, x: Self) -> Self {
        Self(_mm512_xor_si512(self.0, x.0))
    }

    #[inline]
    #[target_feature(enable = "gfni,avx512f,avx512bw")]
    unsafe fn add_product(self, coefficient: u8, x: Self) -> Self {
        let matrix = _mm512_set1_epi64(BIT_MATRICES[usize::from(coefficient)]);
        Self(_mm512_xor_si512(self.0, _mm512_gf2p8affine_epi64_epi8::<0>(x.0, matrix)))
    }
}

#[derive(Clone, Copy)]
struct Gfni256(__m256i);

// SAFETY: a register holds any bits.
unsafe impl Vector for Gfni256 {
    type Remainder = Divided;

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn add(self, x: Self) -> Self {
        Self(_mm256_xor_si256(self.0, x.0))
    }

    #[inline]
    #[target_feature(enable = "gfni,avx2")]
    unsafe fn add_product(self, coefficient: u8, x: Self) -> Self {
        let matrix = _mm256_set1_epi64x(BIT_MATRICES[usize::from(coefficient)]);
        Self(_mm256_xor_si256(self.0, _mm256_gf2p8affine_epi64_epi8::<0>(x.0, matrix)))
    }
}

#[derive(Clone, Copy)]
struct Shuffle256(__m256i);

// SAFETY: a register holds any bits.
unsafe impl Vector for Shuffle256 {
    type Remainder = Divided;

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn add(self, x: Self) -> Self {
        Self(_mm256_xor_si256(self.0, x.0))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn add_product(self, coefficient: u8, x: Self) -> Self {
        let look_up = |half: usize, nibbles: __m256i| {
            let products = &NIBBLE_PRODUCTS[usize::from(coefficient)][half];
            // SAFETY: `products` is as long as the load.
            let products = unsafe { _mm_loadu_si128(products.as_ptr().cast()) };
            let nibbles = _mm256_and_si256(nibbles, _mm256_set1_epi8(0x0F));
            _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(products), nibbles)
        };
        let product = _mm256_xor_si256(look_up(0, x.0), look_up(1, _mm256_srli_epi64::<4>(x.0)));
        Self(_mm256_xor_si256(self.0, product))
    }
}
