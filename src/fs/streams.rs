//! Finds the readers that go through a file in order, and says how far to read ahead of each.
//!
//! Open files have no state, so a stream is known by its inode and by where it has got to.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Ino;
use crate::pool::Readahead;

/// The streams, and the single reads that could start one.
const MOST: usize = 192;

/// Two or more reads in a row make a stream once they have this much.
const LEAST: u64 = if cfg!(test) { 8 << 10 } else { 256 << 10 };

/// How far ahead of a stream is read, at least and at most.
const WINDOW: (u64, u64) = (4 * LEAST, 128 << 20);

/// The window is this many times what has been read, but no more than lasts for a few seconds.
const RAMP: u64 = 4;
const LASTS: Duration = Duration::from_secs(4);

/// Reads may overtake each other by this much.
const SLACK: u64 = 2 << 20;

/// A file in many pieces is read ahead by at most this many.
const MOST_FETCHES: usize = 256;

const EXPIRE_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Streams(Mutex<Vec<Entry>>);

struct Entry {
    ino: Ino,
    /// From the first read to the end of the furthest.
    span: Range<u64>,
    read: u64,
    started_at: Duration,
    used_at: Duration,
    /// `None` until it is a stream.
    ahead: Option<Arc<Mutex<Ahead>>>,
}

/// A stream, as of one of its reads.
pub struct Stream {
    pub ahead: Arc<Mutex<Ahead>>,
    /// How far ahead it deserves to be read, if memory allows.
    window: u64,
    /// All streams, which share that memory.
    count: u64,
}

/// What is being read ahead of one stream.
#[derive(Default)]
pub struct Ahead {
    /// The offset in the file up to which it has been asked for.
    pub end: u64,
    /// Each with the part of the file that it is for, in order.
    fetches: VecDeque<(Range<u64>, Vec<Arc<Readahead>>)>,
}

impl Streams {
    /// The stream that this read is part of, if any. One that reaches the file's `size` ends.
    pub fn note(&self, ino: Ino, read: &Range<u64>, size: u64, now: Duration) -> Option<Stream> {
        let (mut entries, length) = (self.0.lock(), read.end - read.start);
        let near = entries.iter().enumerate().filter(|(_, it)| it.ino == ino && it.is_near(read));
        let Some((at, _)) = near.max_by_key(|(_, entry)| entry.read) else {
            if read.end < size {
                let (span, ahead) = (read.clone(), None);
                let new = Entry { ino, span, read: length, started_at: now, used_at: now, ahead };
                insert(&mut entries, new);
            }
            return None;
        };
        let entry = &mut entries[at];
        (entry.span.end, entry.used_at) = (entry.span.end.max(read.end), now);
        // Reads of the same place again and again are no stream.
        entry.read = (entry.read + length).min(entry.span.end - entry.span.start);
        let ahead = (entry.read >= LEAST).then(|| entry.ahead.get_or_insert_default().clone());
        let window = entry.window(now);
        let count = entries.iter().filter(|entry| entry.ahead.is_some()).count() as u64;
        if read.end >= size {
            entries.swap_remove(at);
        }
        ahead.map(|ahead| Stream { ahead, window, count })
    }

    /// Frees what was read ahead for readers that have stopped.
    pub fn expire(&self, now: Duration) {
        self.0.lock().retain(|entry| now < entry.used_at + EXPIRE_AFTER);
    }
}

/// Random reads push out each other, and no stream.
fn insert(entries: &mut Vec<Entry>, new: Entry) {
    let is_crowded = entries.len() >= MOST;
    match entries
        .iter_mut()
        .filter(|_| is_crowded)
        .min_by_key(|it| (it.ahead.is_some(), it.used_at))
    {
        Some(oldest) => *oldest = new,
        None => entries.push(new),
    }
}

impl Entry {
    fn is_near(&self, read: &Range<u64>) -> bool {
        read.start.abs_diff(self.span.end) <= SLACK.min(self.read / 2)
    }

    fn window(&self, now: Duration) -> u64 {
        // Far into a file, a large random read looks like the start of a stream.
        let is_proven = self.span.start == 0 || self.read > 2 * WINDOW.0;
        let age = now.saturating_sub(self.started_at).max(LASTS / RAMP as u32);
        let window = self.read as f64 * LASTS.as_secs_f64() / age.as_secs_f64();
        if is_proven { (window as u64).clamp(WINDOW.0, WINDOW.1) } else { WINDOW.0 }
    }
}

impl Stream {
    /// The next part of the file to fetch for a reader at `read`, if one is due. All streams together
    /// have `memory`. The parts are a quarter of the window, so that the members always have the next.
    pub fn next(&self, ahead: &Ahead, read: &Range<u64>, memory: u64) -> Option<Range<u64>> {
        // A fifth part may still be in use behind the reader.
        let window = self.window.min(memory / self.count * 3 / 4).max(WINDOW.0);
        let (start, part) = (ahead.end.max(read.start), (window / 4).max(WINDOW.0));
        let is_due = start + part <= read.end + window || start < read.end + WINDOW.0 / 2;
        (is_due && ahead.all().count() < MOST_FETCHES).then_some(start..start + part)
    }
}

impl Ahead {
    pub fn push(&mut self, part: Range<u64>, fetches: Vec<Arc<Readahead>>) {
        self.end = part.end;
        self.fetches.push_back((part, fetches));
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Readahead>> {
        self.fetches.iter().flat_map(|(_, fetches)| fetches)
    }

    /// What may have the bytes of `read`. It lets go of what lies well behind.
    pub fn covering(&mut self, read: &Range<u64>) -> Vec<Arc<Readahead>> {
        let is_behind =
            |part: &Range<u64>| part.end + SLACK.min(part.end - part.start) / 4 <= read.start;
        while self.fetches.pop_front_if(|(part, _)| is_behind(part)).is_some() {}
        let near =
            self.fetches.iter().filter(|(part, _)| part.start < read.end && read.start < part.end);
        near.flat_map(|(_, fetches)| fetches.iter().cloned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 1 << 40;

    #[test]
    fn random_reads_are_no_stream_and_push_none_out() {
        let (streams, mut random) = (Streams::default(), fastrand::Rng::with_seed(1));
        let read = |start: u64, length| {
            streams.note(Ino(2), &(start..start + length), SIZE, Duration::ZERO)
        };
        assert!(read(0, LEAST).is_none() && read(LEAST, LEAST).is_some());
        for length in [LEAST / 4, 4 * LEAST] {
            assert!((0..1000).all(|_| read(random.u64(1 << 30..SIZE / 2), length).is_none()));
        }
        assert!(read(2 * LEAST, LEAST).is_some());
        streams.expire(EXPIRE_AFTER);
        assert!(read(3 * LEAST, LEAST).is_none());
    }

    #[test]
    fn a_slow_reader_gets_a_small_window() {
        let window = |pause: Duration| {
            let streams = Streams::default();
            let read = |at: u64| {
                streams.note(Ino(2), &(at << 20..(at + 1) << 20), SIZE, pause * at as u32)
            };
            (0..=100).filter_map(read).last().unwrap().window >> 20
        };
        assert_eq!(window(Duration::from_millis(1)), WINDOW.1 >> 20);
        assert_eq!(window(Duration::from_secs(1)), LASTS.as_secs());
    }
}
