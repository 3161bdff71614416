//! How a volume lays its segments out, beside its code.

use serde::{Deserialize, Serialize};

use super::crypto::Blocks;

/// What a mendfs must know to open a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    Classes,
    Encryption,
    Compression,
    Snapshots,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scheme {
    /// A root says this in its list of features.
    #[serde(skip)]
    pub format: Format,
    /// This too.
    #[serde(skip)]
    pub encrypted: bool,
    /// Data is as wide as the members with room allow. Otherwise it has the volume's code.
    pub follows_members: bool,
    /// In place of the size that suits the members.
    pub segment_bytes: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Format {
    /// Nothing is written that the first release cannot read.
    #[default]
    First,
    /// Roots name the feature, and nothing uses it until one of them is durable.
    Announced,
    /// Metadata has a code of its own, branches have twins, and shards go into subfolders.
    Classes,
}

impl Scheme {
    pub const LEAST_SEGMENT: u32 = if cfg!(test) { 32 << 10 } else { 64 << 10 };

    pub fn has_classes(self) -> bool {
        self.format == Format::Classes
    }

    pub fn blocks(self) -> Blocks {
        if self.encrypted { Blocks::Encrypted } else { Blocks::Plain }
    }

    pub fn features(self) -> impl Iterator<Item = Feature> {
        let classes = (self.format > Format::First).then_some(Feature::Classes);
        classes.into_iter().chain(self.encrypted.then_some(Feature::Encryption))
    }
}

impl Feature {
    const ALL: [(Self, &str); 4] = [
        (Self::Classes, "segment-classes"),
        (Self::Encryption, "encryption"),
        (Self::Compression, "compression"),
        (Self::Snapshots, "snapshots"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|feature| feature.1 == name).map(|feature| feature.0)
    }
}
