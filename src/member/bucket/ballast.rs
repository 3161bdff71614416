//! Objects that only take up space, and give it back when a write meets the bucket's quota.
//!
//! Deleting a user's file takes a new root before it frees anything, and a bucket at its quota
//! refuses that root. Deletions it still takes.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::quota::Quota;
use super::store::Store;
use crate::member::{BALLAST_PIECE, Error, Result, progress};

const PREFIX: &str = "ballast.";

/// Pieces grow with their number, so that a little ballast is fine-grained and much is few objects.
const SMALLEST: u64 = 32 << 10;
const PIECES_OF_A_SIZE: u32 = 4;
const MOST_DOUBLINGS: u32 = 5;

/// A full bucket has room again once this piece fits beside all the others.
const TRIAL: u32 = 3 * PIECES_OF_A_SIZE;
const TRIAL_KEY: &str = "ballast.trial";

/// The member's next probe waits for the uploads, so what takes longer is left for the next call.
const LONGEST_REFILL: Duration = Duration::from_secs(2);

/// Enough for the checkpoint that follows a deletion in a small volume.
const LEAST: u64 = 4 * SMALLEST;

/// The room that one prefix frees may go to another in its bucket, which then has ballast to lend.
static LENDERS: Mutex<Vec<Weak<Ballast>>> = Mutex::new(Vec::new());

pub struct Ballast {
    folder: Store,
    quota: Arc<Quota>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` until they have been listed.
    pieces: Option<BTreeSet<u32>>,
    /// What the volume has asked for.
    asked: u64,
    /// What the longest journal of this mount has taken on top of that.
    for_journal: u64,
}

impl State {
    fn wanted(&self) -> u64 {
        self.asked.saturating_add(self.for_journal)
    }
}

/// What needs room. Each must leave some for those after it, without which it would be in vain.
#[derive(Clone, Copy)]
pub enum Need {
    /// A checkpoint can do its work, and frees the journal too.
    Journal,
    Shard,
    Head,
}

impl Ballast {
    pub fn new(folder: Store, quota: Arc<Quota>) -> Arc<Self> {
        Arc::new(Self { folder, quota, state: Mutex::default() })
    }

    /// For a member that this mount has claimed.
    pub fn lend(self: &Arc<Self>) {
        let mut lenders = LENDERS.lock();
        lenders.retain(|lender| lender.strong_count() > 0);
        lenders.push(Arc::downgrade(self));
    }

    pub fn quota(&self) -> &Quota {
        &self.quota
    }

    /// As far as it is known.
    pub fn bytes(&self) -> u64 {
        self.state.lock().pieces.as_ref().map_or(0, total)
    }

    /// Runs a write of `bytes`, again and again for as long as ballast can make room for it.
    pub fn make_fit<T>(&self, need: Need, bytes: u64, write: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            match write() {
                Err(Error::Full) => self.quota.note_refusal(),
                written => return written,
            }
            if !self.release(need, bytes)? && !self.borrow(need, bytes)? {
                return Err(Error::Full);
            }
            progress::note();
        }
    }

    /// Makes sure that what a journal of this length holds can be written again, as the checkpoint
    /// that frees it must. Metadata has more parity there than here, so it may take twice the room.
    pub fn cover_journal(&self, length: u64) -> Result<()> {
        if length <= SMALLEST {
            return Ok(());
        }
        self.count()?;
        let mut state = self.state.lock();
        state.for_journal = state.for_journal.max(2 * length);
        drop(state);
        while let Some(number) = self.next_missing(LEAST + 2 * length) {
            if self.quota.is_reached() {
                return Err(Error::Full);
            }
            self.make_fit(Need::Journal, 0, || self.add(number))?;
        }
        Ok(())
    }

    /// A new root has ended the journal. Its cover is kept for the next, unless room is short.
    pub fn end_journal(&self) {
        if self.quota.is_reached() {
            self.state.lock().for_journal = 0;
        }
    }

    /// Comes as near to `asked` as the bucket has room for, and finds out whether a full one still is.
    pub fn hold(&self, asked: u64) -> Result<()> {
        self.count()?;
        let mut state = self.state.lock();
        if asked == 0 {
            state.for_journal = 0;
        }
        state.asked = asked;
        let wanted = state.wanted();
        drop(state);
        self.shrink(wanted)?;
        if !self.quota.may_test() {
            return Ok(());
        }
        match self.refill(wanted) {
            Err(Error::Full) => self.quota.note_refusal(),
            refilled => refilled?,
        }
        Ok(())
    }

    /// Only a large surplus goes, or a volume whose size wavers would pay for each step.
    fn shrink(&self, wanted: u64) -> Result<()> {
        let mut surplus = Vec::new();
        if let Some(pieces) = self.state.lock().pieces.as_mut().filter(|it| total(it) > 2 * wanted)
        {
            while pieces.last().is_some_and(|&last| total(pieces) - size(last) >= wanted) {
                surplus.extend(pieces.pop_last());
            }
        }
        self.delete(&surplus)
    }

    fn refill(&self, wanted: u64) -> Result<()> {
        let began = Instant::now();
        while let Some(number) = self.next_missing(wanted) {
            if began.elapsed() > LONGEST_REFILL || !self.quota.may_test() {
                return Ok(());
            }
            self.add(number)?;
        }
        if self.quota.is_reached() {
            self.folder.put(TRIAL_KEY, noise(TRIAL).into())?;
            self.folder.delete(&[TRIAL_KEY.into()])?;
            self.quota.note_room(began);
        }
        Ok(())
    }

    fn add(&self, number: u32) -> Result<()> {
        self.folder.put(&key(number), noise(number).into())?;
        self.state.lock().pieces.iter_mut().for_each(|pieces| pieces.extend([number]));
        progress::note();
        Ok(())
    }

    fn borrow(&self, need: Need, bytes: u64) -> Result<bool> {
        let lenders: Vec<_> = LENDERS.lock().iter().filter_map(Weak::upgrade).collect();
        for lender in lenders.iter().filter(|lender| Arc::ptr_eq(&lender.quota, &self.quota)) {
            if lender.release(need, bytes)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn next_missing(&self, wanted: u64) -> Option<u32> {
        let state = self.state.lock();
        let pieces = state.pieces.as_ref().filter(|pieces| total(pieces) < wanted)?;
        (0..).find(|number| !pieces.contains(number))
    }

    /// False if there is too little for it.
    fn release(&self, need: Need, bytes: u64) -> Result<bool> {
        self.count()?;
        let mut state = self.state.lock();
        let (keep, is_bulk) = match need {
            Need::Journal => return Ok(false),
            Need::Shard if bytes > BALLAST_PIECE => ((state.asked / 4).max(LEAST), true),
            Need::Shard => (SMALLEST, false),
            Need::Head => (0, false),
        };
        let Some(pieces) = &mut state.pieces else { return Ok(false) };
        // To give up less than a large shard takes would most likely be in vain.
        if is_bulk && total(pieces) < keep + bytes {
            return Ok(false);
        }
        let (mut chosen, mut lacking) = (Vec::new(), bytes.max(1));
        while lacking > 0 {
            let spare = total(pieces).saturating_sub(keep);
            let mut allowed = pieces.iter().copied().filter(|&number| size(number) <= spare);
            let enough = allowed.clone().find(|&number| size(number) >= lacking);
            let Some(number) = enough.or_else(|| allowed.next_back()) else { break };
            pieces.remove(&number);
            chosen.push(number);
            lacking = lacking.saturating_sub(size(number));
        }
        drop(state);
        self.delete(&chosen).map(|()| !chosen.is_empty())
    }

    /// They are no longer counted, so after a failure all are counted again.
    fn delete(&self, numbers: &[u32]) -> Result<()> {
        let keys: Vec<_> = numbers.iter().map(|&number| key(number)).collect();
        self.folder.delete(&keys).inspect_err(|_| self.forget())
    }

    /// Has the pieces listed again.
    pub fn forget(&self) {
        self.state.lock().pieces = None;
    }

    fn count(&self) -> Result<()> {
        if self.state.lock().pieces.is_some() {
            return Ok(());
        }
        let entries = self.folder.list(PREFIX)?;
        if entries.iter().any(|entry| entry.key == TRIAL_KEY) {
            self.folder.delete(&[TRIAL_KEY.into()])?;
        }
        let pieces = entries.iter().filter_map(|entry| {
            let number = entry.key.strip_prefix(PREFIX)?.parse().ok()?;
            (entry.key == key(number) && entry.size == size(number)).then_some(number)
        });
        self.state.lock().pieces.get_or_insert(pieces.collect());
        Ok(())
    }
}

fn key(number: u32) -> String {
    format!("{PREFIX}{number}")
}

fn size(number: u32) -> u64 {
    SMALLEST << (number / PIECES_OF_A_SIZE).min(MOST_DOUBLINGS)
}

fn total(pieces: &BTreeSet<u32>) -> u64 {
    pieces.iter().map(|&number| size(number)).sum()
}

/// Zeros would take up nothing in a store that compresses.
fn noise(number: u32) -> Vec<u8> {
    let mut bytes = vec![0; size(number) as usize];
    fastrand::fill(&mut bytes);
    bytes
}
