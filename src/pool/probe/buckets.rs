//! What a bucket needs of the prober. Each request is billed, it cannot tell its free space, and
//! the members in one store all fail together.

use std::time::Duration;

use super::Prober;
use crate::member::Member;
use crate::member::queue::Class;
use crate::pool::membership::{MemberState, Members, State};
use crate::pool::placement::Placement;
use crate::pool::record::Role;
use crate::pool::segment::SegmentClass;

/// Often enough that the same read finds another mount's knock in time.
const PROBE_EVERY: Duration = Duration::from_secs(8);

/// To see what a prefix without our label holds takes listings, which are billed like writes.
const LIST_EVERY: Duration = Duration::from_secs(300);

/// A member whose state is new rests for one part in this many of the time that it has had it.
const SETTLING: u32 = 4;

/// A call that has taken this long may be about to fail.
const SLOW: Duration = Duration::from_secs(1);

/// Enough for the checkpoint that follows a deletion in a small volume.
const LEAST_BALLAST: u64 = 128 << 10;

/// Beyond that, one part in this many of the member's data is held.
const BALLAST_SHARE: u64 = 16;

/// But no more than for this many segments: those that can be waiting in memory, which must be
/// written before that checkpoint.
const BALLAST_SEGMENTS: u64 = 6;

/// When a member was last probed, and since when it has been in this state.
#[derive(Clone, Copy)]
pub(super) struct Cadence {
    probed: Duration,
    state: State,
    since: Duration,
}

impl Cadence {
    pub(super) fn after_probe(last: Option<Self>, state: State, now: Duration) -> Self {
        let since = last.filter(|last| last.state == state).map_or(now, |last| last.since);
        Self { probed: now, state, since }
    }

    fn is_due(self, state: State, now: Duration) -> bool {
        let settling = now.saturating_sub(self.since) / SETTLING;
        let rest = match state {
            _ if state != self.state => Duration::ZERO,
            State::Online => PROBE_EVERY,
            State::Failing | State::Offline => settling.min(PROBE_EVERY),
            State::Lost | State::Foreign => settling.min(LIST_EVERY),
        };
        now >= self.probed + rest
    }
}

impl Prober {
    /// Whether to probe it although nobody has asked.
    pub(super) fn is_due(&self, members: &Members, member: &MemberState) -> bool {
        let (cadence, now) = (self.lane(member.id).counts.lock().cadence, self.settings.clock());
        !member.address.is_bucket()
            || is_quota_in_doubt(members, member)
            || cadence.is_none_or(|cadence| cadence.is_due(member.state(), now.steady()))
            || self.has_outgrown_ballast(member)
    }

    /// A fast writer could reach the quota between two probes.
    fn has_outgrown_ballast(&self, member: &MemberState) -> bool {
        let Some(told) = self.lane(member.id).turn.try_lock().map(|it| it.ballast) else {
            return false;
        };
        member.state() == State::Online
            && self.roots.has_written()
            && told.is_none_or(|told| self.bucket_ballast(member) > 2 * told)
    }

    /// Tells each bucket whether the volume could do without its store, if all that is slow now
    /// went with it.
    pub(super) fn tell_needs(&self) {
        let members = self.membership.snapshot();
        for member in members.iter().filter(|member| member.address.is_bucket()) {
            let at_risk = members.voters().filter(|other| {
                other.site.host == member.site.host
                    || other.state() != State::Online
                    || is_slow(other)
            });
            let needed = member.state().is_readable() && at_risk.count() > members.code().parity();
            member.io(Class::Journal).iter().for_each(|io| io.set_needed(needed));
        }
    }

    /// A quota comes without warning, so the ballast goes by what the member holds.
    pub(super) fn bucket_ballast(&self, member: &MemberState) -> u64 {
        if member.role != Role::Active {
            return 0;
        }
        let groups = self.catalog.groups();
        let held = |class| -> u64 {
            let own = groups.iter().filter(|group| group.sample.index_on(member.id).is_some());
            own.filter(|group| group.sample.class == class).map(|group| group.shard_bytes).sum()
        };
        let members = self.membership.snapshot();
        let shard = Placement::of(members.clone()).working_bytes() / members.code().data();
        let most = BALLAST_SEGMENTS * shard as u64;
        // A deletion all over the tree writes all of it again.
        let tree = held(SegmentClass::Metadata).min(most);
        LEAST_BALLAST.max((held(SegmentClass::Data) / BALLAST_SHARE).min(most) + 2 * tree)
    }
}

/// Whether the probes of the prefixes in one bucket disagree on its being full, so that some are stale.
pub(super) fn is_quota_in_doubt(members: &Members, member: &MemberState) -> bool {
    let is_known = |it: &MemberState| it.address.is_bucket() && it.state().is_readable();
    let mut beside = members.iter().filter(|it| is_known(it) && it.shares_device_with(member));
    is_known(member) && beside.any(|other| other.space.is_some() != member.space.is_some())
}

fn is_slow(member: &MemberState) -> bool {
    let classes = [Class::Foreground, Class::Journal, Class::Bulk, Class::Background, Class::Run];
    let Some(queue) = &member.queue else { return false };
    classes.into_iter().any(|class| queue.running_for(class).is_some_and(|time| time >= SLOW))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_takes_few_probes_in_any_state() {
        for (state, most) in [(State::Online, 10_800), (State::Offline, 10_900), (State::Lost, 330)]
        {
            let (mut cadence, mut probes) = (Cadence::after_probe(None, state, Duration::ZERO), 0);
            for now in (1..=86_400).map(Duration::from_secs) {
                if cadence.is_due(state, now) {
                    (cadence, probes) =
                        (Cadence::after_probe(Some(cadence), state, now), probes + 1);
                }
            }
            assert!((most / 2..=most).contains(&probes), "{state:?}: {probes}");
            assert!(cadence.is_due(State::Failing, cadence.probed));
        }
    }
}
