//! A mendfs mount in the kernel's table, and the way to its daemon.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;

use super::control::{self, Client, Request};
use super::failure::{Failure, Result};
use crate::member::Address;
use crate::system::mounts::{self, Mount};
use crate::system::{Process, utab};
use crate::volume::Status;

const KIND: &str = "fuse.mendfs";

#[derive(Clone)]
pub struct Mounted(Mount);

impl Mounted {
    pub fn at(path: &Path) -> Result<Option<Self>> {
        let table = table()?;
        let top = |point: &Path| table.iter().rfind(|mount| mount.point == point).cloned();
        // To resolve the last name may mean to ask the daemon, which may hang.
        let as_named = || {
            top(&mounts::resolve(&Path::new(".").join(path.parent()?))
                .ok()?
                .join(path.file_name()?))
        };
        let mount = match as_named() {
            None => top(&mounts::resolve(path).map_err(Failure::at(path.display()))?),
            found => found,
        };
        Ok(mount.and_then(Self::from))
    }

    pub fn require(path: &Path) -> Result<Self> {
        Self::at(path)?.ok_or_else(|| {
            Failure::new(format!("no mendfs volume is mounted at {}", path.display()))
        })
    }

    /// One mount of each volume, in the order of their paths.
    pub fn all() -> Result<Vec<Self>> {
        let mut all: Vec<_> = table()?.into_iter().filter_map(Self::from).collect();
        // Of a volume's bind mounts, the first that shows all of it stays.
        all.sort_by_key(|it| (it.0.device.clone(), it.0.root != Path::new("/")));
        all.dedup_by(|a, b| a.device() == b.device());
        all.sort_by(|a, b| a.point().cmp(b.point()));
        Ok(all)
    }

    /// The mount of ours that has this member.
    pub fn using(address: &Address) -> Option<Self> {
        mounts::list().ok()?.into_iter().filter_map(Self::from).find(|mounted| mounted.has(address))
    }

    pub fn has(&self, address: &Address) -> bool {
        let members = self.peek().map(|status| status.members).unwrap_or_default();
        members.iter().any(|member| member.address == address.to_string())
    }

    /// The other mounts of this daemon that this process sees.
    pub fn others(&self) -> Result<Vec<Self>> {
        let is_other = |mount: &Mount| mount.device == self.0.device && *mount != self.0;
        Ok(table()?.into_iter().filter(is_other).map(Self).collect())
    }

    pub fn is_in_table(&self) -> Result<bool> {
        Ok(table()?.contains(&self.0))
    }

    /// Whether the mount point still leads to this mount.
    pub fn is_on_top(&self) -> Result<bool> {
        let top = table()?.into_iter().rfind(|mount| mount.point == self.0.point);
        Ok(top.is_some_and(|top| top.device == self.0.device && top.kind == KIND))
    }

    fn from(mount: Mount) -> Option<Self> {
        (mount.kind == KIND).then_some(Self(mount))
    }

    pub fn point(&self) -> &Path {
        &self.0.point
    }

    pub fn device(&self) -> &str {
        &self.0.device
    }

    pub fn has_option(&self, option: &str) -> bool {
        self.0.options.iter().any(|listed| listed == option)
    }

    /// One of version 0.1, which knows none of the later requests.
    pub fn has_old_daemon(&self) -> bool {
        self.old_socket().is_some()
    }

    /// The daemon has gone and left its mount behind.
    pub fn is_stale(&self) -> bool {
        // One that has just been killed still takes connections, so it is asked something.
        let is_gone = |error: io::Error| {
            !matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::WouldBlock)
        };
        // The kernel answers `stat` from its cache, but has to ask for `statfs`.
        let is_cut_off =
            |error| matches!(error, rustix::io::Errno::NOTCONN | rustix::io::Errno::CONNABORTED);
        self.ping().is_err_and(is_gone) && rustix::fs::statfs(self.point()).is_err_and(is_cut_off)
    }

    /// Fails with `WouldBlock` if the daemon is there and silent.
    pub fn ping(&self) -> io::Result<()> {
        self.client()?.ping()
    }

    pub fn process(&self) -> Option<Process> {
        self.client().ok()?.process()
    }

    pub fn connect(&self) -> Result<Client> {
        self.client().map_err(|error| {
            let point = self.point().display();
            Failure::new(match error.kind() {
                ErrorKind::PermissionDenied => format!("only root and the user who mounted {point} may manage it"),
                _ if self.is_stale() => format!("the daemon of {point} has gone; mount the volume again, or run `mendfs unmount`"),
                _ => format!("cannot reach the daemon of {point} at {}: {error}", self.socket().display()),
            })
        })
    }

    /// Without `DETACH`, it fails while files are open. Only root has `FORCE`.
    pub fn unmount(&self, flags: UnmountFlags) -> Result<()> {
        const IF_BUSY: &str = "close its files, and leave its directories";
        let failed = |cause: String| {
            Failure::new(format!("cannot unmount {}: {cause}", self.point().display()))
        };
        match rustix::mount::unmount(self.point(), flags) {
            Err(rustix::io::Errno::PERM) => {}
            Err(error @ rustix::io::Errno::BUSY) => {
                return Err(failed(format!("{error}; {IF_BUSY}")));
            }
            result => return result.map_err(|error| failed(error.to_string())),
        }
        let output = Command::new("fusermount3")
            .arg(if flags.contains(UnmountFlags::DETACH) { "-uz" } else { "-u" })
            .arg("--")
            .arg(self.point())
            .output();
        let output = output.map_err(|error| failed(format!("fusermount3: {error}")))?;
        if output.status.success() {
            Ok(())
        } else {
            let said = String::from_utf8_lossy(&output.stderr);
            Err(failed(format!("{}; if it is busy, {IF_BUSY}", said.trim())))
        }
    }

    /// Clears away a stale mount and its socket.
    pub fn clear(&self) -> Result<()> {
        let removed = self.remove_socket();
        self.unmount(UnmountFlags::DETACH)?;
        self.unregister();
        removed
    }

    /// Only while it is mounted, because afterwards the name can pass to another daemon.
    pub fn remove_socket(&self) -> Result<()> {
        match std::fs::remove_file(self.socket()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Failure::at(self.socket().display())),
        }
    }

    /// Makes umount(8) run the helper, however the path is typed.
    pub fn register(&self) {
        if let Err(error) = utab::add(&self.0) {
            log::warn!(
                "cannot write to /run/mount/utab ({error}), so `umount` may not wait; use `mendfs unmount`"
            );
        }
    }

    pub fn unregister(&self) {
        if let Err(error) = utab::remove(&self.0) {
            log::debug!("cannot remove the mount from /run/mount/utab: {error}");
        }
    }

    fn client(&self) -> io::Result<Client> {
        Client::connect(&self.socket(), self.owner())
    }

    fn peek(&self) -> Option<Status> {
        let mut client = self.connect().ok()?;
        client.limit_wait().ok()?;
        client.call(&Request::Status { fresh: false }).ok()
    }

    fn owner(&self) -> u32 {
        self.0.owner.unwrap_or(0)
    }

    fn socket(&self) -> PathBuf {
        control::socket_directory(self.owner()).join(self.old_socket().unwrap_or(self.device()))
    }

    /// A daemon of version 0.1 has the name of its socket in the source, and outlives an upgrade.
    fn old_socket(&self) -> Option<&str> {
        let name = self.0.source.strip_prefix("mendfs:")?;
        (name.len() == 16 && name.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(name)
    }
}

fn table() -> Result<Vec<Mount>> {
    mounts::list().map_err(Failure::at("cannot read the table of mounts"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_socket_is_named_after_the_device_unless_an_old_daemon_names_it() {
        let socket = |source: &str| {
            let mut mount = table().unwrap().remove(0);
            (mount.device, mount.source, mount.owner) = ("0:41".into(), source.into(), Some(7));
            Mounted(mount).socket()
        };
        assert_eq!(socket("/disk1/m,/disk2/m"), Path::new("/tmp/mendfs-7/0:41"));
        assert_eq!(socket("mendfs:../../etc/passwd"), Path::new("/tmp/mendfs-7/0:41"));
        assert_eq!(socket("mendfs:00c0ffee00c0ffee"), Path::new("/tmp/mendfs-7/00c0ffee00c0ffee"));
    }
}
