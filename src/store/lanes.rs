//! Decides which files get an open segment of their own: large ones that grow fast, side by side.
//!
//! The journal holds the bytes of one open segment only, so every commit seals the others. That is
//! why a slow file shares, however large it is.

use std::collections::BTreeMap;

/// A file is large from this part of a segment on...
const LARGE: usize = 16;

/// ...and fast while it has lately written this part. Each commit halves what counts as lately.
const FAST: usize = 64;

/// Who appends to the log.
#[derive(Clone, Copy)]
pub struct Author {
    pub file: u64,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    #[default]
    Shared,
    Own(u64),
}

#[derive(Default)]
pub struct Lanes {
    large: BTreeMap<u64, Growth>,
    last: Option<u64>,
}

#[derive(Default)]
struct Growth {
    lately: usize,
    /// Another file has written between two of its writes.
    interrupted: bool,
}

impl Lanes {
    pub fn choose(&mut self, author: Author, bytes: usize, segment_bytes: usize) -> Lane {
        let follows_another = self.last.replace(author.file) != Some(author.file);
        if author.size < (segment_bytes / LARGE) as u64 {
            return Lane::Shared;
        }
        let growth = self.large.entry(author.file).or_default();
        growth.interrupted |= follows_another && growth.lately > 0;
        growth.lately = segment_bytes.min(growth.lately + bytes);
        let deserves_one = growth.interrupted && growth.lately >= segment_bytes / FAST;
        if deserves_one { Lane::Own(author.file) } else { Lane::Shared }
    }

    pub fn are_in_use(&self) -> bool {
        self.large.values().any(|growth| growth.interrupted)
    }

    pub fn note_commit(&mut self, segment_bytes: usize) {
        self.large.retain(|_, growth| {
            growth.lately /= 2;
            growth.lately >= segment_bytes / FAST / 8
        });
    }
}
