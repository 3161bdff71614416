//! Finds the far side of a lost node in a tree that is not salvaged, such as a snapshot's.

use super::cursor::Cursor;
use super::{Filesystem, Ino};

impl Filesystem {
    /// The first offset after this one at which the file's extents are known again, or else `size`.
    pub fn offset_past_gap(&self, ino: Ino, offset: u64, size: u64) -> u64 {
        past_gap(offset, size, |at| self.next_block(ino, at).is_ok())
    }

    /// Where a listing can go on that has failed `after` this offset.
    pub(super) fn listing_past_gap(&self, directory: Ino, after: u64) -> Option<u64> {
        let cursor = Cursor::at(after, self.attributes(directory).ok()?.directory?.last_position);
        let offset = |after| Cursor { after, ..cursor }.offset();
        let can_list =
            |at| offset(at).is_some_and(|it| self.list(directory, it, |_| false).is_ok());
        Some(past_gap(cursor.after, cursor.end, can_list))
            .filter(|&at| at < cursor.end)
            .and_then(offset)
    }
}

/// The first place after `bad` that can be read, or else `end`. Its steps double, so it ends soon
/// however wide the gap is, but may pass over a short stretch between two gaps.
fn past_gap(mut bad: u64, end: u64, can_read: impl Fn(u64) -> bool) -> u64 {
    let (mut good, mut step) = (end, 1u64);
    while good.saturating_sub(bad) > 1 {
        let at = bad + step.min((good - bad) / 2);
        if can_read(at) {
            good = at;
        } else {
            (bad, step) = (at, step.saturating_mul(2));
        }
    }
    good
}
