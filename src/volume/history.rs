//! What repairs and scrubs have done. The last of each is kept in the roots.

use serde::{Deserialize, Serialize};

use crate::pool::Pool;
use crate::repair::{Report, ScrubReport};

/// A root has no more paths or errors of a report, since it is written often.
const MOST_KEPT: usize = 10;
const LONGEST_KEPT: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    repair: Option<Report>,
    /// When that ended, in seconds since 1970.
    repaired_at: Option<u64>,
    scrub: Option<ScrubReport>,
    #[serde(skip)]
    pub totals: Totals,
}

/// The sums over all reports since the volume was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub rebuilt_bytes: u64,
    pub helper_bytes: u64,
    pub exchange_bytes: u64,
    pub damaged_shards: u64,
}

impl History {
    /// Nothing depends on it, so one that cannot be read is no history.
    pub fn of(pool: &Pool) -> Self {
        serde_json::from_str(&pool.roots.history()).unwrap_or_default()
    }

    pub fn repair(&self) -> (Option<Report>, Option<u64>) {
        (self.repair.clone(), self.repaired_at)
    }

    pub fn scrub(&self) -> Option<ScrubReport> {
        self.scrub.clone()
    }

    pub fn note_repair(&mut self, pool: &Pool, report: &Report) {
        self.totals.rebuilt_bytes += report.rebuilt_bytes;
        self.totals.helper_bytes += report.helper_bytes;
        self.totals.exchange_bytes += report.exchange_bytes;
        (self.repair, self.repaired_at) =
            (Some(report.clone()), Some(pool.clock().wall().as_secs()));
        // One that gets nowhere is tried again and again, and must not keep the disks awake.
        if report.rebuilt_shards > 0 {
            self.save(pool);
        }
    }

    pub fn note_scrub(&mut self, pool: &Pool, report: ScrubReport) {
        self.scrub = Some(report);
        self.save(pool);
    }

    fn save(&self, pool: &Pool) {
        let mut short = self.clone();
        let of_repair =
            short.repair.iter_mut().flat_map(|it| [&mut it.unrecoverable, &mut it.errors]);
        for list in of_repair.chain(short.scrub.iter_mut().map(|it| &mut it.unrecoverable)) {
            list.truncate(MOST_KEPT);
            list.iter_mut().for_each(|text| text.truncate(text.floor_char_boundary(LONGEST_KEPT)));
        }
        pool.roots.set_history(serde_json::to_string(&short).unwrap_or_default());
    }
}
