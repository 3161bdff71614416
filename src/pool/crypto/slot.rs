//! The volume's key as roots hold it: encrypted under what Argon2id makes of the passphrase.

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{MasterKey, Purpose, Salt, Secret};
use crate::member::VolumeId;
use crate::pool::error::{Error, Result};

pub type Passphrase = Zeroizing<Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cost {
    pub kibibytes: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeySlot {
    cost: Cost,
    salt: Salt,
    key: Vec<u8>,
}

impl Cost {
    /// What RFC 9106 recommends where memory is short.
    pub const USUAL: Self = Self { kibibytes: 64 << 10, passes: 3, lanes: 4 };

    /// A slot cannot be authenticated before its cost is paid.
    pub const MOST: Self = Self { kibibytes: 1 << 20, passes: 16, lanes: 16 };

    fn stretch(self, passphrase: &[u8], salt: &Salt) -> Result<MasterKey> {
        let mut secret = Secret::default();
        Params::new(self.kibibytes, self.passes, self.lanes, Some(secret.len()))
            .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
            .and_then(|argon| argon.hash_password_into(passphrase, salt, &mut *secret))
            .map_err(|error| Error::Refused(format!("cannot use the passphrase: {error}")))?;
        Ok(MasterKey(secret))
    }

    fn is_bearable(self) -> bool {
        (1..=Self::MOST.lanes).contains(&self.lanes)
            && (1..=Self::MOST.passes).contains(&self.passes)
            && (8 * self.lanes..=Self::MOST.kibibytes).contains(&self.kibibytes)
    }
}

impl KeySlot {
    pub(super) fn new(
        volume: VolumeId,
        key: &MasterKey,
        passphrase: &[u8],
        cost: Cost,
        salt: Salt,
    ) -> Result<Self> {
        let key = cost.stretch(passphrase, &salt)?.encrypt(Purpose::Slot, salt, &volume.0, &*key.0);
        Ok(Self { cost, salt, key })
    }

    pub(super) fn work(&self) -> u64 {
        u64::from(self.cost.kibibytes) * u64::from(self.cost.passes)
    }

    /// `None` if the passphrase is wrong, or the slot forged.
    pub(super) fn open(&self, volume: VolumeId, passphrase: &[u8]) -> Result<Option<MasterKey>> {
        if !self.cost.is_bearable() {
            return Ok(None);
        }
        let stretched = self.cost.stretch(passphrase, &self.salt)?;
        let key = stretched.decrypt(Purpose::Slot, &volume.0, &self.key).map(Zeroizing::new);
        Ok(key.and_then(|key| Some(MasterKey(Secret::new(key[..].try_into().ok()?)))))
    }
}
