//! Copies and compares the bytes of regular files, and leaves their holes as holes.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::node::{Node, Stat, cannot, changed};

const PIECE: u64 = 1 << 20;

/// What a copy will hold. The blocks do not tell, since the source may be compressed.
pub fn stored_bytes(node: &Node) -> io::Result<u64> {
    if !node.stat.is_file() || !may_have_holes(&node.stat) {
        return Ok(node.stat.size);
    }
    let (file, mut offset, mut bytes) = (node.read()?, 0, 0);
    while let Some(data) = next_data(&file, offset, node.stat.size)? {
        (offset, bytes) = (data.end, bytes + (data.end - data.start));
    }
    Ok(bytes)
}

pub fn copy(from: &File, to: &File, size: u64, advance: impl Fn(u64)) -> io::Result<()> {
    let (mut buffer, mut offset) = (vec![0; size.min(PIECE) as usize], 0);
    while let Some(data) = next_data(from, offset, size)? {
        for start in data.clone().step_by(PIECE as usize) {
            let piece = &mut buffer[..(data.end - start).min(PIECE) as usize];
            read(from, piece, start, "read it")?;
            to.write_all_at(piece, start).map_err(cannot("write its copy"))?;
            advance(piece.len() as u64);
        }
        offset = data.end;
    }
    if offset < size { to.set_len(size) } else { Ok(()) }
}

/// For two files of one size.
pub fn are_equal(source: &Node, other: &Node, tick: impl Fn()) -> io::Result<bool> {
    let (files, size) = ([source.read()?, other.read()?], source.stat.size);
    let mut buffers = [(); 2].map(|()| vec![0; size.min(PIECE) as usize]);
    let mut offset = 0;
    while offset < size {
        // Filesystems have reported data as holes. So that is believed only if the blocks agree.
        if may_have_holes(&source.stat) {
            let start =
                |file| Ok::<_, io::Error>(next_data(file, offset, size)?.map(|it| it.start));
            let starts = [start(&files[0])?, start(&files[1])?];
            let Some(start) = starts.into_iter().flatten().min() else { break };
            offset = start;
        }
        let length = (size - offset).min(PIECE);
        let [ours, theirs] = buffers.each_mut().map(|buffer| &mut buffer[..length as usize]);
        read(&files[0], ours, offset, "read it")?;
        read(&files[1], theirs, offset, "read the file that it is compared with")?;
        if ours != theirs {
            return Ok(false);
        }
        offset += length;
        tick();
    }
    Ok(true)
}

fn may_have_holes(stat: &Stat) -> bool {
    stat.allocated < stat.size
}

fn read(file: &File, buffer: &mut [u8], offset: u64, doing: &str) -> io::Result<()> {
    file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => changed(),
        _ => cannot(doing)(error),
    })
}

/// Never an empty range.
fn next_data(file: &File, offset: u64, size: u64) -> io::Result<Option<Range<u64>>> {
    if offset >= size {
        return Ok(None);
    }
    let start = match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => return Ok(None),
        // The filesystem does not know the call.
        Err(Errno::INVAL | Errno::NOTSUP) => return Ok(Some(offset..size)),
        start => start?.max(offset),
    };
    if start >= size {
        return Ok(None);
    }
    Ok(Some(start..rustix::fs::seek(file, SeekFrom::Hole(start))?.clamp(start + 1, size)))
}
