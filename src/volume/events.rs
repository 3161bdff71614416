//! Notices when redundancy drops or returns, and tells the one who has asked.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use super::{Condition, Volume};
use crate::pool::State;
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
    Unavailable,
    /// What a scrub has found so far.
    Damage(ScrubReport),
}

pub(super) struct Lookout {
    events: SyncSender<Event>,
    /// The condition that was last told, and how many members could then be lost.
    told: (Condition, usize),
}

impl Volume {
    /// From now on, every change of redundancy is an event. So is a volume that is not healthy now.
    pub fn subscribe(&self) -> Receiver<Event> {
        let (events, receiver) = sync_channel(QUEUE);
        let told = (Condition::Healthy, self.pool().health().can_lose);
        *self.lookout.lock() = Some(Lookout { events, told });
        self.review_redundancy();
        receiver
    }

    pub(super) fn review_redundancy(&self) {
        let Some(lookout) = &mut *self.lookout.lock() else { return };
        let health = self.pool().health();
        let now = (Condition::of(self.pool(), &health), health.can_lose);
        let what = match now.0 {
            Condition::Healthy => Happening::Healthy,
            Condition::Degraded | Condition::Repairing => Happening::Degraded,
            Condition::Unavailable => Happening::Unavailable,
        };
        // With the queue full, a later review tells it.
        if now != lookout.told && lookout.events.try_send(self.event(what, now.1)).is_ok() {
            lookout.told = now;
        }
    }

    pub(super) fn announce_damage(&self, found: &ScrubReport) {
        let Some(lookout) = &*self.lookout.lock() else { return };
        let event = self.event(Happening::Damage(found.clone()), self.pool().health().can_lose);
        if lookout.events.try_send(event).is_err() {
            log::error!("a scrub has found damage, and too many events are waiting to tell of it");
        }
    }

    fn event(&self, what: Happening, can_lose: usize) -> Event {
        let away = self.pool().seats().into_iter().filter(|seat| seat.state() != State::Online);
        Event { what, can_lose, members: away.map(|seat| seat.address.to_string()).collect() }
    }
}
