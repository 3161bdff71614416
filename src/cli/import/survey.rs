//! Looks at every file before any is copied: how much each disk has, and which names share a file.

use std::io;

use serde::{Deserialize, Serialize};

use super::contents;
use super::names;
use super::node::{FileId, Node, cannot};
use super::report::Report;
use super::room::{Cost, Load};
use super::sorter::Sorter;
use super::sources::Name;
use super::tree::Tree;
use super::walk::{Step, Walk};

/// For the names of each disk's files that have several. More of them go to a file in the volume.
const LINK_MEMORY: usize = 8 << 20;

/// As many as the volume allows. The rest become another file.
const MOST_NAMES: usize = 65_000;

/// The metadata of one name, with its wider parity and the room to write it again.
const NAME_BYTES: u64 = 1024;

/// One file to import.
#[derive(Clone)]
pub struct Item {
    /// At least one.
    pub names: Vec<Name>,
    /// Without its holes.
    pub bytes: u64,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Link {
    id: FileId,
    name: Name,
    links: u32,
    bytes: u64,
    cost: Cost,
}

/// A file that has several names.
pub struct Linked {
    pub item: Item,
    /// If not, moving it frees nothing.
    pub has_all_names: bool,
    cost: Cost,
}

/// The sources on one filesystem, between which there may be hard links.
pub struct Share {
    pub sources: Vec<usize>,
    pub load: Load,
    links: Sorter<Link>,
}

#[derive(Default)]
pub struct Totals {
    pub files: u64,
    pub bytes: u64,
    /// Files that keep a name outside the sources.
    pub linked_outside: u64,
}

impl Item {
    pub fn name(&self) -> &Name {
        &self.names[0]
    }
}

impl Share {
    pub fn survey(
        own: Vec<usize>,
        (sources, volume): (&[Tree], &Tree),
        report: &Report,
        totals: &mut Totals,
    ) -> io::Result<Self> {
        let (mut load, mut links) = (Load::default(), Sorter::new(volume.top.clone(), LINK_MEMORY));
        for &source in &own {
            for (path, step) in Walk::all(&sources[source]) {
                let name = Name::new(source, path);
                let node = match report.attempt(&name, step)? {
                    Some(Step::File(node)) => node,
                    Some(Step::Enter) => {
                        load.first += NAME_BYTES;
                        continue;
                    }
                    Some(Step::Excluded(why)) => {
                        report.excluded(&name, why);
                        continue;
                    }
                    Some(Step::Leave(_)) | None => continue,
                };
                let measured = measure(&name, &node, sources, volume);
                let Some((bytes, cost)) = report.attempt(&name, measured)? else { continue };
                totals.files += 1;
                report.found(totals.files);
                if node.stat.links > 1 {
                    let heap_bytes = name.path().as_os_str().len();
                    let link = Link { id: node.stat.id, name, links: node.stat.links, bytes, cost };
                    links.push(link, heap_bytes).map_err(cannot("list the hard links"))?;
                } else {
                    totals.bytes = totals.bytes.saturating_add(bytes);
                    load.add(cost);
                }
            }
        }
        let mut share = Self { sources: own, load: Load::default(), links };
        for linked in share.linked() {
            let Linked { item, has_all_names, cost } = linked?;
            totals.bytes = totals.bytes.saturating_add(item.bytes);
            if has_all_names {
                load.add(cost);
            } else {
                load.last = load.last.saturating_add(cost.takes);
                totals.linked_outside += 1;
            }
        }
        share.load = load;
        Ok(share)
    }

    pub fn linked(&self) -> impl Iterator<Item = io::Result<Linked>> {
        let mut links = self.links.sorted().peekable();
        std::iter::from_fn(move || {
            let Link { id, name, links: all, bytes, mut cost } = match links.next()? {
                Ok(link) => link,
                Err(error) => return Some(Err(cannot("list the hard links")(error))),
            };
            let mut names = vec![name];
            while names.len() < MOST_NAMES
                && let Some(Ok(link)) = links.next_if(|it| it.as_ref().is_ok_and(|it| it.id == id))
            {
                names.push(link.name);
                // If the volume has the file under any name, the others only need linking.
                cost.takes = cost.takes.min(link.cost.takes);
            }
            if cost.takes > 0 {
                cost.takes = cost.takes.saturating_add((names.len() as u64 - 1) * NAME_BYTES);
            }
            let has_all_names = names.len() >= all as usize;
            Some(Ok(Linked { item: Item { names, bytes }, has_all_names, cost }))
        })
    }
}

/// A file is expected to need no room if its size and time match one that has its name first.
fn measure(name: &Name, node: &Node, sources: &[Tree], volume: &Tree) -> io::Result<(u64, Cost)> {
    let (bytes, stat) = (contents::stored_bytes(node)?, &node.stat);
    let other = match volume.find(name.path())? {
        None => names::first(&sources[..name.source], name.path())?,
        there => there,
    };
    let is_known = other.is_some_and(|it| (it.stat.size, it.stat.mtime) == (stat.size, stat.mtime));
    let takes = if is_known { 0 } else { bytes.saturating_add(NAME_BYTES) };
    Ok((bytes, Cost { takes, frees: stat.allocated }))
}
