//! Message buffers that are used again, because faulting in fresh pages costs more than decoding.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

/// The most memory that is kept between repairs.
const SPARE_BYTES: usize = 24 << 20;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Bytes that hold leftovers until their owner has overwritten them.
pub struct Buffer {
    memory: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let spare = SPARE.lock().pop().filter(|memory| memory.len() >= len);
        Self { memory: spare.unwrap_or_else(|| vec![0; len]), len }
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        let kept: usize = spare.iter().map(Vec::len).sum();
        if !self.memory.is_empty() && kept + self.memory.len() <= SPARE_BYTES {
            spare.push(std::mem::take(&mut self.memory));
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
