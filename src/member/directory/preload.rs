//! Reads a run of a file into the page cache at the disk's full speed, whatever its own readahead.
//!
//! The disk always has the next steps to go on with, but no more, so that a short call from someone
//! else waits for two steps and not for the run.

use std::io;
use std::ops::Range;

use crate::member::disk::DiskFile;
use crate::member::{READ_STEP, progress};

/// What the disk has been asked for and has not yet given.
const IN_FLIGHT: u64 = 3 * READ_STEP;

/// False if the filesystem cannot tell what is in memory, or keeps nothing there.
pub fn preload(
    file: &dyn DiskFile,
    range: Range<u64>,
    reached: &dyn Fn(u64) -> bool,
) -> io::Result<bool> {
    let (mut done, mut asked) = (range.start, range.start);
    while done < range.end {
        let ask = range.end.min(done.saturating_add(IN_FLIGHT));
        file.prefetch(asked, ask - asked)?;
        let is_first = done == range.start;
        (done, asked) = (range.end.min(done.saturating_add(READ_STEP)), ask);
        // A file that is too short is for the read itself to report.
        let exists = file.read(done - 1, &mut [0])? == 1;
        if is_first && exists && !file.read_cached(done - 1, &mut [0]) {
            return Ok(false);
        } else if !reached(done) {
            break;
        } else if done < range.end {
            progress::note();
        }
    }
    Ok(true)
}
