//! The loop that every vector kernel runs, whatever its instructions.

use std::array;

use super::super::MAX_SHARDS;
use super::super::field::multiply;
use super::{GROUP, is_balanced, portable};

/// The bytes in a cache line.
const LINE: usize = 64;
/// How far ahead inputs are fetched. Further ahead costs speed in cache, and gains none from memory.
const AHEAD: usize = 8 * LINE;

/// The products of each element with every low nibble, and with every high one.
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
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

/// The CRC-32C remainder of the bytes so far, without the constant that makes it a checksum.
/// It starts as all zeros, which must be a valid value.
pub trait Remainder: Copy {
    /// Takes in `len` bytes, a multiple of 64. The CPU must have the type's instructions.
    unsafe fn extend(&mut self, start: *const u8, len: usize);
    /// The CPU must have the type's instructions.
    unsafe fn finish(self) -> u32;
}

/// A register of field elements.
///
/// # Safety
/// Every bit pattern must be a valid value of the type.
pub unsafe trait Vector: Copy {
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
pub unsafe fn product<V: Vector, const WIDE: usize>(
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
pub unsafe fn group<V: Vector, const WIDE: usize>(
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

/// Asks for what comes soon, since the processor's own guesses stop at the end of each page.
#[inline(always)]
fn prefetch(start: *const u8, len: usize) {
    for line in 0..len / LINE {
        let address = start.wrapping_add(AHEAD + line * LINE);
        // SAFETY: a prefetch is only a hint, and any address will do.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
        }
    }
}
