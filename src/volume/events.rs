//! Notices when redundancy drops or returns, and tells the one who has asked.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use super::report::LOW_SPACE;
use super::{Condition, Stall, Volume};
use crate::pool::{Error, State};
use crate::repair::ScrubReport;

/// The events that may wait for their reader. Nothing waits for room.
const QUEUE: usize = 256;

#[derive(Clone, Debug)]
pub struct Event {
    pub what: Happening,
    pub can_lose: usize,
    /// The addresses of the members that are not online.
    pub members: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum Happening {
    Healthy,
    Degraded,
    /// It is degraded because changes are refused or cannot be saved.
    CannotWrite(Stall),
    Unavailable,
    LowSpace {
        free_bytes: u64,
    },
    /// What a scrub has found so far.
    Damage(ScrubReport),
}

pub(super) struct Lookout {
    events: SyncSender<Event>,
    /// The condition that was last told, how many members could then be lost, and whether it wrote.
    told: (Condition, usize, bool),
    told_low_space: bool,
}

impl Volume {
    /// From now on, every change of redundancy is an event. So is a volume that is not healthy now.
    pub fn subscribe(&self) -> Receiver<Event> {
        let (events, receiver) = sync_channel(QUEUE);
        let told = (Condition::Healthy, self.pool().health().can_lose, true);
        *self.lookout.lock() = Some(Lookout { events, told, told_low_space: false });
        self.review_redundancy();
        receiver
    }

    pub(super) fn review_redundancy(&self) {
        let Some(lookout) = &mut *self.lookout.lock() else { return };
        let (members, obstacle) = (self.pool().members().as_shown(), self.obstacle_to_writing());
        if obstacle.is_none() && self.pool().roots.awaits_members() {
            // The next root settles it in a moment.
            return;
        }
        let health = self.health(&members);
        let now = (
            Condition::of(&members, &health, obstacle.is_none()),
            health.can_lose,
            obstacle.is_none(),
        );
        let what = match now.0 {
            Condition::Healthy => Happening::Healthy,
            Condition::Degraded | Condition::Repairing => {
                obstacle.map_or(Happening::Degraded, Happening::CannotWrite)
            }
            Condition::Unavailable => Happening::Unavailable,
        };
        // With the queue full, a later review tells it.
        let told = lookout.told;
        let is_news =
            (now.0, now.1) != (told.0, told.1) || (now.0 == Condition::Degraded && now.2 != told.2);
        if is_news && lookout.events.try_send(self.event(what, now.1)).is_ok() {
            lookout.told = now;
        }
    }

    pub(super) fn review_space(&self) {
        let Some(lookout) = &mut *self.lookout.lock() else { return };
        if lookout.told_low_space {
            // It must have come well back before it is told of again.
            lookout.told_low_space = self.is_low_on_space(2 * LOW_SPACE);
        } else if self.is_low_on_space(LOW_SPACE) {
            let what = Happening::LowSpace { free_bytes: self.fs.store().used_and_free().1 };
            let event = self.event(what, self.pool().health().can_lose);
            lookout.told_low_space = lookout.events.try_send(event).is_ok();
        }
    }

    /// A volume that has no room for want of members is told of in other ways.
    pub(super) fn is_low_on_space(&self, percent: u64) -> bool {
        let (pool, store) = (self.pool(), self.fs.store());
        let has_members = matches!(pool.roots.check_claimed(), Ok(()) | Err(Error::Full));
        has_members && store.has_less_free_than(percent)
    }

    pub(super) fn announce_damage(&self, found: &ScrubReport) {
        let Some(lookout) = &*self.lookout.lock() else { return };
        let event = self.event(Happening::Damage(found.clone()), self.pool().health().can_lose);
        if lookout.events.try_send(event).is_err() {
            log::error!("a scrub has found damage, and too many events are waiting to tell of it");
        }
    }

    fn event(&self, what: Happening, can_lose: usize) -> Event {
        let members = self.pool().members().as_shown();
        let away = members.iter().filter(|member| member.state() != State::Online);
        Event { what, can_lose, members: away.map(|member| member.address.to_string()).collect() }
    }
}
