//! Turns requests that come in pieces, and from several peers at once, into one run after another
//! on the disk. The pieces are then served from the page cache.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::member::remote::limits::RUN;
use crate::member::{Member, Name, Result};

/// More shards than any repair has under way, for longer than one of them mostly takes.
const REMEMBERED: (usize, Duration) = (64, Duration::from_secs(10));

#[derive(Default)]
pub struct Runs {
    turn: Mutex<()>,
    /// The latest runs for repairs: where each starts, and when it was last asked for.
    recent: Mutex<VecDeque<((Name, u64), Instant)>>,
}

impl Runs {
    pub fn read(&self, member: &dyn Member, name: Name, range: Range<u64>) -> Result<()> {
        let _turn = self.turn.lock();
        preload(member, name, range)
    }

    /// Reads the run of a shard that `offset` lies in, unless it has just done so.
    pub fn read_around(
        &self,
        member: &dyn Member,
        name: Name,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let start = offset - offset % RUN;
        if !self.recalls((name, start)) {
            let _turn = self.turn.lock();
            if !self.recalls((name, start)) {
                preload(member, name, start..length)?;
                let mut recent = self.recent.lock();
                recent.truncate(REMEMBERED.0 - 1);
                recent.push_front(((name, start), Instant::now()));
            }
        }
        Ok(())
    }

    fn recalls(&self, run: (Name, u64)) -> bool {
        let mut recent = self.recent.lock();
        recent.retain(|(_, asked)| asked.elapsed() < REMEMBERED.1);
        recent.iter_mut().find(|it| it.0 == run).map(|it| it.1 = Instant::now()).is_some()
    }
}

fn preload(member: &dyn Member, name: Name, range: Range<u64>) -> Result<()> {
    let end = range.end.min(range.start.saturating_add(RUN)).min(i64::MAX as u64);
    member.preload(name, range.start..end, &|_| true).map(drop)
}
