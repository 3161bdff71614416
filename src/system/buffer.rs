//! Buffers that are used again, because fresh ones cost more than the read or the decode that fills them.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

/// The most memory that is kept while nobody uses it.
const SPARE_BYTES: usize = 24 << 20;

/// Smaller ones are cheap enough to make anew.
const LEAST: usize = 32 << 10;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Bytes that hold leftovers until their owner has overwritten them.
#[derive(Default)]
pub struct Buffer {
    memory: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let fitting = || {
            let mut spare = SPARE.lock();
            let at = spare.iter().rposition(|memory| (len..=2 * len).contains(&memory.len()))?;
            Some(spare.remove(at))
        };
        let spare = if len < LEAST { None } else { fitting() };
        Self { memory: spare.unwrap_or_else(|| vec![0; len]), len }
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.len() >= LEAST {
            let mut spare = SPARE.lock();
            spare.push(std::mem::take(&mut self.memory));
            while spare.iter().map(Vec::len).sum::<usize>() > SPARE_BYTES {
                spare.remove(0);
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
