//! The format of the root: the one object that is replaced, and from which everything else is found.

use serde::{Deserialize, Serialize};

use super::scheme::{FEATURE, Format, Scheme};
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
type Appendix = (Vec<(Option<Location>, Rot, bool)>, Scheme);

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

impl Root {
    /// Features come first and apart, so that they can be read whatever they do to the rest.
    pub fn encode(&self) -> Vec<u8> {
        let more = |record: &MemberRecord| (record.home.location.clone(), record.rot, record.fast);
        let appendix: Appendix = (self.members.iter().map(more).collect(), self.scheme);
        envelope::wrap(MAGIC, &(self.scheme.features(), envelope::encode(&(self, appendix))))
    }

    pub fn read(member: &dyn Member, volume: VolumeId) -> member::Result<Self> {
        let root = Self::decode(&member.read_all(Name::Root)?)?;
        if root.volume != volume {
            return Err(member::Error::Damaged("the root of another volume".into()));
        }
        Ok(root)
    }

    fn decode(bytes: &[u8]) -> member::Result<Self> {
        let ((mut features, body), _): ((Vec<String>, Vec<u8>), _) =
            envelope::unwrap(MAGIC, bytes)?;
        let has_classes = features.extract_if(.., |name| name == FEATURE).count() > 0;
        if !features.is_empty() {
            return Err(member::Error::Refused(format!(
                "the volume uses features that this mendfs lacks: {features:?}; upgrade mendfs"
            )));
        }
        let (mut root, rest): (Self, _) = envelope::decode_first(&body)?;
        let (members, scheme): Appendix = if rest.is_empty() && !has_classes {
            Default::default()
        } else {
            envelope::decode(rest)?
        };
        for (record, more) in root.members.iter_mut().zip(members) {
            (record.home.location, record.rot, record.fast) = more;
        }
        let format = if has_classes { Format::Classes } else { Format::First };
        root.scheme = Scheme { format, ..scheme };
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
        let bytes = envelope::wrap(MAGIC, &(vec!["snapshots"], vec![1u8, 2, 3]));
        assert!(
            matches!(Root::decode(&bytes), Err(member::Error::Refused(why)) if why.contains("snapshots"))
        );
    }
}
