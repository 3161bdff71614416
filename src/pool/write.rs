//! Codes a segment and writes its shards; deletes the shards that nothing refers to.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Error, Pool, Result, Seat, Segment, SegmentRecord, ShardSet};
use crate::code::{BLOCK, ShardIndex};
use crate::member::shard::{Digest, FRAME, Layout, Shard};
use crate::member::{MemberId, Name, SegmentId, SegmentKey, Upload};

/// The rows that are coded and written at a time.
const BATCH_ROWS: u64 = 64;

/// One shard on its way to a member.
struct Outgoing {
    seat: Arc<Seat>,
    shard: Shard,
    /// `None` once the member has failed. The shard is still coded, for its digest.
    upload: Option<Box<dyn Upload>>,
    frames: Vec<u8>,
    digest: Digest,
}

impl Pool {
    /// Makes `bytes` durable on at least k members. The segment is not yet in the catalog.
    pub fn write_segment(&self, id: SegmentId, bytes: &[u8]) -> Result<Arc<Segment>> {
        // Each further try follows the failure of a member.
        for _ in 1..self.seats().len() {
            let (segment, takers) = (self.try_segment(id, bytes)?, self.takers());
            let left_out = takers.iter().any(|seat| segment.index_on(seat.id).is_none());
            // No segment goes without a shard that some member could take.
            if segment.suspect().is_empty() || !left_out {
                return Ok(segment);
            }
        }
        self.try_segment(id, bytes)
    }

    fn try_segment(&self, id: SegmentId, bytes: &[u8]) -> Result<Arc<Segment>> {
        self.check_writable()?;
        let code = self.code();
        let seats = self.place(code, id.0);
        let mut record = SegmentRecord {
            key: SegmentKey { id, edition: self.random.lock().u64(..) },
            layout: Layout::new(code, bytes.len()),
            shards: seats.iter().map(|seat| (seat.id, Digest::default())).collect(),
            suspect: ShardSet::default(),
            lacking_since: 0,
        };
        let draft = self.catalog.hold(Segment::new(self.volume, record.clone())?);
        let start =
            |(index, seat): (ShardIndex, Arc<Seat>)| self.start(draft.coding.shard(index), seat);
        let mut shards: Vec<Outgoing> = code.indexes().zip(seats).map(start).collect();

        let rows = record.layout.rows();
        for first in (0..rows).step_by(BATCH_ROWS as usize) {
            encode(record.layout, bytes, first..rows.min(first + BATCH_ROWS), &mut shards);
            for Outgoing { seat, upload, frames, digest, .. } in &mut shards {
                digest.add(frames);
                *upload = upload.take().and_then(|mut upload| {
                    self.write_to(seat, |_| upload.write(frames)).map(|()| upload)
                });
            }
        }

        record.shards = shards.iter().map(|shard| (shard.seat.id, shard.digest)).collect();
        let commit = |shard: Outgoing| {
            shard
                .upload
                .and_then(|upload| self.write_to(&shard.seat, |_| upload.commit()))
                .is_some()
        };
        let stored = self.settings.each(shards, commit);
        record.suspect = code.indexes().filter(|index| !stored[index.get()]).collect();
        if record.suspect.len() > code.parity() {
            return Err(self.too_few(code.shards() - record.suspect.len(), code.data()));
        }
        if !record.suspect.is_empty() {
            self.check_writable()?;
        }
        let segment = Segment::new(self.volume, record)?;
        for index in segment.suspect().iter() {
            segment.set_missing(index, true);
        }
        Ok(self.catalog.hold(segment))
    }

    fn start(&self, shard: Shard, seat: Arc<Seat>) -> Outgoing {
        let upload = self.write_to(&seat, |member| shard.create(member));
        Outgoing { seat, shard, upload, frames: Vec::new(), digest: Digest::default() }
    }

    /// Whether the last root lists all the members of a segment, so that a journal may refer to it.
    pub fn is_rooted(&self, segment: &SegmentRecord) -> bool {
        segment.shards.iter().all(|&(id, _)| self.seat(id).is_some_and(|seat| seat.is_in_root()))
    }

    /// A copy of the record with shards on other members. Holding it protects what is written there.
    pub fn relocate(&self, segment: &Segment, moves: &[(ShardIndex, MemberId)]) -> Arc<Segment> {
        let _no_deletions = self.sweeping.lock();
        self.catalog.hold(segment.moved(moves))
    }

    /// Deletes garbage. What an absent member holds is found again when it returns.
    pub fn sweep(&self) {
        // Until this mount has a root, the next could go on from another, which refers to strays.
        let rooted = self.durable_revision.lock().is_some();
        self.sweep_strays(|_| rooted);
    }

    pub(super) fn sweep_strays(&self, is_due: impl Fn(Name) -> bool) {
        let _one_at_a_time = self.sweeping.lock();
        if self.is_read_only() {
            return;
        }
        let reach = self.reach();
        let mut garbage: BTreeMap<MemberId, Vec<Name>> = BTreeMap::new();
        for (member, name) in self.catalog.take_garbage(is_due) {
            // An old copy of a shard that is lacking may yet be needed. A later listing finds it again.
            let shard = self.catalog.shard(name);
            if shard.is_none_or(|(segment, index)| !reach.lacking(&segment).contains(index)) {
                garbage.entry(member).or_default().push(name);
            }
        }
        self.settings.each(garbage.into_iter().collect(), |(member, names)| {
            let Some(seat) = self.seat(member).filter(|seat| seat.state().is_readable()) else {
                return;
            };
            let deleted = seat
                .member
                .iter()
                .try_for_each(|member| names.iter().try_for_each(|&name| member.delete(name)));
            if let Err(error) = deleted {
                log::warn!(
                    "cannot delete dead shards: {}",
                    Error::member(&seat.address, error.clone())
                );
                self.write_failed(&seat, error);
            }
        });
    }
}

/// Fills each shard's frames for `rows`. It goes row by row, so that the copy, the parity and the
/// checksums all find the blocks in the first-level cache.
fn encode(layout: Layout, bytes: &[u8], rows: std::ops::Range<u64>, shards: &mut [Outgoing]) {
    let (code, encoder) = (layout.code(), layout.code().encoder());
    let mut checksums = vec![0; code.shards()];
    shards
        .iter_mut()
        .for_each(|shard| shard.frames.resize((rows.end - rows.start) as usize * FRAME, 0));
    for (row, at) in rows.zip((0..).step_by(FRAME)) {
        let mut blocks: Vec<&mut [u8]> =
            shards.iter_mut().map(|shard| &mut shard.frames[at..at + BLOCK]).collect();
        let (data, parity) = blocks.split_at_mut(code.data());
        for (index, block) in code.indexes().zip(data.iter_mut()) {
            let source = bytes.get(layout.position(index, row)..).unwrap_or_default();
            let (filled, padding) = block.split_at_mut(source.len().min(BLOCK));
            filled.copy_from_slice(&source[..filled.len()]);
            padding.fill(0);
        }
        let data: Vec<_> = data.iter().map(|block| &**block).collect();
        encoder.solve_with_checksums(row, &data, parity, &mut checksums);
        for (Outgoing { shard, frames, .. }, &checksum) in shards.iter_mut().zip(&checksums) {
            shard.stamp_with(checksum, row, &mut frames[at..at + FRAME]);
        }
    }
}
