//! How a volume lays its segments out, beside its code.

use serde::{Deserialize, Serialize};

/// What roots call [`Format::Classes`].
pub const FEATURE: &str = "segment-classes";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scheme {
    /// A root says this in its list of features.
    #[serde(skip)]
    pub format: Format,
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

    pub fn features(self) -> Vec<String> {
        (self.format > Format::First).then(|| FEATURE.into()).into_iter().collect()
    }
}
