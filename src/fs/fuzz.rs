//! The fuzz target for ACLs, and the files and calls of those that mount a whole volume.

use libc::{S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG};

use super::acl::{ACCESS, Acl, DEFAULT};
use super::{Allocation, Changes, Filesystem, Ino, NewNode, Rename, Result, SetXattr};
use crate::pool::Period;
use crate::system::fuzz::Target;

pub const TARGETS: &[Target] = &[Target {
    name: "acl",
    seeds: || vec![acl()],
    run: |input| {
        let mut acl = Acl::parse(input).ok()?;
        let mode = !acl.mode() & 0o777;
        acl.set_mode(mode);
        assert_eq!(acl.mode(), mode);
        Some(())
    },
}];

fn acl() -> Vec<u8> {
    let entries = [0x01, 0x02, 0x04, 0x10, 0x20].map(|tag| [tag, 0, 5, 0, 9, 0, 0, 0]);
    [&[2, 0, 0, 0], entries.as_flattened()].concat()
}

fn make(fs: &Filesystem, parent: Ino, name: &[u8], kind: u32) -> Result<Ino> {
    let target = if kind == S_IFLNK { &b"target"[..] } else { b"" };
    let new = NewNode { mode: kind | 0o644, target, ..NewNode::default() };
    Ok(fs.make(parent, Some(name), new)?.0)
}

/// Makes every kind of key, and leaves the last changes in the journal. A `packed` volume gets more
/// than one chunk of data, and snapshots.
pub fn populate(fs: &Filesystem, packed: bool) -> Result<()> {
    let length = if packed { 40_000 } else { 5000 };
    let bytes: Vec<_> = (0..length).map(|at| (at / 200) as u8).collect();
    let directory = make(fs, Ino::ROOT, b"directory", S_IFDIR)?;
    fs.set_xattr(directory, DEFAULT, &acl(), SetXattr::default())?;
    let file = make(fs, directory, b"file", S_IFREG)?;
    fs.write(file, 0, &bytes, false)?;
    fs.write(file, 100, &bytes[..100], false)?;
    fs.write(file, 1 << 30, &bytes[..100], false)?;
    fs.set_xattr(file, b"user.name", b"value", SetXattr::default())?;
    fs.link(file, Ino::ROOT, b"link")?;
    make(fs, directory, b"below", S_IFDIR)?;
    make(fs, directory, b"symlink", S_IFLNK)?;
    let orphan = make(fs, Ino::ROOT, b"orphan", S_IFREG)?;
    fs.write(orphan, 0, &bytes[..100], false)?;
    fs.unlink(Ino::ROOT, b"orphan")?;
    if packed {
        fs.take_snapshot(Some("first"), Some(Period::Daily))?;
        fs.write(file, 6000, &bytes[..30_000], false)?;
        fs.take_snapshot(Some("second"), None)?;
    }
    fs.store().checkpoint()?;

    let late = make(fs, Ino::ROOT, b"late", S_IFREG)?;
    fs.write(late, 0, &bytes[..50], false)?;
    fs.sync()?;
    make(fs, Ino::ROOT, b"fifo", S_IFIFO)?;
    fs.write(late, 20, &bytes[..50], false)?;
    fs.sync()
}

/// Makes each call that reads on each file, below `top`. Returns the files, and `None` if some
/// cannot be reached.
pub fn read_all(fs: &Filesystem, top: Ino) -> (Vec<Ino>, Option<()>) {
    let (mut files, mut reached) = (Vec::new(), Some(()));
    let Ok(()) = fs.walk::<std::convert::Infallible>(top, |_, found| {
        match found {
            Ok((ino, _)) => files.push(ino),
            Err(_) => reached = None,
        }
        Ok(())
    });
    for &ino in &files {
        fs.xattr_names(ino).iter().flatten().for_each(|name| drop(fs.xattr(ino, name)));
        let _ = fs.read_link(ino);
        let size = fs.attributes(ino).map_or(0, |inode| inode.size);
        for offset in [0, size.saturating_sub(50)] {
            let _ = fs.read(ino, offset, &mut [0; 6000]);
            let _ =
                (fs.seek_data(ino, offset), fs.seek_hole(ino, offset), fs.next_block(ino, offset));
        }
    }
    (files, reached)
}

/// Makes each call that changes something on each file. Most fail, since it is of another kind.
pub fn change_all(fs: &Filesystem, files: &[Ino]) {
    for &ino in files {
        let name = ino.0.to_string().into_bytes();
        let _ = (fs.write(ino, 1 << 20, &[1; 9], false), fs.write(ino, 90, &[1; 200], true));
        let _ = fs.allocate(ino, 4000, 100, Allocation::Zero, false, false);
        let _ = fs.set_xattr(ino, b"user.name", b"another", SetXattr::default());
        let _ = fs.set_attributes(ino, Changes { mode: Some(0o600), ..Changes::default() });
        let _ = fs.set_attributes(ino, Changes { size: Some(4500), ..Changes::default() });
        let _ = fs.remove_xattr(ino, ACCESS);
        let _ = fs.link(ino, Ino::ROOT, &name);
        let _ = make(fs, ino, b"new", S_IFDIR);
        let _ = fs.rename((ino, b"below"), (Ino::ROOT, b"new"), Rename::Replace, None);
        let _ = fs.remove_directory(ino, b"new");
        let _ = (fs.unlink(ino, b"symlink"), fs.unlink(ino, b"late"));
    }
    let _ = fs.unlink(Ino::ROOT, files.last().map_or(0, |ino| ino.0).to_string().as_bytes());
}
