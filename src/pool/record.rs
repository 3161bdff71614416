//! The format of the root: the one object that is replaced, and from which everything else is found.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::crypto::{KeySlot, Keyring, Purpose};
use super::properties::Properties;
use super::scheme::{Feature, Format, Scheme};
use crate::code::Code;
use crate::member::shard::MAX_SEGMENT;
use crate::member::{
    self, Address, Home, JournalId, Location, Member, MemberId, Name, SegmentId, VolumeId, envelope,
};

const MAGIC: &envelope::Magic = b"MENDROOT";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Root {
    pub volume: VolumeId,
    pub id: JournalId,
    pub code: Code,
    pub members: Vec<MemberRecord>,
    pub next_member: MemberId,
    /// The members that take the journal, by shard index.
    pub journal: Vec<MemberId>,
    pub next_segment: SegmentId,
    pub jobs: PendingJobs,
    /// The store's own part.
    pub contents: Vec<u8>,
    #[serde(skip)]
    pub scheme: Scheme,
    #[serde(skip)]
    pub extras: Extras,
}

/// What a volume may use beyond the first format.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extras {
    /// None is ever dropped.
    pub features: BTreeSet<Feature>,
    pub properties: Properties,
    pub slot: Option<KeySlot>,
    pub history: String,
}

/// A root as a member has it, which may be encrypted. Features come first and apart, so that they
/// can be read whatever they do to the rest.
#[derive(Serialize, Deserialize)]
pub struct StoredRoot {
    features: Vec<String>,
    body: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberRecord {
    pub id: MemberId,
    pub address: Address,
    pub home: Home,
    /// The volume has moved without it, so its address may now belong to another copy.
    pub detached: bool,
    pub role: Role,
    pub errors: u64,
    #[serde(skip)]
    pub rot: Rot,
    #[serde(skip)]
    pub fast: bool,
}

/// What follows a root's body, with an entry for each member. The first release ignores it and does
/// not write it, so whatever a mount cannot do without needs a feature.
type Appendix = (Vec<(Option<Location>, Rot, bool)>, Scheme, Vec<(String, String)>, String);

/// The shards that have been found damaged on a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rot {
    earlier: u64,
    since_scrub: u64,
}

impl Rot {
    /// A sound disk may lose a sector now and then. This many is a pattern.
    const TOO_MANY: u64 = 3;

    pub fn count(&mut self) {
        self.since_scrub = self.since_scrub.saturating_add(1);
    }

    /// Each scrub that finds nothing new forgives half.
    pub fn age(&mut self) {
        let earlier = if self.since_scrub == 0 { self.earlier / 2 } else { self.total() };
        *self = Self { earlier, since_scrub: 0 };
    }

    pub fn excess(self) -> Option<u64> {
        Some(self.total()).filter(|&total| total >= Self::TOO_MANY)
    }

    fn total(self) -> u64 {
        self.earlier.saturating_add(self.since_scrub)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// Its shards are moving away: to the replacement if there is one, or else to any member with room.
    Leaving {
        replacement: Option<MemberId>,
    },
}

/// Long jobs that the next mount must carry on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PendingJobs {
    pub rebalance: bool,
    /// The next segment of an unfinished scrub.
    pub scrub_from: Option<SegmentId>,
    /// When the last scrub ended, or the volume was made, in seconds since 1970.
    pub scrubbed_at: u64,
}

impl MemberRecord {
    pub fn new(id: MemberId, address: Address) -> Self {
        let (home, rot) = Default::default();
        Self { id, address, home, detached: false, role: Role::Active, errors: 0, rot, fast: false }
    }
}

impl StoredRoot {
    pub fn read(member: &dyn Member) -> member::Result<Self> {
        Ok(envelope::unwrap(MAGIC, &member.read_all(Name::Root)?)?.0)
    }

    pub fn slot(&self) -> Option<KeySlot> {
        let is_encrypted = self.features.iter().any(|name| name == Feature::Encryption.name());
        envelope::decode(&self.body).ok().filter(|_| is_encrypted)
    }

    /// With a key, nothing that a member says counts unless it is authentic: not even that the
    /// volume is too new to open.
    pub fn open(
        read: member::Result<Self>,
        volume: VolumeId,
        keyring: &Keyring,
    ) -> member::Result<Root> {
        let forged = || member::Error::Damaged("a root that is not authentic".into());
        let root = match (read, keyring.key()) {
            (read, None) => read.and_then(|it| Root::decode(&it.features, &it.body, None))?,
            (Err(member::Error::Refused(_)), Some(_)) => return Err(forged()),
            (read, Some(key)) => {
                let Self { features, body } = read?;
                let (slot, message): (KeySlot, _) = envelope::decode_first(&body)?;
                let body =
                    key.decrypt(Purpose::Root, &envelope::encode(&(&features, &slot)), message);
                Root::decode(&features, &body.ok_or_else(forged)?, Some(slot))?
            }
        };
        let foreign = || member::Error::Damaged("the root of another volume".into());
        Some(root).filter(|root| root.volume == volume).ok_or_else(foreign)
    }
}

impl Root {
    pub fn encode(&self, keyring: &Keyring) -> Vec<u8> {
        let Extras { features, properties, slot, history } = &self.extras;
        let more = |record: &MemberRecord| (record.home.location.clone(), record.rot, record.fast);
        let appendix: Appendix = (
            self.members.iter().map(more).collect(),
            self.scheme,
            properties.pairs(),
            history.clone(),
        );
        let features: Vec<_> = features.iter().map(|feature| feature.name().into()).collect();
        let mut body = envelope::encode(&(self, appendix));
        if let Some(slot) = slot {
            let message =
                keyring.encrypt(Purpose::Root, &envelope::encode(&(&features, slot)), &body);
            body = [envelope::encode(slot), message.expect("a slot comes with its key")].concat();
        }
        envelope::wrap(MAGIC, &StoredRoot { features, body })
    }

    pub fn read(member: &dyn Member, volume: VolumeId, keyring: &Keyring) -> member::Result<Self> {
        StoredRoot::open(StoredRoot::read(member), volume, keyring)
    }

    fn decode(names: &[String], body: &[u8], slot: Option<KeySlot>) -> member::Result<Self> {
        let unknown: Vec<_> = names.iter().filter(|name| Feature::named(name).is_none()).collect();
        if !unknown.is_empty() {
            return Err(member::Error::Refused(format!(
                "the volume uses features that this mendfs lacks: {unknown:?}; upgrade mendfs"
            )));
        }
        let features: BTreeSet<_> = names.iter().filter_map(|name| Feature::named(name)).collect();
        let (has_classes, encrypted) = (features.contains(&Feature::Classes), slot.is_some());
        if features.contains(&Feature::Encryption) != encrypted {
            return Err(member::Error::Damaged("a root without its key".into()));
        }
        let (mut root, rest): (Self, _) = envelope::decode_first(body)?;
        let (members, scheme, pairs, history): Appendix = if rest.is_empty() && !has_classes {
            Default::default()
        } else {
            envelope::decode(rest)?
        };
        for (record, more) in root.members.iter_mut().zip(members) {
            (record.home.location, record.rot, record.fast) = more;
        }
        let format = if has_classes { Format::Classes } else { Format::First };
        root.scheme = Scheme { format, encrypted, ..scheme };
        root.extras = Extras { features, slot, history, properties: Properties::default() };
        for (name, value) in pairs {
            // A later version may have more. Those that cannot be ignored come with a feature.
            if let Err(error) = root.extras.properties.set(&name, &value) {
                log::debug!("a setting of the volume is ignored: {error}");
            }
        }
        let sizes = Scheme::LEAST_SEGMENT..=MAX_SEGMENT;
        if scheme.segment_bytes.is_some_and(|bytes| !sizes.contains(&bytes)) {
            return Err(member::Error::Damaged("a root with an impossible segment size".into()));
        } else if root.members.iter().filter(|it| !it.fast).count() < root.code.shards() {
            return Err(member::Error::Damaged("a root with too few members".into()));
        }
        if root.journal.len() > root.code.shards() {
            return Err(member::Error::Damaged("a root with too many journal members".into()));
        }
        Ok(root)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_features_are_refused_by_name() {
        let decoded = Root::decode(&["teleport".into()], &[1, 2, 3], None);
        assert!(matches!(decoded, Err(member::Error::Refused(why)) if why.contains("teleport")));
    }
}
