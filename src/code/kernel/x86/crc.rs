//! CRC-32C of a block, taken a piece at a time inside a kernel's loop.

use std::arch::x86_64::*;

use super::super::vector::Remainder;

/// By the CRC instruction of SSE 4.2. It runs on the integer units, which the coding leaves idle.
#[derive(Clone, Copy)]
pub struct Divided(u32);

impl Remainder for Divided {
    #[inline(always)]
    unsafe fn extend(&mut self, start: *const u8, len: usize) {
        let mut state = u64::from(self.0);
        for word in 0..len / 8 {
            // SAFETY: the caller vouches for the bytes and for the instruction.
            state = unsafe { _mm_crc32_u64(state, start.cast::<u64>().add(word).read_unaligned()) };
        }
        self.0 = state as u32;
    }

    #[inline(always)]
    unsafe fn finish(self) -> u32 {
        self.0
    }
}

/// By carry-less multiplication: 64 bytes that leave the same remainder as all the bytes so far.
#[derive(Clone, Copy)]
pub struct Folded(__m512i);

impl Remainder for Folded {
    #[inline(always)]
    unsafe fn extend(&mut self, start: *const u8, len: usize) {
        // These move each half of a 128-bit lane on by one vector. A reflected product of 64 by 32
        // bits comes out 33 places too high, which the exponents make up for.
        const LOW: i64 = power_of_x(512 + 64 - 33);
        const HIGH: i64 = power_of_x(512 - 33);
        const XOR_OF_THREE: i32 = 0x96;
        // SAFETY: the caller vouches for the bytes and for the instructions.
        unsafe {
            let shifts = _mm512_set4_epi64(HIGH, LOW, HIGH, LOW);
            for vector in 0..len / size_of::<Self>() {
                self.0 = _mm512_ternarylogic_epi64::<XOR_OF_THREE>(
                    _mm512_clmulepi64_epi128::<0x00>(self.0, shifts),
                    _mm512_clmulepi64_epi128::<0x11>(self.0, shifts),
                    start.cast::<__m512i>().add(vector).read_unaligned(),
                );
            }
        }
    }

    #[inline(always)]
    unsafe fn finish(self) -> u32 {
        let mut rest = Divided(0);
        // SAFETY: these are our own bytes, and a CPU with AVX-512 has SSE 4.2.
        unsafe { rest.extend((&raw const self).cast(), size_of::<Self>()) };
        rest.0
    }
}

/// Modulo the polynomial of CRC-32C, with the bits reflected.
const fn power_of_x(mut exponent: u32) -> i64 {
    let mut power = 1 << 31;
    while exponent > 0 {
        power = (power >> 1) ^ ((power & 1) * 0x82F6_3B78);
        exponent -= 1;
    }
    power
}
