//! The x86-64 kernels: one loop, over three kinds of vector.

use std::arch::x86_64::*;
use std::array;

use super::super::field::multiply;
use super::super::{BLOCK, MAX_SHARDS};
use super::crc::{Divided, Folded, Remainder};
use super::{GROUP, Kernel, is_balanced, portable};

/// The bytes in a cache line.
const LINE: usize = 64;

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

/// A register of field elements.
///
/// # Safety
/// Every bit pattern must be a valid value of the type.
unsafe trait Vector: Copy {
    /// The way to take checksums in the same loop.
    type Remainder: Remainder;

    /// `self + x`. The CPU must have the type's instructions.
    unsafe fn add(self, x: Self) -> Self;
    /// `self + coefficient * x`, on the same terms.
    unsafe fn add_product(self, coefficient: u8, x: Self) -> Self;
}

/// Takes the outputs a group at a time, so that their sums, `WIDE` vectors each, stay in registers.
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
    for (outputs, matrix) in outputs.chunks_mut(GROUP).zip(matrix.chunks(GROUP * inputs.len())) {
        // SAFETY: this is one group, and no slice is shorter than a vector.
        unsafe { group::<V, WIDE>(matrix, inputs, outputs, None) }
    }
}

/// Picks the loop that is made for this many outputs, and for this kind of matrix.
#[inline(always)]
unsafe fn group<V: Vector, const WIDE: usize>(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    remainders: Option<&mut [u32]>,
) {
    // SAFETY: each arm has as many outputs as it names.
    unsafe {
        match (outputs.len(), is_balanced(matrix, inputs.len())) {
            (1, false) => Pass::<1, false>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (2, false) => Pass::<2, false>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (3, false) => Pass::<3, false>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (_, false) => Pass::<4, false>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (1, true) => Pass::<1, true>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (2, true) => Pass::<2, true>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (3, true) => Pass::<3, true>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
            (_, true) => Pass::<4, true>::new(matrix, inputs, outputs).run::<V, WIDE>(remainders),
        }
    }
}

/// One pass over the inputs, which computes `ROWS` outputs.
struct Pass<'a, const ROWS: usize, const BALANCED: bool> {
    matrix: &'a [u8],
    inputs: &'a [&'a [u8]],
    outputs: [*mut u8; ROWS],
}

impl<'a, const ROWS: usize, const BALANCED: bool> Pass<'a, ROWS, BALANCED> {
    #[inline(always)]
    fn new(matrix: &'a [u8], inputs: &'a [&'a [u8]], outputs: &'a mut [&mut [u8]]) -> Self {
        Self { matrix, inputs, outputs: array::from_fn(|row| outputs[row].as_mut_ptr()) }
    }

    #[inline(always)]
    unsafe fn run<V: Vector, const WIDE: usize>(&self, remainders: Option<&mut [u32]>) {
        // SAFETY: the caller vouches for the lengths that each needs.
        unsafe {
            match remainders {
                None => self.sweep::<V, WIDE>(),
                Some(remainders) => self.sweep_fused::<V, WIDE>(remainders),
            }
        }
    }

    /// The slices must be at least one vector long.
    #[inline(always)]
    unsafe fn sweep<V: Vector, const WIDE: usize>(&self) {
        let (len, vector) = (self.inputs[0].len(), size_of::<V>());
        // A checksum after each block pushes frames out of alignment, all shards' by the same
        // amount. One odd vector first keeps the rest from straddling cache lines.
        let mut at = self.inputs[0].as_ptr().addr().wrapping_neg() % vector;
        if at != 0 {
            // SAFETY: the slices are at least one vector long.
            unsafe { self.tile::<V, 1>(0, |_, _| ()) };
        }
        while at + WIDE * vector <= len {
            // SAFETY: the loop's condition keeps the tile inside the slices.
            unsafe { self.tile::<V, WIDE>(at, |_, _| ()) };
            at += WIDE * vector;
        }
        while at < len {
            // SAFETY: the last vector is moved back to end with the slices. It computes some bytes
            // a second time, from inputs that cannot overlap the outputs.
            unsafe { self.tile::<V, 1>(at.min(len - vector), |_, _| ()) };
            at += vector;
        }
    }

    /// The slices must be whole tiles long, and the CPU must be able to run `V::Remainder`.
    #[inline(always)]
    unsafe fn sweep_fused<V: Vector, const WIDE: usize>(&self, remainders: &mut [u32]) {
        let width = size_of::<[V; WIDE]>();
        // SAFETY: a remainder starts as zeros, and each tile lies inside every slice.
        unsafe {
            let mut running: [V::Remainder; MAX_SHARDS] = std::mem::zeroed();
            let (of_inputs, of_outputs) =
                running[..remainders.len()].split_at_mut(self.inputs.len());
            for at in (0..self.inputs[0].len()).step_by(width) {
                self.tile::<V, WIDE>(at, |input, part| of_inputs[input].extend(part, width));
                for (running, output) in of_outputs.iter_mut().zip(self.outputs) {
                    running.extend(output.add(at), width);
                }
            }
            for (remainder, running) in remainders.iter_mut().zip(&running) {
                *remainder = running.finish();
            }
        }
    }

    /// Computes `WIDE` vectors of each output, from byte `at` on. `visit` gets the number of each
    /// input, and where its part starts.
    #[inline(always)]
    unsafe fn tile<V: Vector, const WIDE: usize>(
        &self,
        at: usize,
        mut visit: impl FnMut(usize, *const u8),
    ) {
        let Self { matrix, inputs, outputs } = *self;
        let multiplied = ROWS - usize::from(BALANCED);
        // SAFETY: the caller keeps the tile inside every slice, and `matrix` has `ROWS` rows.
        // Any bytes are a valid `V`, and all accesses are unaligned ones.
        unsafe {
            let mut sums: [[V; WIDE]; ROWS] = std::mem::zeroed();
            for (column, input) in inputs.iter().enumerate() {
                let part = input.as_ptr().add(at);
                let vectors = part.cast::<[V; WIDE]>().read_unaligned();
                prefetch(part, size_of::<[V; WIDE]>());
                visit(column, part);
                for (row, sums) in sums.iter_mut().enumerate() {
                    let coefficient = *matrix.get_unchecked(row * inputs.len() + column);
                    for lane in 0..WIDE {
                        sums[lane] = match row < multiplied {
                            true => sums[lane].add_product(coefficient, vectors[lane]),
                            false => sums[lane].add(vectors[lane]),
                        };
                    }
                }
            }
            if BALANCED {
                let (others, last) = sums.split_at_mut(multiplied);
                for other in others {
                    for lane in 0..WIDE {
                        last[0][lane] = last[0][lane].add(other[lane]);
                    }
                }
            }
            for row in 0..ROWS {
                outputs[row].add(at).cast::<[V; WIDE]>().write_unaligned(sums[row]);
            }
        }
    }
}

/// Asks for this part of the next row, since the processor's own guesses stop at the end of each
/// page. It goes to the second-level cache: requests for the first hold up the loads of this row.
#[inline(always)]
fn prefetch(start: *const u8, len: usize) {
    for line in 0..len / LINE {
        // SAFETY: a prefetch is only a hint, and any address will do.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(start.wrapping_add(BLOCK + line * LINE).cast()) };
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
