//! What cannot be seen or staged through a mount: forged metadata, and the number of extents.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::contents::{MOST_EXTENTS, WINDOW};
use super::{Error, Filesystem, Ino, Kind, NewNode, Rename, directory, extent};
use crate::code::Code;
use crate::member::queue::{Dispatcher, Queue};
use crate::member::{Access, Address, Directory};
use crate::pool::{Blueprint, Evidence, Keyring, Pool, Scheme, Settings};
use crate::store::{Limits, Store};
use crate::system::clock::SystemClock;

fn filesystem() -> (TempDir, Filesystem) {
    let place = TempDir::new().unwrap();
    let members = ["1", "2"].map(|name| Address::Directory(place.path().join(name).into()));
    let dispatcher = Dispatcher::new(Arc::new(SystemClock::default()), Duration::from_hours(1));
    let settings = Settings {
        dispatcher: dispatcher.clone(),
        connect: Arc::new(move |address| {
            Ok(Queue::new(
                Arc::new(Directory::new(address.to_string().as_ref())),
                dispatcher.clone(),
            ))
        }),
        keyring: Keyring::new(Arc::new(|_| unreachable!())).into(),
        pass_locked: false,
        seed: 1,
        holder: "a test".into(),
        access: Access::Write,
        accept_rollback: false,
        parallel: false,
        evidence: Evidence::Checksums,
        notes: None,
    };
    let scheme = Scheme { segment_bytes: Some(1 << 20), ..Scheme::default() };
    let (code, members) = (Code::new(1, 1).unwrap(), members.into());
    let pool = Pool::create(
        settings,
        &Blueprint { code, scheme, members, fast: Vec::new(), properties: Vec::new() },
    )
    .unwrap();
    (
        place,
        Filesystem::create(Store::create(pool, Limits::default(), super::SCHEMA), 0, 0).unwrap(),
    )
}

impl Filesystem {
    pub fn count_extents(&self, file: Ino) -> usize {
        self.store.read(|view| extent::overlapping(view, file, 0..u64::MAX).count())
    }
}

fn make(fs: &Filesystem, parent: Ino, name: &[u8], mode: u32) -> Ino {
    fs.make(parent, Some(name), NewNode { mode, ..NewNode::default() }).unwrap().0
}

#[test]
fn a_walk_reports_a_directory_inside_itself_and_ends() {
    let (_place, fs) = filesystem();
    let outer = make(&fs, Ino::ROOT, b"outer", libc::S_IFDIR);
    let target = Some((outer, Kind::Directory));
    fs.store.write(|txn| directory::bind(txn, outer, b"again", target, fs.now())).unwrap();

    let mut visits = Vec::new();
    let Ok(()) = fs.walk::<Infallible>(Ino::ROOT, |path, found| {
        visits.push((path.to_owned(), found.is_ok()));
        assert!(visits.len() < 10);
        Ok(())
    });
    let expected = [("", true), ("outer", true), ("outer/again", false)];
    assert_eq!(visits, expected.map(|(path, readable)| (PathBuf::from(path), readable)));
}

#[test]
fn a_rename_below_a_directory_that_is_its_own_parent_fails() {
    let (_place, fs) = filesystem();
    let looped = make(&fs, Ino::ROOT, b"looped", libc::S_IFDIR);
    make(&fs, Ino::ROOT, b"moved", libc::S_IFDIR);
    fs.update(looped, |_, inode| {
        inode.directory.as_mut().unwrap().parent = looped;
        Ok(())
    })
    .unwrap();

    let renamed = fs.rename((Ino::ROOT, b"moved"), (looped, b"moved"), Rename::Replace, None);
    assert_eq!(renamed.map_err(|error| error.errno()), Err(libc::EIO));
    assert!(matches!(fs.lookup(looped, b"moved"), Err(Error::NotFound)));
}

#[test]
fn a_file_has_as_many_names_as_on_ext4() {
    let (_place, fs) = filesystem();
    let file = make(&fs, Ino::ROOT, b"file", libc::S_IFREG);
    fs.update(file, |_, inode| {
        inode.links = 64_999;
        Ok(())
    })
    .unwrap();

    assert_eq!(fs.link(file, Ino::ROOT, b"last").unwrap().links, 65_000);
    assert!(matches!(fs.link(file, Ino::ROOT, b"more"), Err(Error::TooManyLinks)));
}

#[test]
fn tiny_writes_leave_a_bounded_number_of_extents() {
    let (_place, fs) = filesystem();
    let file = make(&fs, Ino::ROOT, b"file", libc::S_IFREG);
    let (mut model, mut random) = (vec![0; 4 * WINDOW as usize], fastrand::Rng::with_seed(1));
    fs.write(file, 0, &model, false).unwrap();
    for _ in 0..5000 {
        let offset = random.usize(..model.len() - 20);
        random.fill(&mut model[offset..][..20]);
        fs.write(file, offset as u64, &model[offset..][..20], false).unwrap();
    }

    let extents = fs.count_extents(file);
    assert!(extents <= 4 * MOST_EXTENTS, "{extents} extents");
    let mut bytes = vec![0; model.len()];
    assert_eq!(fs.read(file, 0, &mut bytes).unwrap(), model.len());
    assert!(bytes == model);
}

#[test]
fn bytes_that_change_while_they_are_moved_keep_the_change() {
    let (_place, fs) = filesystem();
    let (file, mut model) = (make(&fs, Ino::ROOT, b"file", libc::S_IFREG), vec![1; 9000]);
    fs.write(file, 0, &model, false).unwrap();
    let seen = fs.store.read(|view| extent::overlapping(view, file, 0..9000).next());
    // The new bytes are in the same segment as the old.
    model[3000..4000].fill(2);
    fs.write(file, 3000, &model[3000..4000], false).unwrap();
    fs.relocate(&[(file, seen.unwrap().unwrap())]).unwrap();

    let extents: Vec<_> =
        fs.store.read(|view| extent::overlapping(view, file, 0..9000).flatten().collect());
    assert!(extents[0].span.segment > extents[1].span.segment);
    let mut bytes = vec![0; model.len()];
    fs.read(file, 0, &mut bytes).unwrap();
    assert!(bytes == model);
}
