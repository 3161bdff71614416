//! Sorts more records than memory holds. Sorted runs go to a nameless file, and are merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{Mode, OFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::node::Directory;

pub struct Sorter<T> {
    /// Where the file goes.
    directory: Directory,
    most_bytes: usize,
    recent: Vec<T>,
    recent_bytes: usize,
    file: Option<File>,
    runs: Vec<Range<u64>>,
}

type Run<'a, T> = Box<dyn Iterator<Item = io::Result<T>> + 'a>;

/// A part of a file that others read too.
struct Part<'a>(&'a File, Range<u64>);

impl<T: Clone + Ord + Serialize + DeserializeOwned> Sorter<T> {
    pub fn new(directory: Directory, most_bytes: usize) -> Self {
        let (recent, runs) = (Vec::new(), Vec::new());
        Self { directory, most_bytes, recent, recent_bytes: 0, file: None, runs }
    }

    /// The record owns about `heap_bytes` more.
    pub fn push(&mut self, record: T, heap_bytes: usize) -> io::Result<()> {
        self.recent.push(record);
        self.recent_bytes += size_of::<T>() + heap_bytes;
        if self.recent_bytes >= self.most_bytes { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        self.recent.sort_unstable();
        let mut bytes = Vec::new();
        for record in self.recent.drain(..) {
            let encoded = postcard::to_stdvec(&record).map_err(io::Error::other)?;
            bytes.extend((encoded.len() as u32).to_le_bytes());
            bytes.extend(encoded);
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
                none.insert(rustix::fs::openat(&self.directory, ".", flags, Mode::RUSR)?.into())
            }
        };
        file.write_all(&bytes)?;
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + bytes.len() as u64);
        self.recent_bytes = 0;
        Ok(())
    }

    /// All records so far, the least first. It ends at the first error.
    pub fn sorted(&self) -> impl Iterator<Item = io::Result<T>> {
        let mut recent: Vec<&T> = self.recent.iter().collect();
        recent.sort_unstable();
        let mut runs: Vec<Run<'_, T>> = vec![Box::new(recent.into_iter().cloned().map(Ok))];
        if let Some(file) = &self.file {
            for range in &self.runs {
                let mut reader = BufReader::new(Part(file, range.clone()));
                runs.push(Box::new(std::iter::from_fn(move || decode(&mut reader).transpose())));
            }
        }
        let (mut heads, mut due) = (BinaryHeap::new(), Vec::from_iter(0..runs.len()));
        std::iter::from_fn(move || {
            while let Some(run) = due.pop() {
                match runs[run].next().transpose() {
                    Ok(record) => heads.extend(record.map(|record| Reverse((record, run)))),
                    Err(error) => {
                        (heads, due) = Default::default();
                        return Some(Err(error));
                    }
                }
            }
            let Reverse((record, run)) = heads.pop()?;
            due.push(run);
            Some(Ok(record))
        })
    }
}

fn decode<T: DeserializeOwned>(reader: &mut impl BufRead) -> io::Result<Option<T>> {
    if reader.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let (mut length, mut bytes) = ([0; 4], Vec::new());
    reader.read_exact(&mut length)?;
    reader.take(u32::from_le_bytes(length).into()).read_to_end(&mut bytes)?;
    postcard::from_bytes(&bytes).map_err(io::Error::other).map(Some)
}

impl Read for Part<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, range) = self;
        let length = (range.end - range.start).min(buffer.len() as u64);
        file.read_exact_at(&mut buffer[..length as usize], range.start)?;
        range.start += length;
        Ok(length as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_back_in_order_from_many_runs_and_more_than_once() {
        let scratch = tempfile::tempdir().unwrap();
        let directory = Directory::open(scratch.path(), OFlags::empty()).unwrap();
        let (mut sorter, mut random) =
            (Sorter::new(directory, 20_000), fastrand::Rng::with_seed(1));
        let mut all: Vec<_> =
            (0..3000).map(|_| (random.u8(..), vec![0xff_u8; random.usize(..100)])).collect();
        all.iter().for_each(|record| sorter.push(record.clone(), record.1.len()).unwrap());
        assert!(sorter.runs.len() > 5 && !sorter.recent.is_empty());
        all.sort();
        for _ in 0..2 {
            assert_eq!(sorter.sorted().map(Result::unwrap).collect::<Vec<_>>(), all);
        }
    }
}
