//! Visits every path, and finds those that cannot be read.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::extent::{self, Extent};
use super::snapshots::SNAPSHOTS;
use super::{Entry, Filesystem, Ino, Inode, Kind, Result};
use crate::member::SegmentId;
use crate::pool;

/// How many entries or extents are fetched at a time, so that writers are not kept waiting.
const BATCH: usize = 1024;

/// Beyond this many, a snapshot that shares a damaged segment is named as a whole.
const MOST_WALKS: usize = 32;

impl Filesystem {
    /// Calls `visit` with each path below `top`, and that itself as an empty path. A directory
    /// comes before its contents, and again, with the error, for each part that cannot be listed.
    pub fn walk<E>(
        &self,
        top: Ino,
        mut visit: impl FnMut(&Path, Result<(Ino, Inode)>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        visit(Path::new(""), self.attributes(top).map(|inode| (top, inode)))?;
        let mut todo = vec![(PathBuf::new(), top, 0)];
        let mut directories = HashSet::from([top]);
        let corrupt = |what| Err(pool::Error::corrupt(what).into());
        while let Some((path, directory, after)) = todo.pop() {
            let mut batch: Vec<Entry> = Vec::new();
            let listed = self.list(directory, after, |entry| {
                batch.push(entry);
                batch.len() < BATCH
            });
            let mut next = batch.last().map(|last| last.offset);
            if let Err(error) = listed {
                visit(&path, Err(error))?;
                next = self.listing_past_gap(directory, after);
            }
            let next = next.filter(|&next| next > after);
            todo.extend(next.map(|next| (path.clone(), directory, next)));
            for entry in batch.into_iter().filter(|entry| !entry.is_dot()) {
                if !super::directory::is_name(&entry.name) {
                    visit(&path, corrupt("an impossible name"))?;
                    continue;
                }
                let child = path.join(OsStr::from_bytes(&entry.name));
                if entry.kind == Kind::Directory && !directories.insert(entry.ino) {
                    visit(&child, corrupt("a directory with two names"))?;
                    continue;
                }
                visit(&child, self.attributes(entry.ino).map(|inode| (entry.ino, inode)))?;
                todo.extend((entry.kind == Kind::Directory).then_some((child, entry.ino, 0)));
            }
        }
        Ok(())
    }

    /// The first `most` paths, from the top of the volume, of which some part cannot be read.
    pub fn unrecoverable(&self, most: usize) -> Vec<PathBuf> {
        let (members, mut paths) = (self.pool().members(), BTreeSet::new());
        let doubtful = self.pool().catalog.select(|segment| members.is_unsound(segment));
        let doubtful: BTreeSet<_> = doubtful.map(|segment| segment.id()).collect();
        let damaged = self
            .review_damage()
            .inspect_err(|error| log::error!("cannot list all damage: {error}"));
        let damaged = damaged.unwrap_or_default();
        let snapshots = self.store.snapshots();
        let hurt =
            snapshots.iter().filter(|it| self.store.snapshot_uses(it, doubtful.iter().copied()));
        let hurt =
            hurt.map(|it| (Path::new("/").join(SNAPSHOTS).join(&it.name), Ino::top_of(it.id)));
        let live = (!doubtful.is_empty() || !damaged.is_empty()).then(|| ("/".into(), Ino::ROOT));
        let mut tops = live.into_iter().chain(hurt);
        let _cut_short = tops.by_ref().take(MOST_WALKS).try_for_each(|(above, top)| {
            self.walk(top, |path, found| {
                let is_marked = found.as_ref().is_ok_and(|(ino, _)| damaged.contains(ino));
                let read = found.and_then(|(ino, inode)| self.try_reading(ino, &inode, &doubtful));
                // Any other error is a file that was deleted meanwhile.
                if is_marked || matches!(read, Err(super::Error::Storage(_))) {
                    paths.insert(above.join(path));
                }
                if paths.len() < most { Ok(()) } else { Err(()) }
            })
        });
        if !paths.is_empty() {
            paths.extend(tops.take(most.saturating_sub(paths.len())).map(|(above, _)| above));
        }
        paths.into_iter().collect()
    }

    /// The first offset after this one whose byte lies in another block or chunk, and so may fare otherwise.
    pub fn next_block(&self, ino: Ino, offset: u64) -> Result<u64> {
        let next = self.read_at(ino, |view, ino| {
            extent::overlapping(view, ino, offset..u64::MAX).next().transpose()
        });
        Ok(match next? {
            None => u64::MAX,
            Some(extent) if extent.start > offset => extent.start,
            Some(extent) if extent.span.is_lost() => extent.end(),
            Some(extent) => {
                let position = extent.span.offset as usize + (offset - extent.start) as usize;
                let packing = self.pool().catalog.get(extent.span.segment).map(|it| it.packing());
                let end = packing.unwrap_or_default().unit_end(position);
                extent.end().min(offset + (end - position) as u64)
            }
        })
    }

    fn try_reading(&self, ino: Ino, inode: &Inode, doubtful: &BTreeSet<SegmentId>) -> Result<()> {
        self.xattr_names(ino)?;
        if inode.kind() == Kind::Symlink {
            return self.read_link(ino).map(drop);
        }
        let (mut offset, mut buffer) = (0, Vec::new());
        while offset < inode.size {
            let batch = self.read_at(ino, |view, ino| {
                extent::overlapping(view, ino, offset..inode.size)
                    .take(BATCH)
                    .collect::<Result<Vec<Extent>>>()
            })?;
            offset = batch.last().map_or(u64::MAX, |last| last.end());
            for extent in batch.iter().filter(|extent| doubtful.contains(&extent.span.segment)) {
                for start in (extent.start..extent.end()).step_by(1 << 20) {
                    buffer.resize((extent.end() - start).min(1 << 20) as usize, 0);
                    self.read(ino, start, &mut buffer)?;
                }
            }
        }
        Ok(())
    }
}
