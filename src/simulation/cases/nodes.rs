//! Each node of a small volume is destroyed in turn, beyond what its parity can bear.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::super::disk::Fault;
use super::super::model::Model;
use super::super::snapshots::Features;
use super::super::world::World;
use super::contents;
use crate::code::{BLOCK, Code};
use crate::fs::{Changes, Ino, Kind, NewNode, Result, SetXattr};
use crate::member::shard::frame_offset;
use crate::pool::{Depth, Format, Pool, Segment, SegmentClass};
use crate::store::{Key, Limits, Span, Txn};
use crate::volume::{Condition, Volume};

/// A volume that is not mounted, and can be put back as it was.
struct Specimen<'a> {
    world: World<'a>,
    objects: Vec<BTreeMap<OsString, Vec<u8>>>,
    model: Model,
    paths: BTreeMap<PathBuf, Ino>,
    nodes: Vec<Node>,
}

#[derive(Clone)]
struct Node {
    segment: Arc<Segment>,
    /// A position in its first copy, in a block that it shares with as little else as can be.
    position: usize,
    bytes: Range<usize>,
    keys: Vec<Vec<u8>>,
}

impl<'a> Specimen<'a> {
    fn new(
        format: Format,
        node_bytes: usize,
        files: usize,
        marks: &'a mut BTreeMap<&'static str, u64>,
    ) -> Self {
        Self::with(Features::default(), format, node_bytes, files, marks)
    }

    fn with(
        features: Features,
        format: Format,
        node_bytes: usize,
        files: usize,
        marks: &'a mut BTreeMap<&'static str, u64>,
    ) -> Self {
        let mut world = World::of(1, Some((Code::new(2, 1).unwrap(), format)), features, marks);
        world.options.limits = Limits { node_bytes, ..Limits::default() };
        world.reopen().unwrap();
        fill(&world, files);
        let (model, mut paths) = (Model::of(world.fs()).unwrap(), BTreeMap::new());
        let note = |path: &Path, found: Result<(Ino, _)>| {
            paths.insert(Path::new("/").join(path), found?.0);
            Result::Ok(())
        };
        world.fs().walk(Ino::ROOT, note).unwrap();
        let mut specimen = Self { world, objects: Vec::new(), model, paths, nodes: Vec::new() };
        specimen.preserve();
        specimen
    }

    /// Unmounts the volume. From now on it is put back as it is then.
    fn preserve(&mut self) {
        self.world.volume().close().unwrap();
        let fs = self.world.fs();
        let nodes = fs.store().nodes().into_iter().map(|(pointer, keys)| {
            let bytes = pointer.copies().next().unwrap();
            let segment = fs.pool().catalog.get(pointer.span.segment).unwrap();
            let bytes = segment.packing().blocks().coded(bytes);
            let position = bytes.start.next_multiple_of(BLOCK).min(bytes.end - 1);
            Node { segment, position, bytes, keys }
        });
        self.nodes = nodes.collect();
        self.world.stop();
        self.objects = self.world.disks.iter().map(|disk| disk.objects()).collect();
    }

    /// Puts the volume back, but for the node's block and the parity of its row.
    fn destroy(&mut self, node: &Node) {
        self.world.stop();
        let (code, (index, row)) =
            (node.segment.code(), node.segment.layout().locate(node.position));
        let doomed = code.indexes().filter(|&it| it == index || it.get() >= code.data());
        let doomed: Vec<_> = doomed.map(|it| node.segment.name(it).to_string()).collect();
        for (disk, objects) in self.world.disks.iter().zip(&self.objects) {
            disk.objects().into_keys().for_each(|name| disk.tamper(&name, None));
            for (name, mut bytes) in objects.clone() {
                if doomed.iter().any(|doomed| name.as_bytes().ends_with(doomed.as_bytes())) {
                    bytes[frame_offset(row) as usize] ^= 1;
                }
                disk.tamper(&name, Some(bytes));
            }
        }
    }

    fn mount(&mut self) -> Result<()> {
        self.world.stop();
        let opened = Pool::open(self.world.settings(), &self.world.addresses())?;
        Volume::open(opened, self.world.options).map(|volume| self.world.start(volume))
    }

    /// The inodes that are not as they were. It fails if one gives a wrong byte.
    fn differing(&self) -> BTreeSet<Ino> {
        let fs = self.world.fs();
        let is_same = |ino: Ino| -> Result<bool> {
            let (node, inode) = (&self.model.0[&ino], fs.attributes(ino)?);
            let (mut bytes, mut entries) = (vec![0; node.bytes.len() + 1], BTreeMap::new());
            match node.kind() {
                Kind::Directory => {
                    fs.list(ino, 2, |it| entries.insert(it.name, it.ino).is_none())?
                }
                Kind::Symlink => assert!(fs.read_link(ino)? == *node.bytes),
                _ => {
                    for (at, piece) in (0..).step_by(1000).zip(node.bytes.chunks(1000)) {
                        let read = fs.read(ino, at, &mut bytes[..piece.len()])?;
                        assert!(bytes[..read] == *piece, "{ino:?} gives wrong bytes");
                    }
                    assert_eq!(fs.read(ino, 0, &mut bytes)?, node.bytes.len());
                }
            }
            let is_found = |(name, ino): (&Vec<u8>, &Ino)| entries.get(name) == Some(ino);
            Ok(inode.mode == node.mode
                && node.entries.iter().all(is_found)
                && node
                    .entries
                    .iter()
                    .all(|it| fs.find(ino, it.0).is_ok_and(|found| found == Some(*it.1)))
                && node
                    .xattrs
                    .iter()
                    .all(|(name, value)| fs.xattr(ino, name).is_ok_and(|it| it == *value)))
        };
        self.model.0.keys().copied().filter(|&ino| !is_same(ino).unwrap_or(false)).collect()
    }

    /// Returns the inodes that the loss has cost.
    fn bear_the_loss(&mut self) -> BTreeSet<Ino> {
        self.world.put("new", 50_000).unwrap();
        let cost = self.differing();
        let listed = self.world.volume().scrub().unwrap().unrecoverable;
        self.mount().unwrap();
        assert_eq!(self.differing(), cost);
        assert!(super::has(self.world.volume(), "new").unwrap());
        assert_eq!(self.world.volume().status().state == Condition::Healthy, listed.is_empty());
        for (path, ino) in self.paths.iter().filter(|(_, ino)| cost.contains(ino)) {
            let is_named =
                |it: &String| path.starts_with(it) || it.ends_with(&format!("#{}", ino.0));
            assert!(listed.iter().any(is_named), "{path:?} is not among {listed:?}");
        }
        assert_eq!(cost.is_empty(), listed.is_empty(), "{listed:?}");
        self.delete_everything();
        cost
    }

    fn delete_everything(&mut self) {
        let (fs, mut found) = (self.world.fs(), Vec::new());
        let Ok(()) = fs.walk::<Infallible>(Ino::ROOT, |path, inode| {
            found.push((path.to_owned(), inode.unwrap()));
            Ok(())
        });
        let inodes: BTreeMap<_, _> = found.iter().map(|(path, (ino, _))| (&**path, *ino)).collect();
        for (path, (_, inode)) in found[1..].iter().rev() {
            let (parent, name) =
                (inodes[path.parent().unwrap()], path.file_name().unwrap().as_bytes());
            match inode.kind() {
                Kind::Directory => fs.remove_directory(parent, name).unwrap(),
                _ => fs.unlink(parent, name).unwrap(),
            }
        }
        self.world.clock.advance(std::time::Duration::from_secs(1));
        fs.set_attributes(Ino::ROOT, Changes { mode: Some(0o755), ..Default::default() }).unwrap();
        fs.forget_all();
        fs.finish_all().unwrap();
        assert!(self.world.volume().scrub().unwrap().unrecoverable.is_empty());
        self.world.checkpoint();
        assert_eq!(self.world.volume().status().state, Condition::Healthy);
        assert_eq!(fs.statistics().unwrap().inodes, 1);
        let left: Vec<_> = fs.pool().catalog.select(|it| it.class == SegmentClass::Data).collect();
        let keys: Vec<_> = fs.store().nodes().into_iter().flat_map(|it| it.1).collect();
        assert!(left.is_empty(), "{left:?} are kept for {keys:?}");
    }
}

fn fill(world: &World<'_>, files: usize) {
    let fs = world.fs();
    let make = |parent, name: &str, mode, target: &[u8]| {
        let new = NewNode { mode, target, ..NewNode::default() };
        fs.make(parent, Some(name.as_bytes()), new).unwrap().0
    };
    let mut directory = Ino::ROOT;
    for number in 0..files {
        let name = format!("a-file-with-the-number-{number}");
        if number % 40 == 0 {
            let parent = if number % 120 == 0 { Ino::ROOT } else { directory };
            directory = make(parent, &format!("directory-{number}"), libc::S_IFDIR | 0o755, b"");
        }
        let file = make(directory, &name, libc::S_IFREG | 0o644, b"");
        // In pieces that are not joined, and for some with a hole.
        let start = if number % 7 == 0 { 5000 } else { 0 };
        for piece in (0..4).rev() {
            fs.write(file, start + piece * 100, &contents(&name, 100), false).unwrap();
        }
        match number % 3 {
            0 => fs
                .set_xattr(file, b"user.note", &contents(&name, 200), SetXattr::default())
                .unwrap(),
            1 => drop(make(
                directory,
                &format!("link-{number}"),
                libc::S_IFLNK | 0o777,
                &contents(&name, 200),
            )),
            _ => fs.link(file, directory, format!("twin-{number}").as_bytes()).map(drop).unwrap(),
        }
        world.checkpoint();
    }
}

#[test]
fn a_lost_node_costs_only_what_it_alone_describes() {
    let mut marks = BTreeMap::new();
    // Most nodes then have a block to themselves.
    let mut specimen = Specimen::new(Format::Classes, 4 * BLOCK, 900, &mut marks);
    let (mut harmless, mut costly) = (BTreeSet::new(), BTreeSet::new());
    for node in specimen.nodes.clone() {
        specimen.destroy(&node);
        specimen.mount().unwrap();
        let cost = specimen.bear_the_loss();
        let block = node.position / BLOCK * BLOCK..(node.position / BLOCK + 1) * BLOCK;
        let is_hit = |it: &&Node| {
            it.segment.id() == node.segment.id()
                && it.bytes.start < block.end
                && block.start < it.bytes.end
        };
        let keys = specimen.nodes.iter().filter(is_hit).flat_map(|it| &it.keys);
        let unique = keys.filter(|key| b"isx".contains(&key[0]));
        let described: BTreeSet<_> =
            unique.map(|key| Ino(Key::split_number(&key[1..]).unwrap().0)).collect();
        let kinds: BTreeSet<_> = node.keys.iter().map(|key| key[0] as char).collect();
        assert!(cost.is_subset(&described), "{kinds:?} has cost {:?}", cost.difference(&described));
        if cost.is_empty() { &mut harmless } else { &mut costly }.extend(kinds);
    }
    assert!("OSUcenp".chars().all(|kind| harmless.contains(&kind)), "{harmless:?}");
    assert!("isx".chars().all(|kind| costly.contains(&kind)), "{costly:?}");
}

#[test]
fn many_nodes_lost_at_once_give_no_wrong_byte_and_can_be_deleted() {
    let mut marks = BTreeMap::new();
    // A block then holds many nodes, and branches have no twins.
    let mut specimen = Specimen::new(Format::First, 256, 100, &mut marks);
    let block = |node: &Node| (node.segment.id(), node.position / BLOCK);
    let (mut seen, mut borne, top) = (BTreeSet::new(), 0, specimen.nodes[0].segment.id());
    for node in specimen.nodes.clone().iter().filter(|node| seen.insert(block(node))) {
        specimen.destroy(node);
        let before = specimen.world.disks[0].objects();
        match specimen.mount() {
            Ok(()) => borne += usize::from(!specimen.bear_the_loss().is_empty()),
            // Without the top there is nothing to go on from, and nothing is given up.
            Err(_) => {
                assert!(specimen.world.disks[0].objects() == before && node.segment.id() == top)
            }
        }
    }
    assert!(borne > 5, "{borne}");
}

#[test]
fn nothing_is_given_up_while_a_member_that_may_have_it_is_away() {
    let mut marks = BTreeMap::new();
    let mut specimen = Specimen::new(Format::First, 2 * BLOCK, 300, &mut marks);
    for node in specimen.nodes.clone().into_iter().skip(1) {
        specimen.destroy(&node);
        // The parity is sound after all, and away.
        let parity = node.segment.code().indexes().last().unwrap();
        let disk = node.segment.member(parity).0 as usize - 1;
        for (name, bytes) in specimen.objects[disk].clone() {
            specimen.world.disks[disk].tamper(&name, Some(bytes));
        }
        specimen.world.disks[disk].set_fault(Some(Fault::Away));
        if specimen.mount().is_ok() {
            specimen.differing();
            drop((specimen.world.put("new", 1000), specimen.world.volume().scrub()));
        }
        specimen.world.end_faults();
        specimen.mount().unwrap();
        assert_eq!(specimen.differing(), BTreeSet::new());
    }
}

#[test]
fn members_that_are_being_replaced_are_not_given_up_for_being_away() {
    let mut marks = BTreeMap::new();
    let mut specimen = Specimen::new(Format::First, 256, 20, &mut marks);
    specimen.world.options.limits.cache_bytes = 0;
    specimen.mount().unwrap();
    let world = &specimen.world;
    world.replace(world.volume().pool(), &[(0, 3), (1, 4), (2, 5)]).unwrap();
    world.put("new", 1000).unwrap();
    world.checkpoint();
    world.unplug(&[0, 1, 2]);
    world.volume().pool().prober.probe(Depth::Full);
    assert!(!specimen.differing().is_empty());
    drop(world.volume().scrub());
    world.unplug(&[]);
    world.volume().pool().prober.probe(Depth::Full);
    assert_eq!(specimen.differing(), BTreeSet::new());
}

#[test]
fn bytes_that_were_lost_before_are_not_taken_for_part_of_an_extent_that_is_lost_now() {
    let mut marks = BTreeMap::new();
    let mut specimen = Specimen::new(Format::Classes, 2 * BLOCK, 300, &mut marks);
    specimen.mount().unwrap();
    let (fs, file) = (
        specimen.world.fs(),
        specimen.paths[Path::new("/directory-120/a-file-with-the-number-150")],
    );
    // The first half is lost, and its dead bytes follow those of the second.
    fs.write(file, 500, &[2; 500], false).unwrap();
    fs.write(file, 0, &[1; 500], false).unwrap();
    let key = Key::new(b'e').number(file.0).number(500);
    let lose = |txn: &mut Txn<'_>| {
        let span = txn.view().get(&key)?.unwrap();
        txn.unlink(&key, span);
        txn.link(&key, Span::lost(500));
        Result::Ok(())
    };
    fs.store().write(lose).unwrap();
    specimen.preserve();
    let leaf =
        specimen.nodes.iter().find(|node| node.keys.contains(&key.to_vec())).unwrap().clone();
    specimen.destroy(&leaf);
    specimen.mount().unwrap();
    assert!(specimen.world.fs().read(file, 0, &mut [0; 500]).is_err());
    assert_eq!(specimen.world.fs().store().salvages(), 1);
}

#[test]
fn a_snapshot_outlasts_the_loss_of_any_node_that_is_not_its_own() {
    let (mut marks, mut kinds) = (BTreeMap::new(), BTreeSet::new());
    let features = Features { encryption: true, compression: true, snapshots: true };
    let mut specimen = Specimen::with(features, Format::Classes, BLOCK, 120, &mut marks);
    specimen.mount().unwrap();
    let world = &specimen.world;
    world.put("compressible", 100_000).unwrap();
    let model = Model::of(world.fs()).unwrap();
    world.fs().take_snapshot(Some("kept"), None).unwrap();
    let boundary = world.fs().pool().catalog.next_id();
    for number in 0..60 {
        world.put(&format!("later-{number}"), 10).unwrap();
        world.fs().take_snapshot(Some(&format!("{number:0>200}")), None).unwrap();
    }
    // Their segments are then needed by nothing but the snapshots.
    world.fs().unlink(Ino::ROOT, b"compressible").unwrap();
    for &ino in model.0.keys() {
        drop(world.fs().set_attributes(ino, Changes { size: Some(0), ..Changes::default() }));
    }
    // Moving every shard has every record written again.
    world.volume().rearrange(true, |pool| world.replace(pool, &[(0, 3)])).unwrap();
    specimen.world.note_members();
    specimen.preserve();
    let is_own = |node: &Node| node.segment.id() < boundary;
    let is_kind = |node: &Node| node.keys.iter().any(|key| b"MSUV".contains(&key[0]));
    for node in specimen.nodes.clone().iter().filter(|it| !is_own(it) && is_kind(it)) {
        specimen.destroy(node);
        specimen.mount().unwrap();
        specimen.world.fs().store().recount().unwrap();
        specimen.world.checkpoint();
        specimen.mount().unwrap();
        let Ok(id) = specimen.world.fs().find_snapshot("kept") else { continue };
        assert!(Model::at(specimen.world.fs(), Ino::top_of(id)).unwrap() == model);
        kinds.extend(node.keys.iter().map(|key| key[0] as char));
    }
    assert!("MSUV".chars().all(|kind| kinds.contains(&kind)), "{kinds:?}");
}
