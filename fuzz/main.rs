//! The one binary for all targets, so that there is one link. `scripts/fuzz.sh` runs it.

#![no_main]

use std::alloc::{GlobalAlloc, Layout, System};

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

/// A little more than the largest segment that a root may ask for.
const LARGEST_ALLOCATION: usize = 65 << 20;

fuzz_target!(init: mendfs::fuzz::start(), |input: &[u8]| mendfs::fuzz::run(input));

// Stored numbers vary in length, so the usual mutations seldom make one extreme and spare the next.
fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    let mut random = fastrand::Rng::with_seed(seed.into());
    if size == 0 || size + 10 > most || random.u32(..3) > 0 {
        return fuzzer_mutate(data, size, most);
    }
    let start = random.usize(..size);
    let end = (start..size).find(|&at| data[at] < 0x80).map_or(size, |last| last + 1);
    let bits = [random.u32(1..64), 26, 31, 32, 63, 64, 64][random.usize(..7)];
    let number = (u64::MAX >> (64 - bits)).wrapping_add_signed([-1, 0, 0, 1][random.usize(..4)]);
    let new = postcard::to_stdvec(&number).unwrap();
    data.copy_within(end..size, start + new.len());
    data[start..][..new.len()].copy_from_slice(&new);
    size - (end - start) + new.len()
});

/// libFuzzer's own limit works only with a sanitizer.
struct Bounded;

#[global_allocator]
static ALLOCATOR: Bounded = Bounded;

// SAFETY: it fails a call, or passes it on to the system's allocator.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > LARGEST_ALLOCATION {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}
