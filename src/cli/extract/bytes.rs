//! Copies those bytes of a file that can be read.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::fs::{Error, Filesystem, Ino};

const PIECE: usize = 1 << 20;

/// False if some cannot be read. Those it leaves as they are in `file`.
pub fn copy(fs: &Filesystem, ino: Ino, size: u64, file: &File) -> io::Result<bool> {
    let mut buffer = vec![0; size.min(PIECE as u64) as usize];
    let (mut hole, mut whole) = (0, true);
    file.set_len(size)?;
    'data: while hole < size {
        let mut start = match fs.seek_data(ino, hole) {
            Ok(data) => data,
            Err(Error::PastEnd) => break,
            // The reads below meet it again.
            Err(_) => hole,
        };
        hole = fs.seek_hole(ino, start).unwrap_or(size);
        while start < hole {
            let piece = &mut buffer[..(hole - start).min(PIECE as u64) as usize];
            let end = start + piece.len() as u64;
            if fs.read(ino, start, piece).is_ok() {
                file.write_all_at(piece, start)?;
                start = end;
            }
            // Each block of a segment stands or falls by itself.
            while start < end {
                let Ok(next) = fs.next_block(ino, start).map(|next| next.min(hole)) else {
                    (hole, whole) = (fs.offset_past_gap(ino, start, size), false);
                    continue 'data;
                };
                let block = &mut buffer[..(next.min(end) - start) as usize];
                if fs.read(ino, start, block).is_ok() {
                    file.write_all_at(block, start)?;
                    start = next.min(end);
                } else {
                    (start, whole) = (next, false);
                }
            }
        }
    }
    Ok(whole)
}
