//! Chooses what goes into each batch, so that every disk keeps room for shards.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::batch::Batch;
use super::contents;
use super::directories::Directories;
use super::disks::Disks;
use super::node::cannot;
use super::report::Report;
use super::room::Model;
use super::sources::Name;
use super::survey::{Item, Share};
use super::tree::Tree;
use super::walk::{Step, Walk};

const LEAST_BATCH: u64 = 1 << 20;
const MOST_BATCH: u64 = 1 << 30;
const MOST_NAMES: usize = 4096;

/// Once the files that wait for room have this many names, the volume is taken to be full.
const MOST_WAITING: usize = 1 << 16;

/// How long it waits for room that the daemon or a filesystem gives back in the background.
const PAUSE: Duration = Duration::from_millis(250);
const PAUSES: u32 = 20;

/// A file that has found no room.
struct Waiting {
    item: Item,
    /// The disk that would gain from it.
    disk: Option<usize>,
    /// What the volume had free then.
    free_bytes: u64,
}

struct Queue<'a> {
    /// The disk that gains room from these files.
    disk: Option<usize>,
    /// The directory whose filesystem is synced for that.
    source: &'a Tree,
    items: Box<dyn Iterator<Item = io::Result<Item>> + 'a>,
    /// One that the last batch had no room for.
    next: Option<Item>,
}

pub struct Order<'a> {
    pub directories: &'a Directories<'a>,
    pub disks: &'a Disks,
    pub moving: bool,
    pub may_remove: &'a dyn Fn() -> io::Result<()>,
}

impl<'a> Order<'a> {
    pub fn run(&self, shares: &'a [(Option<usize>, Share)]) -> io::Result<()> {
        let Directories { sources, report, .. } = *self.directories;
        let (mut queues, mut last) = (Vec::new(), Vec::new());
        for (disk, share) in shares {
            let linked = |all_names| {
                let wanted = share
                    .linked()
                    .filter(move |it| !it.as_ref().is_ok_and(|it| it.has_all_names != all_names));
                wanted.map(|linked| linked.map(|it| it.item))
            };
            let single = share.sources.iter().flat_map(|&at| single(at, &sources[at], report));
            let source = &sources[share.sources[0]];
            let items = Box::new(linked(true).chain(single));
            queues.push(Queue { disk: *disk, source, items, next: None });
            last.push(Queue { disk: None, source, items: Box::new(linked(false)), next: None });
        }
        let mut waiting = Vec::new();
        self.drain(queues, &mut waiting)?;
        let has_freed = shares.iter().any(|share| share.0.is_some());
        for _ in 0..PAUSES {
            if has_freed && !waiting.is_empty() {
                std::thread::sleep(PAUSE);
                // A write may also have failed for a reason that the free bytes do not show.
                waiting.iter_mut().for_each(|it| it.free_bytes = 0);
                self.drain(Vec::new(), &mut waiting)?;
            }
        }
        self.drain(last, &mut waiting)?;
        for Waiting { item, .. } in waiting {
            report.attempt::<()>(
                item.name(),
                Err(io::Error::other("the volume has no room for it")),
            )?;
        }
        Ok(())
    }

    fn drain(&self, mut queues: Vec<Queue<'a>>, waiting: &mut Vec<Waiting>) -> io::Result<()> {
        loop {
            let model = self.disks.model()?;
            queues.splice(0..0, self.recall(waiting, model.free_bytes));
            let fullest =
                |a: &usize, b: &usize| model.fullest_first(queues[*a].disk, queues[*b].disk);
            let Some(at) = (0..queues.len()).min_by(fullest) else { return Ok(()) };
            let (queue, mut batch) = (&mut queues[at], Batch::new(self.directories, self.moving));
            let has_more = self.fill(&mut batch, queue, &model, waiting)?;
            batch.finish(self.may_remove)?;
            if queue.disk.is_some() {
                // Most filesystems count blocks as free only once their removal is durable.
                rustix::fs::syncfs(queue.source.top.file()?)
                    .map_err(cannot(format_args!("sync {}", queue.source.path.display())))?;
            }
            if waiting.iter().map(|it| it.item.names.len()).sum::<usize>() >= MOST_WAITING {
                return Err(io::Error::new(ErrorKind::StorageFull, "the volume is full"));
            } else if !has_more {
                queues.remove(at);
            }
        }
    }

    /// The files that have room now. They must not wait for the end, when it may be gone again.
    fn recall(&self, waiting: &mut Vec<Waiting>, free_bytes: u64) -> Vec<Queue<'a>> {
        let fits = |it: &mut Waiting| it.item.bytes <= free_bytes && it.free_bytes < free_bytes;
        let mut disks: BTreeMap<Option<usize>, Vec<Item>> = BTreeMap::new();
        for Waiting { item, disk, .. } in waiting.extract_if(.., fits) {
            disks.entry(disk).or_default().push(item);
        }
        let queue = |(disk, items): (Option<usize>, Vec<Item>)| Queue {
            disk,
            source: &self.directories.sources[items[0].name().source],
            items: Box::new(items.into_iter().map(Ok)),
            next: None,
        };
        disks.into_iter().map(queue).collect()
    }

    /// Whether the queue may have more.
    fn fill(
        &self,
        batch: &mut Batch<'_>,
        queue: &mut Queue<'_>,
        model: &Model,
        waiting: &mut Vec<Waiting>,
    ) -> io::Result<bool> {
        // A batch takes from all disks and gives to one. So it is kept to half of what a disk has
        // free on average, which lets each have its turn before it is full.
        let share = if self.moving { model.free_bytes / (2 * model.data as u64) } else { u64::MAX };
        let (limit, mut written, mut seen, mut names) =
            (share.clamp(LEAST_BATCH, MOST_BATCH), 0, 0, 0);
        while seen < MOST_BATCH && names < MOST_NAMES {
            let Some(item) =
                queue.next.take().map(Ok).or_else(|| queue.items.next()).transpose()?
            else {
                return Ok(false);
            };
            if written > 0 && item.bytes > limit.saturating_sub(written) {
                queue.next = Some(item);
                break;
            }
            names += item.names.len();
            match batch.add(&item, model.free_bytes.saturating_sub(written)) {
                Ok(bytes) => (written, seen) = (written + bytes, seen.saturating_add(item.bytes)),
                Err(error) if error.kind() == ErrorKind::StorageFull => {
                    waiting.push(Waiting { item, disk: queue.disk, free_bytes: model.free_bytes })
                }
                failed => drop(self.directories.report.attempt(item.name(), failed)?),
            }
        }
        Ok(true)
    }
}

/// The files that have one name.
fn single<'a>(
    source: usize,
    tree: &'a Tree,
    report: &'a Report,
) -> impl Iterator<Item = io::Result<Item>> {
    Walk::all(tree).filter_map(move |(path, step)| {
        let name = Name::new(source, path);
        let bytes = match step {
            Ok(Step::File(node)) if node.stat.links <= 1 => contents::stored_bytes(&node),
            Ok(_) => return None,
            Err(error) => Err(error),
        };
        let bytes = report.attempt(&name, bytes).transpose()?;
        Some(bytes.map(|bytes| Item { names: vec![name], bytes }))
    })
}
