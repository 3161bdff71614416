//! The table in which libmount keeps what the kernel's table does not.
//!
//! Given an absolute path that is not in it, umount(8) takes the type from `statfs`. That says only
//! `fuse`, so no helper is run and nothing waits for the daemon. Any line for the path makes it read
//! the full type from the kernel's table instead.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::mounts::{self, Mount};
use super::wait;

const DIRECTORY: &str = "/run/mount";

/// Gives the mount a line. Its source is the mount's type: under the true source, mount(8) would
/// take it for its own line, and not record options such as `_netdev`.
pub fn add(mount: &Mount) -> io::Result<()> {
    edit(|lines| {
        if !lines.iter().any(|line| describes(line, &mount.kind, &mount.point)) {
            let (source, target) = (mount.kind.as_bytes(), mount.point.as_os_str().as_bytes());
            let (source, target) = (mounts::escape(source), mounts::escape(target));
            lines.push([b"SRC=", &source[..], b" TARGET=", &target[..], b" ROOT=/"].concat());
        }
        Ok(())
    })
}

/// Removes that line and the one of mount(8), unless a mount of the same type is there now.
pub fn remove(mount: &Mount) -> io::Result<()> {
    edit(|lines| {
        if !mounts::list()?.iter().any(|now| now.point == mount.point && now.kind == mount.kind) {
            let sources = [&mount.kind, &mount.source];
            lines.retain(|line| !sources.iter().any(|name| describes(line, name, &mount.point)));
        }
        Ok(())
    })
}

pub(super) fn describes(line: &[u8], source: &str, target: &Path) -> bool {
    let has = |name: &[u8], value: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ');
        fields.any(|field| field.strip_prefix(name).is_some_and(|it| mounts::unescape(it) == value))
    };
    has(b"SRC=", source.as_bytes()) && has(b"TARGET=", target.as_os_str().as_bytes())
}

/// As libmount does it: under its lock, and by a rename.
fn edit(change: impl FnOnce(&mut Vec<Vec<u8>>) -> io::Result<()>) -> io::Result<()> {
    // Only root can write it, and for other users umount(8) always reads the kernel's table.
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let directory = Path::new(DIRECTORY);
    DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
    let lock =
        File::options().append(true).create(true).mode(0o644).open(directory.join("utab.lock"))?;
    let _lock = wait::for_lock(lock)?;
    let (table, draft) = (directory.join("utab"), directory.join("utab.mendfs"));
    let old = match fs::read(&table) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let lines = old.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let mut lines: Vec<_> = lines.map(Vec::from).collect();
    change(&mut lines)?;
    let new: Vec<u8> = lines.iter().flat_map(|line| line.iter().chain(b"\n")).copied().collect();
    if new == old {
        return Ok(());
    }
    fs::write(&draft, new)?;
    fs::set_permissions(&draft, Permissions::from_mode(0o644))?;
    fs::rename(draft, table)
}
