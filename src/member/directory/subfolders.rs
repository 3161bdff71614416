//! Shards are spread over subfolders by segment, so that no directory grows with the volume and a
//! listing can go page by page. The first segments stay in the folder itself, and so does whatever
//! was written without subfolders.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::member::disk::Disk;
use crate::member::name::number;
use crate::member::{Name, PAGE_NAMES, Page, SegmentId};

/// The segments that share a subfolder.
const SEGMENTS: u64 = if cfg!(test) { 32 } else { 4096 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subfolder(u64);

impl Subfolder {
    pub fn of(name: Name) -> Option<Self> {
        Some(Self(name.segment()?.0 / SEGMENTS)).filter(|it| it.0 > 0)
    }

    pub fn name(self) -> String {
        format!("{:07x}", self.0)
    }

    fn parse(name: &str) -> Option<Self> {
        number(name, 16, 7).filter(|it| (1..=u64::MAX / SEGMENTS).contains(it)).map(Self)
    }

    fn first(self) -> SegmentId {
        SegmentId(self.0 * SEGMENTS)
    }
}

/// A page, and each subfolder that it has looked into, with whether that was empty.
pub fn list(
    disk: &dyn Disk,
    folder: &Path,
    from: SegmentId,
) -> io::Result<(Page, Vec<(Subfolder, bool)>)> {
    let entries = disk.entries(folder)?;
    let top = || entries.iter().filter_map(|entry| entry.to_str());
    let mut subfolders: Vec<_> = top().filter_map(Subfolder::parse).collect();
    subfolders.retain(|it| it.0 >= from.0 / SEGMENTS);
    subfolders.sort();

    let (mut page, mut seen) = (Page::default(), Vec::new());
    for subfolder in subfolders {
        // Each page reads the folder itself again, which must not be most of its cost.
        if page.names.len() >= PAGE_NAMES.max(entries.len()) {
            page.next = Some(subfolder.first());
            break;
        }
        let below = match disk.entries(&folder.join(subfolder.name())) {
            // It is the subfolder that has gone, only if the folder is there and lacks it.
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound)
                    && !disk.entries(folder)?.contains(&subfolder.name().into()) =>
            {
                continue;
            }
            below => below?,
        };
        seen.push((subfolder, below.is_empty()));
        let names = below.iter().filter_map(|entry| Name::parse(entry.to_str()?));
        page.names.extend(names.filter(|&name| Subfolder::of(name) == Some(subfolder)));
    }
    page.names.extend(top().filter_map(Name::parse));
    page.names.retain(|name| match name.segment() {
        Some(id) => id >= from && page.next.is_none_or(|next| id < next),
        None => from == SegmentId::default(),
    });
    Ok((page, seen))
}
