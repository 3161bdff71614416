//! The x86-64 kernels: one loop, over three kinds of vector.

use std::arch::x86_64::*;
use std::array;

use super::super::field::multiply;
use super::{Kernel, portable};

/// The kernels that this CPU can run, fastest first.
pub fn available() -> impl Iterator<Item = Kernel> {
    let gfni = is_x86_feature_detected!("gfni");
    let avx2 = is_x86_feature_detected!("avx2");
    let avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    [
        (gfni && avx512).then_some(Kernel { name: "gfni-avx512", multiply: gfni_avx512 }),
        (gfni && avx2).then_some(Kernel { name: "gfni-avx2", multiply: gfni_avx2 }),
        avx2.then_some(Kernel { name: "avx2", multiply: shuffle_avx2 }),
    ]
    .into_iter()
    .flatten()
}

#[target_feature(enable = "gfni,avx512f,avx512bw")]
unsafe fn gfni_avx512(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    // SAFETY: `Kernel::multiply` checked the shapes, and the instructions are enabled above.
    unsafe { product::<Gfni512, 4>(matrix, inputs, outputs) }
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

/// A register of field elements.
///
/// # Safety
/// Every bit pattern must be a valid value of the type.
unsafe trait Vector: Copy {
    /// `self + coefficient * x`. The CPU must have the type's instructions.
    unsafe fn add_product(self, coefficient: u8, x: Self) -> Self;
}

/// Takes the outputs four at a time, so that their sums, `WIDE` vectors each, stay in registers.
///
/// The shapes must be those that `Kernel::multiply` checks, and the CPU must be able to run `V`.
#[inline(always)]
unsafe fn product<V: Vector, const WIDE: usize>(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) {
    if inputs[0].len() < size_of::<V>() {
        return portable(matrix, inputs, outputs);
    }
    for (outputs, matrix) in outputs.chunks_mut(4).zip(matrix.chunks(4 * inputs.len())) {
        // SAFETY: each arm has as many outputs as it names, none shorter than a vector.
        unsafe {
            match outputs.len() {
                1 => sweep::<V, 1, WIDE>(matrix, inputs, outputs),
                2 => sweep::<V, 2, WIDE>(matrix, inputs, outputs),
                3 => sweep::<V, 3, WIDE>(matrix, inputs, outputs),
                _ => sweep::<V, 4, WIDE>(matrix, inputs, outputs),
            }
        }
    }
}

/// Computes `ROWS` whole outputs, each at least one vector long.
#[inline(always)]
unsafe fn sweep<V: Vector, const ROWS: usize, const WIDE: usize>(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) {
    let (len, vector) = (inputs[0].len(), size_of::<V>());
    let outputs: [*mut u8; ROWS] = array::from_fn(|row| outputs[row].as_mut_ptr());
    // A checksum after each block pushes frames out of alignment, all shards' by the same amount.
    // One odd vector first keeps the rest from straddling cache lines.
    let mut at = inputs[0].as_ptr().addr().wrapping_neg() % vector;
    if at != 0 {
        // SAFETY: the slices are at least one vector long.
        unsafe { tile::<V, ROWS, 1>(matrix, inputs, outputs, 0) };
    }
    while at + WIDE * vector <= len {
        // SAFETY: the loop's condition keeps the tile inside the slices.
        unsafe { tile::<V, ROWS, WIDE>(matrix, inputs, outputs, at) };
        at += WIDE * vector;
    }
    while at < len {
        // SAFETY: the last vector is moved back to end with the slices. It computes some bytes
        // a second time, from inputs that cannot overlap the outputs.
        unsafe { tile::<V, ROWS, 1>(matrix, inputs, outputs, at.min(len - vector)) };
        at += vector;
    }
}

/// Computes `WIDE` vectors of each output, from byte `at` on.
#[inline(always)]
unsafe fn tile<V: Vector, const ROWS: usize, const WIDE: usize>(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: [*mut u8; ROWS],
    at: usize,
) {
    // SAFETY: the caller keeps the tile inside every slice, and gives `ROWS` rows of `matrix`.
    // Any bytes are a valid `V`, and all accesses are unaligned ones.
    unsafe {
        let mut sums: [[V; WIDE]; ROWS] = std::mem::zeroed();
        for (column, input) in inputs.iter().enumerate() {
            let vectors = input.as_ptr().add(at).cast::<[V; WIDE]>().read_unaligned();
            prefetch(input.as_ptr().add(at), size_of::<[V; WIDE]>());
            for (row, sums) in sums.iter_mut().enumerate() {
                let coefficient = *matrix.get_unchecked(row * inputs.len() + column);
                for lane in 0..WIDE {
                    sums[lane] = sums[lane].add_product(coefficient, vectors[lane]);
                }
            }
        }
        for row in 0..ROWS {
            outputs[row].add(at).cast::<[V; WIDE]>().write_unaligned(sums[row]);
        }
    }
}

/// Asks for the bytes that come some way after these. The processor's own guesses stop at the end
/// of each page, and it follows only a few streams.
#[inline(always)]
fn prefetch(start: *const u8, len: usize) {
    const AHEAD: usize = 1024;
    for line in 0..len / 64 {
        // SAFETY: a prefetch is only a hint, and any address will do.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(AHEAD + line * 64).cast()) };
    }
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

/// The products of each element with every low nibble, and with every high one.
static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut products = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (element, nibble) = (entry / 16, entry % 16);
        products[element][0][nibble] = multiply(element as u8, nibble as u8);
        products[element][1][nibble] = multiply(element as u8, (nibble as u8) << 4);
        entry += 1;
    }
    products
};

#[derive(Clone, Copy)]
struct Gfni512(__m512i);

// SAFETY: a register holds any bits.
unsafe impl Vector for Gfni512 {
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
