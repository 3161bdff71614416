//! Tells bytes that are lost for good from bytes that cannot be read just now.

use std::ops::Range;

use super::{Rows, SegmentIo};
use crate::code::BLOCK;
use crate::member::Member;
use crate::member::queue::Class;
use crate::pool::membership::{MemberState, Members};
use crate::pool::segment::Segment;
use crate::pool::settings::Evidence;

impl Evidence {
    /// Whether no member is out that may come back with more.
    pub fn has_heard(self, members: &Members) -> bool {
        // A listing may find an old copy of a shard.
        let has_answered = |it: &MemberState| it.state().is_readable() && it.listed.is_some();
        self == Self::Unreadable
            || members.iter().all(|it| has_answered(it) || is_gone(members, it))
    }
}

/// Directories that seem deleted may only have been moved aside, if the volume cannot make them again.
fn is_gone(members: &Members, member: &MemberState) -> bool {
    member.is_written_off() || (member.is_emptied() && members.check_readable().is_ok())
}

impl SegmentIo {
    /// Whether some of these bytes of the payload are lost. There must be some, and none past its end.
    pub fn is_lost(&self, segment: &Segment, bytes: Range<usize>, evidence: Evidence) -> bool {
        let bytes = segment.packing().blocks().coded(bytes);
        // Damage that the first try finds changes the volume's health, and so spoils that try.
        (0..2).any(|_| self.prove_loss(segment, bytes.clone(), evidence))
    }

    fn prove_loss(&self, segment: &Segment, bytes: Range<usize>, evidence: Evidence) -> bool {
        let (members, generation) = (self.membership.snapshot(), self.membership.generation());
        if !evidence.has_heard(&members) {
            return false;
        }
        let is_proved = |start: usize| {
            let (index, row) = segment.layout().locate(start);
            let mut rows = Rows::new(self, segment, row..row + 1, Class::Foreground);
            rows.gather([(index, row)].into_iter());
            rows.authenticate();
            let has_answered = |(index, id)| {
                let Some(io) = members.get(id).and_then(|it| it.readable(Class::Foreground)) else {
                    return true;
                };
                // A disk that has just been unmounted gives the same error as a missing shard.
                let is_listed =
                    io.list(segment.id()).map(|it| it.names.contains(&segment.name(index)));
                // A shard that cannot even be opened has some other fault than a bad sector.
                let is_bad_sector =
                    || evidence == Evidence::ReadErrors && io.evict(segment.name(index)).is_ok();
                (!rows.unsure.contains(index) || is_bad_sector())
                    && is_listed
                        .is_ok_and(|is_listed| is_listed != segment.missing().contains(index))
            };
            rows.block(index, row).is_none()
                && (evidence == Evidence::Unreadable || segment.placement().all(has_answered))
        };
        (bytes.start - bytes.start % BLOCK..bytes.end).step_by(BLOCK).any(is_proved)
            && (evidence == Evidence::Unreadable || self.membership.generation() == generation)
    }
}
