//! Repair row by row, for a segment in which fewer than k shards are sound throughout.
//!
//! The mount reads every shard and takes any k good blocks of each row. A row that has fewer keeps
//! the good blocks that it has, and the others are written so that they fail their checksum.

use parking_lot::Mutex;

use super::targets::Target;
use super::{Job, Report};
use crate::code::BLOCK;
use crate::exchange::{Outcome, Strategy};
use crate::member::queue::Class;
use crate::member::shard::{Digest, FRAME, Shard, windows};
use crate::member::{self, Upload};
use crate::pool::{Rows, Segment, ShardSet};

const WINDOW_ROWS: u64 = 64;

struct Salvage {
    target: Target,
    shard: Shard,
    upload: member::Result<Box<dyn Upload>>,
    digest: Digest,
    whole: bool,
    /// The new shard has a block that the old one lacks.
    gains: bool,
    /// The old shard may have a block that the new one lacks.
    risks: bool,
}

impl Job<'_> {
    /// Returns the targets that now hold whole shards.
    pub(super) fn salvage(
        &self,
        segment: &Segment,
        targets: Vec<Target>,
        report: &Mutex<Report>,
    ) -> Vec<Target> {
        let wanted: ShardSet = targets.iter().map(|&(index, _)| index).collect();
        let mut salvages: Vec<Salvage> =
            targets.into_iter().map(|target| Salvage::new(segment, target)).collect();
        let (total, mut fetched) = (segment.layout().rows(), 0);
        for window in windows(0..total, WINDOW_ROWS) {
            let mut rows = Rows::new(&self.pool.io, segment, window.clone(), Class::Background);
            rows.load(wanted);
            let good = |rows: &Rows<'_>, salvage: &Salvage| {
                window.clone().filter(|&row| rows.block(salvage.target.0, row).is_some()).count()
            };
            let before: Vec<_> = salvages.iter().map(|salvage| good(&rows, salvage)).collect();
            rows.gather(
                wanted.iter().flat_map(|index| window.clone().map(move |row| (index, row))),
            );
            rows.authenticate();
            for (salvage, before) in salvages.iter_mut().zip(before) {
                salvage.gains |= good(&rows, salvage) > before;
                salvage.take(&rows, window.clone(), segment.missing() | rows.unsure);
            }
            fetched += rows.fetched_bytes;
        }

        let mut stored = Vec::new();
        for Salvage { target, upload, digest, whole, gains, risks, .. } in salvages {
            let proved = whole && digest == segment.digest(target.0);
            let in_place = segment.member(target.0) == target.1.id;
            if !proved {
                self.pool.catalog.set_unrecoverable(segment, true);
            }
            let mut outcome =
                Outcome { helper_bytes: std::mem::take(&mut fetched), ..Outcome::default() };
            if proved || (!whole && gains && !risks && in_place) {
                if !proved {
                    // From now on it is there, and a listing must not take it for sound.
                    self.pool.io.read_failed(
                        segment,
                        target.0,
                        member::Error::Damaged("some rows are beyond repair".into()),
                    );
                }
                match upload.and_then(|upload| upload.commit()) {
                    Ok(()) if proved => {
                        outcome.rebuilt_bytes = total * BLOCK as u64;
                        stored.push(target.clone());
                    }
                    Ok(()) => {}
                    Err(error) => self.store_failed(&target, error, report),
                }
            }
            report.lock().count(Strategy::Forward, &target.1.address, &outcome);
        }
        stored
    }
}

impl Salvage {
    fn new(segment: &Segment, target: Target) -> Self {
        let shard = segment.coding.shard(target.0);
        let io = target.1.io(Class::Background).ok_or(member::Error::Missing);
        let upload = io.and_then(|io| shard.create(&io));
        Self {
            target,
            shard,
            upload,
            digest: Digest::default(),
            whole: true,
            gains: false,
            risks: false,
        }
    }

    /// `unread` are the shards that may have more than they gave, if only for a moment.
    fn take(&mut self, rows: &Rows<'_>, window: std::ops::Range<u64>, unread: ShardSet) {
        let mut frames = vec![0; window.clone().count() * FRAME];
        for (row, frame) in window.zip(frames.chunks_mut(FRAME)) {
            let block = rows.block(self.target.0, row);
            frame[..BLOCK].copy_from_slice(block.unwrap_or(&[0; BLOCK]));
            self.shard.stamp(row, frame);
            if block.is_none() {
                frame[BLOCK] ^= 0xff;
                self.whole = false;
                self.risks |= unread.contains(self.target.0);
            }
        }
        self.digest.add(&frames);
        if let Err(error) = self.upload.as_mut().map_or(Ok(()), |upload| upload.write(&frames)) {
            self.upload = Err(error);
        }
    }
}
