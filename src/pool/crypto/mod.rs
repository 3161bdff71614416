//! Encryption at rest: AES-256-GCM, under keys that HKDF-SHA256 draws from the volume's key.
//!
//! Each segment, root and journal piece has a fresh random salt, and so a key of its own. No nonce
//! then depends on a counter that a crash or a copy of the volume could repeat.

mod blocks;
mod keyring;
mod slot;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use ring::hkdf;

use crate::member::SegmentId;
pub use blocks::{BlockCipher, Blocks, Encrypted};
pub use keyring::{Ask, Keyring};
pub use slot::{Cost, KeySlot, Passphrase};

type Salt = [u8; 32];
type Secret = zeroize::Zeroizing<[u8; 32]>;

const TAG: usize = 16;

/// By how much a message is longer than its text.
pub const OVERHEAD: usize = size_of::<Salt>() + TAG;

/// Keeps the keys for different kinds of bytes apart.
#[derive(Clone, Copy)]
pub enum Purpose {
    Slot,
    Root,
    Journal,
    Segment(SegmentId),
}

/// What keys are drawn from. It has no `Debug`, so that it cannot reach a log.
pub struct MasterKey(Secret);

struct Key(LessSafeKey);

impl MasterKey {
    /// The salt, the ciphertext and the tag. `context` is not in it, but is needed to decrypt it.
    fn encrypt(&self, purpose: Purpose, salt: Salt, context: &[u8], text: &[u8]) -> Vec<u8> {
        let mut message = [&salt, text, &[0; TAG]].concat();
        self.derive(purpose, &salt).seal(0, context, &mut message[salt.len()..]);
        message
    }

    /// `None` unless it is authentic.
    pub fn decrypt(&self, purpose: Purpose, context: &[u8], message: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = message.split_first_chunk()?;
        let (text, tag) = rest.split_last_chunk()?;
        let mut text = text.to_vec();
        self.derive(purpose, salt).open(0, context, &mut text, *tag).then_some(text)
    }

    fn derive(&self, purpose: Purpose, salt: &Salt) -> Key {
        let (name, id) = match purpose {
            Purpose::Slot => ("mendfs slot", None),
            Purpose::Root => ("mendfs root", None),
            Purpose::Journal => ("mendfs journal", None),
            Purpose::Segment(id) => ("mendfs segment", Some(id.0.to_le_bytes())),
        };
        let info = [name.as_bytes(), id.as_ref().map_or(&[], |id| id)];
        let drawn = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(&*self.0);
        let key = drawn.expand(&info, &AES_256_GCM).expect("a key is short enough for HKDF");
        Key(LessSafeKey::new(UnboundKey::from(key)))
    }
}

impl Key {
    /// The tag takes the place of the last bytes.
    fn seal(&self, number: u64, context: &[u8], bytes: &mut [u8]) {
        let (text, tag) = bytes.split_at_mut(bytes.len() - TAG);
        let sealed = self.0.seal_in_place_separate_tag(nonce(number), Aad::from(context), text);
        tag.copy_from_slice(sealed.expect("messages are far smaller than 64 GiB").as_ref());
    }

    fn open(&self, number: u64, context: &[u8], text: &mut [u8], tag: [u8; TAG]) -> bool {
        let (context, tag) = (Aad::from(context), Tag::from(tag));
        self.0.open_in_place_separate_tag(nonce(number), context, tag, text, 0..).is_ok()
    }
}

fn nonce(number: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
