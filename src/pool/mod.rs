//! Segments over members: placement, verified reads, health, roots and the coded journal.
//!
//! The pool stores runs of bytes and one root. It does not know what they mean.

mod ballast;
mod catalog;
mod claim;
mod departures;
mod discover;
mod error;
mod health;
mod journal;
mod laggard;
mod membership;
mod open;
mod placement;
mod quorum;
mod read;
mod reopen;
mod root;
mod rows;
mod seat;
mod segment;
mod siting;
mod space;
mod watch;
mod write;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use crate::code::Code;
use crate::member::{
    Access, Address, Connect, Epoch, Identity, Label, MemberId, SegmentId, VolumeId,
};
use crate::system::clock::Clock;
use crate::system::in_parallel;
pub use catalog::Catalog;
pub use claim::{Basis, Position};
pub use error::{Error, Result};
pub use health::Health;
pub use journal::Journal;
pub use open::Opened;
pub use root::{Chores, Role};
pub use rows::Rows;
pub use seat::{Seat, State};
pub use segment::{Segment, SegmentRecord, ShardSet};

/// What a pool needs from outside.
#[derive(Clone)]
pub struct Settings {
    pub connect: Connect,
    pub clock: Arc<dyn Clock>,
    pub seed: u64,
    /// Says where this mount is, to a second one.
    pub holder: String,
    pub access: Access,
    /// Write even if absent members may hold a newer history, which is then given up.
    pub accept_rollback: bool,
    /// Whether members are called at the same time. A simulation calls them in turn.
    pub parallel: bool,
    /// In place of the size that suits the members.
    pub segment_bytes: Option<usize>,
    /// Where this machine keeps its notes on members that have left.
    pub notes: Option<PathBuf>,
}

pub struct Pool {
    settings: Settings,
    volume: VolumeId,
    /// The addresses from which the members are found.
    named: Mutex<Vec<Address>>,
    /// What this mount is asked to do. With `Write` it may still be unable to.
    access: Mutex<Access>,
    /// Zero if this mount does not write.
    epoch: AtomicU64,
    roster: RwLock<Roster>,
    pub catalog: Catalog,
    pub chores: Mutex<Chores>,
    /// The last root that this mount tried to write.
    checkpoint: AtomicU64,
    next_segment: AtomicU64,
    random: Mutex<fastrand::Rng>,
    /// Counts changes that only a new root can record.
    revision: AtomicU64,
    /// The revision in this mount's last durable root.
    durable_revision: Mutex<Option<u64>>,
    /// Counts losses, returns and damage, which the repair delay waits out.
    upsets: AtomicU64,
    /// Their count when stock was last taken.
    stock_taken_at: Mutex<Option<u64>>,
    /// Keeps a deletion from racing a move that takes the same name back.
    sweeping: Mutex<()>,
}

struct Roster {
    code: Code,
    /// How many members had to take the last durable root.
    quorum: usize,
    seats: BTreeMap<MemberId, Arc<Seat>>,
    next_member: MemberId,
}

impl Pool {
    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    /// The code of new segments.
    pub fn code(&self) -> Code {
        self.roster.read().code
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.settings.clock
    }

    pub fn access(&self) -> Access {
        *self.access.lock()
    }

    pub fn is_parallel(&self) -> bool {
        self.settings.parallel
    }

    /// Makes a call for each item: at the same time, unless this is a simulation.
    pub fn each<T: Send, R: Send>(&self, items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        self.settings.each(items, work)
    }

    pub fn is_read_only(&self) -> bool {
        self.epoch().is_none()
    }

    fn epoch(&self) -> Option<Epoch> {
        Some(Epoch(self.epoch.load(Ordering::Relaxed))).filter(|epoch| epoch.0 != 0)
    }

    pub fn seats(&self) -> Vec<Arc<Seat>> {
        self.roster.read().seats.values().cloned().collect()
    }

    pub fn seat(&self, id: MemberId) -> Option<Arc<Seat>> {
        self.roster.read().seats.get(&id).cloned()
    }

    pub fn upsets(&self) -> u64 {
        self.upsets.load(Ordering::Relaxed)
    }

    pub fn new_segment_id(&self) -> SegmentId {
        SegmentId(self.next_segment.fetch_add(1, Ordering::Relaxed))
    }

    /// Keeps `new_segment_id` clear of an id that the journal has brought back.
    pub fn reserve_segment_id(&self, id: SegmentId) {
        self.next_segment.fetch_max(id.0.saturating_add(1), Ordering::Relaxed);
    }

    /// Asks for a new root, because the members or the chores have changed.
    pub fn revise(&self) {
        self.revision.fetch_add(1, Ordering::Relaxed);
    }

    pub fn needs_root(&self) -> bool {
        *self.durable_revision.lock() != Some(self.revision.load(Ordering::Relaxed))
    }

    /// Fails unless enough members take writes.
    pub fn check_writable(&self) -> Result<()> {
        self.check_writable_without(None)
    }

    /// All files depend on the newest metadata. So with more than m members out, it is written
    /// only if it gets all its shards: or else, once they were back, fewer than m losses could
    /// take files that were safe before.
    fn check_writable_without(&self, spared: Option<MemberId>) -> Result<()> {
        self.check_claimed()?;
        let roster = self.roster.read();
        let (code, mut online, mut missed) = (roster.code, 0, 0);
        for seat in roster.seats.values() {
            if seat.state() == State::Online && Some(seat.id) != spared {
                online += 1;
            } else if Some(seat.id) == spared || seat.is_missed() {
                missed += 1;
            }
        }
        drop(roster);
        if missed <= code.parity() || online >= code.shards() {
            return Ok(());
        }
        Err(self.full_or(online, code.shards(), format!(
            "{missed} members are out, and a write to the other {online} would leave older files less safe"
        )))
    }

    /// Fails unless this mount is the writer of k members, which is enough to bring in more.
    pub fn check_claimed(&self) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let roster = self.roster.read();
        let online = roster.seats.values().filter(|seat| seat.state() == State::Online).count();
        let needed = roster.code.data();
        drop(roster);
        if online < needed { Err(self.too_few(online, needed)) } else { Ok(()) }
    }

    /// Fails if more members are gone than the code can bear.
    pub fn check_readable(&self) -> Result<()> {
        let (seats, code) = (self.seats(), self.code());
        let gone = seats.iter().filter(|seat| !seat.state().is_readable()).count();
        if gone > code.parity() {
            return Err(self.unavailable(format!(
                "{gone} of {} members are gone, and a {code} code bears the loss of {}",
                seats.len(),
                code.parity()
            )));
        }
        Ok(())
    }

    fn too_few(&self, took: usize, needed: usize) -> Error {
        self.full_or(
            took,
            needed,
            format!("a write needs {needed} members, and {took} can take it"),
        )
    }

    /// It is the lack of space that is to blame, if the full members would make up the number.
    fn full_or(&self, took: usize, needed: usize, what: String) -> Error {
        if took + self.seats().iter().filter(|seat| seat.is_full()).count() >= needed {
            return Error::Full;
        }
        self.unavailable(what)
    }

    /// An error that names the members which are not there.
    pub fn unavailable(&self, what: String) -> Error {
        let absent = self.seats().into_iter().filter(|seat| seat.state() != State::Online);
        Error::Unavailable { what, absent: absent.map(|seat| seat.describe()).collect() }
    }

    fn label(&self, member: MemberId) -> Option<Label> {
        Some(Label {
            identity: self.identity(member),
            epoch: self.epoch()?,
            holder: self.settings.holder.clone(),
        })
    }

    fn identity(&self, member: MemberId) -> Identity {
        Identity { volume: self.volume, member }
    }

    fn upset(&self) {
        self.upsets.fetch_add(1, Ordering::Relaxed);
    }
}

impl Settings {
    fn each<T: Send, R: Send>(&self, items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        if self.parallel { in_parallel(items, work) } else { items.into_iter().map(work).collect() }
    }
}
