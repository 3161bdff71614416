//! Copies and compares owners, modes, times, ACLs and extended attributes.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use rustix::buffer::spare_capacity;
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::node::{Node, Stat, Time, cannot};

const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";

/// Under SELinux the policy labels every file of a FUSE mount, and refuses any other label.
const LABEL: &[u8] = b"security.selinux";

/// The kernel's limit for a value, and for the list of names.
const MOST_BYTES: usize = 1 << 16;

type Extended = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn copy_owner(from: &Stat, to: &Path) -> io::Result<()> {
    std::os::unix::fs::lchown(to, Some(from.owner.0), Some(from.owner.1))
        .map_err(cannot("keep its owner, which may take root"))
}

/// Comes after the owner and the contents, since a change to either clears setuid and capabilities.
/// `dropped` gets the names that no volume can hold.
pub fn copy_rest(from: &Node, to: &Path, dropped: impl Fn(&[u8])) -> io::Result<()> {
    let mut extended = Vec::from_iter(extended(from)?);
    // The ACL may take away the right to set the others.
    extended.sort_by_key(|(name, _)| name == ACCESS_ACL.as_bytes());
    for (name, value) in extended {
        match rustix::fs::lsetxattr(to, &name[..], &value, XattrFlags::empty()) {
            Err(Errno::NOTSUP) if !is_portable(&name) => dropped(&name),
            set => set.map_err(cannot(format_args!("keep {}", name.escape_ascii())))?,
        }
    }
    if from.stat.kind() != FileType::Symlink {
        set_mode(to, from.stat.mode)?;
    }
    set_times(to, from.stat.atime, from.stat.mtime)
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    rustix::fs::chmod(path, Mode::from_raw_mode(mode)).map_err(cannot("keep its mode"))
}

pub fn set_times(path: &Path, atime: Time, mtime: Time) -> io::Result<()> {
    let time = |(tv_sec, nanos): Time| Timespec { tv_sec, tv_nsec: nanos.into() };
    let times = Timestamps { last_access: time(atime), last_modification: time(mtime) };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)
        .map_err(cannot("keep its times"))
}

/// In all but their times.
pub fn are_equal(a: &Node, b: &Node) -> io::Result<bool> {
    let portable = |node| {
        extended(node).map(|all| Vec::from_iter(all.into_iter().filter(|it| is_portable(&it.0))))
    };
    // A symbolic link has a mode on some filesystems, but it means nothing and cannot be set.
    let mode = |stat: &Stat| stat.mode | if stat.kind() == FileType::Symlink { 0o7777 } else { 0 };
    Ok((mode(&a.stat), a.stat.owner) == (mode(&b.stat), b.stat.owner)
        && portable(a)? == portable(b)?)
}

/// The rest are settings of one kind of filesystem, such as `btrfs.compression`.
fn is_portable(name: &[u8]) -> bool {
    let prefixes = ["user.", "trusted.", "security.", ACCESS_ACL, DEFAULT_ACL];
    name != LABEL && prefixes.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

fn extended(node: &Node) -> io::Result<Extended> {
    let (path, mut names) = (node.path(), Vec::with_capacity(MOST_BYTES));
    match rustix::fs::llistxattr(&path, spare_capacity(&mut names)) {
        Err(Errno::NOTSUP) => return Ok(Extended::new()),
        listed => listed.map_err(cannot("list its attributes"))?,
    };
    let with_value = |name: &[u8]| {
        let mut value = Vec::with_capacity(MOST_BYTES);
        rustix::fs::lgetxattr(&path, name, spare_capacity(&mut value))
            .map_err(cannot(format_args!("read {}", name.escape_ascii())))?;
        value.shrink_to_fit();
        Ok((name.to_vec(), value))
    };
    names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(with_value).collect()
}
