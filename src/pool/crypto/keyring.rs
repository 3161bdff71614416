//! Holds the volume's key, once a passphrase has opened it.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use ring::rand::{SecureRandom, SystemRandom};

use super::{Cost, Encrypted, KeySlot, MasterKey, Passphrase, Purpose, Salt, Secret};
use crate::member::VolumeId;
use crate::pool::error::{Error, Result};

/// Gets the passphrase from a person or a file. It is told whether that is for a new volume.
pub type Ask = Arc<dyn Fn(bool) -> Result<Passphrase> + Send + Sync>;

/// Fills its argument with bytes that nobody can foresee.
pub type Random = Box<dyn Fn(&mut [u8]) + Send + Sync>;

pub struct Keyring {
    ask: Ask,
    cost: Cost,
    random: Random,
    key: OnceLock<MasterKey>,
    /// `None` before it is asked for, and once the newest root has confirmed it.
    attempt: Mutex<Option<Attempt>>,
}

struct Attempt {
    passphrase: Passphrase,
    opened: KeySlot,
}

impl Keyring {
    pub fn new(ask: Ask) -> Self {
        // The kernel's generator cannot fail once it has answered, and a mount's seed comes from it.
        let random = |bytes: &mut _| SystemRandom::new().fill(bytes).expect("getrandom works");
        Self::with(ask, Cost::USUAL, Box::new(random))
    }

    pub fn with(ask: Ask, cost: Cost, random: Random) -> Self {
        Self { ask, cost, random, key: OnceLock::new(), attempt: Mutex::default() }
    }

    /// `None` unless the volume is encrypted.
    pub fn key(&self) -> Option<&MasterKey> {
        self.key.get()
    }

    /// `None` unless the volume is encrypted.
    pub fn encrypt(&self, purpose: Purpose, context: &[u8], text: &[u8]) -> Option<Vec<u8>> {
        Some(self.key()?.encrypt(purpose, self.salt(), context, text))
    }

    /// For a new segment with this much payload.
    pub fn draw(&self, length: usize) -> Option<Encrypted> {
        self.key().map(|_| Encrypted { salt: self.salt(), length: length as u32 })
    }

    /// Draws the key of a new volume.
    pub fn generate(&self, volume: VolumeId) -> Result<KeySlot> {
        let (passphrase, mut secret) = ((self.ask)(true)?, Secret::default());
        (self.random)(&mut *secret);
        assert!(self.key.set(MasterKey(secret)).is_ok(), "a volume gets a second key");
        self.slot_for(volume, &passphrase)
    }

    pub fn slot_for(&self, volume: VolumeId, passphrase: &Passphrase) -> Result<KeySlot> {
        let key = self.key().ok_or(Error::NotEncrypted)?;
        KeySlot::new(volume, key, passphrase, self.cost, self.salt())
    }

    /// Gets the key from any of these slots, if there are some. Members that were away when the
    /// passphrase was changed have older ones.
    pub fn unlock(&self, volume: VolumeId, mut slots: Vec<KeySlot>) -> Result<()> {
        if self.key().is_some() || slots.is_empty() {
            return Ok(());
        }
        let passphrase = (self.ask)(false)?;
        // A forged one may ask for more memory than there is.
        slots.sort_by_key(|slot| std::cmp::Reverse(slot.work()));
        while let Some(slot) = slots.pop() {
            if let Some(key) = slot.open(volume, &passphrase)? {
                self.key.get_or_init(|| key);
                *self.attempt.lock() = Some(Attempt { passphrase, opened: slot });
                return Ok(());
            }
            slots.retain(|other| *other != slot);
        }
        Err(Error::WrongPassphrase)
    }

    /// Fails unless the passphrase is that of the `newest` root, and then forgets it.
    pub fn confirm(&self, volume: VolumeId, newest: &KeySlot) -> Result<()> {
        let mut attempt = self.attempt.lock();
        if let Some(Attempt { passphrase, opened }) = &*attempt
            && opened != newest
        {
            newest.open(volume, passphrase)?.ok_or(Error::WrongPassphrase)?;
        }
        *attempt = None;
        Ok(())
    }

    fn salt(&self) -> Salt {
        let mut salt = Salt::default();
        (self.random)(&mut salt);
        salt
    }
}
