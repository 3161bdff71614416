//! Who a member is, and which mount wrote to it last.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Error, Result, envelope};

const MAGIC: &envelope::Magic = b"MENDLABL";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VolumeId(pub [u8; 16]);

/// Never used for a second member of the same volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId(pub u32);

/// Names one writable mount. A later mount has a greater one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub volume: VolumeId,
    pub member: MemberId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub identity: Identity,
    pub epoch: Epoch,
    /// Says where that mount is, for the message that a second one gets.
    pub holder: String,
    /// Whether that mount's shards may go into subfolders. It says so with each claim.
    #[serde(skip)]
    pub subfolders: bool,
}

impl Epoch {
    /// Whether a clock and chance could have given it, beside one that is `known`. Labels are not
    /// authenticated, and a forged one must not use up the epochs that order the roots.
    pub fn is_plausible(self, known: Self) -> bool {
        self.0 < 1 << 63 || self.0.saturating_sub(known.0) < 1 << 30
    }
}

impl Identity {
    /// The folder that holds a member's objects. Because every path goes through it, a write
    /// fails by itself once the disk is unmounted or something else has taken its place.
    pub fn folder(self) -> String {
        format!("mendfs-{}-{}", self.volume, self.member.0)
    }

    pub fn from_folder(name: &str) -> Option<Self> {
        let (volume, member) = name.strip_prefix("mendfs-")?.split_once('-')?;
        let volume = VolumeId(u128::from_str_radix(volume, 16).ok()?.to_be_bytes());
        Some(Self { volume, member: MemberId(member.parse().ok()?) })
            .filter(|identity| identity.folder() == name)
    }
}

impl Label {
    /// The label's name inside the member's folder.
    pub const FILE: &str = "label";

    pub fn encode(&self) -> Vec<u8> {
        envelope::wrap(MAGIC, self)
    }

    /// The label of `identity`, or `None` if `bytes` are damaged or another member's.
    /// A label of a newer format is an error, so that it is never overwritten.
    pub fn decode(bytes: &[u8], identity: Identity) -> Result<Option<Self>> {
        match envelope::unwrap::<Self>(MAGIC, bytes) {
            Ok((label, _)) => Ok(Some(label).filter(|label| label.identity == identity)),
            Err(Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}
