//! The kernel for 64-bit ARM.

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::Kernel;
use super::vector::{NIBBLE_PRODUCTS, Remainder, Vector, group, product};

/// The kernels that this CPU can run. Some early ones lack the CRC instructions.
pub fn available() -> Option<Kernel> {
    let fused = is_aarch64_feature_detected!("crc").then_some(neon_fused as _);
    is_aarch64_feature_detected!("neon").then_some(Kernel { name: "neon", multiply: neon, fused })
}

/// Four vectors are a cache line, and the sums of a whole group take half of the 32 registers.
const WIDE: usize = 4;

#[target_feature(enable = "neon")]
unsafe fn neon(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    // SAFETY: `Kernel::multiply` checked the shapes, and the instructions are enabled above.
    unsafe { product::<Table128, WIDE>(matrix, inputs, outputs) }
}

#[target_feature(enable = "neon,crc")]
unsafe fn neon_fused(
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    remainders: &mut [u32],
) {
    // SAFETY: as in `neon`, and the caller gives one group of whole blocks.
    unsafe { group::<Table128, WIDE>(matrix, inputs, outputs, Some(remainders)) }
}

#[derive(Clone, Copy)]
struct Table128(uint8x16_t);

// SAFETY: a register holds any bits.
unsafe impl Vector for Table128 {
    type Remainder = Divided;

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn add(self, x: Self) -> Self {
        Self(veorq_u8(self.0, x.0))
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn add_product(self, coefficient: u8, x: Self) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(coefficient)];
        // SAFETY: each table is as long as the load.
        let (low, high) = unsafe { (vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())) };
        let low = vqtbl1q_u8(low, vandq_u8(x.0, vdupq_n_u8(0x0F)));
        let high = vqtbl1q_u8(high, vshrq_n_u8::<4>(x.0));
        Self(veorq_u8(self.0, veorq_u8(low, high)))
    }
}

/// By the CRC instruction. It runs on the integer units, which the coding leaves idle.
#[derive(Clone, Copy)]
struct Divided(u32);

impl Remainder for Divided {
    #[inline(always)]
    unsafe fn extend(&mut self, start: *const u8, len: usize) {
        for word in 0..len / 8 {
            // SAFETY: the caller vouches for the bytes and for the instruction.
            self.0 = unsafe {
                let bytes = start.cast::<[u8; 8]>().add(word).read();
                __crc32cd(self.0, u64::from_le_bytes(bytes))
            };
        }
    }

    #[inline(always)]
    unsafe fn finish(self) -> u32 {
        self.0
    }
}
