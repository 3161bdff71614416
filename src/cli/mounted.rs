//! A mendfs mount in the kernel's table, and the way to its daemon.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;

use super::control::{self, Client, Request};
use super::{Failure, Result};
use crate::member::Address;
use crate::system::mounts::{self, Mount};
use crate::volume::Status;

const SOURCE: &str = "mendfs:";

#[derive(Clone)]
pub struct Mounted(Mount);

impl Mounted {
    /// The source of a mount carries the name of its control socket.
    pub fn source(socket_name: &str) -> String {
        format!("{SOURCE}{socket_name}")
    }

    pub fn at(path: &Path) -> Result<Option<Self>> {
        let point = mounts::resolve(path).map_err(Failure::at(path.display()))?;
        let table = mounts::list().map_err(Failure::at("cannot read the table of mounts"))?;
        Ok(table.into_iter().rfind(|mount| mount.point == point).and_then(Self::from))
    }

    pub fn require(path: &Path) -> Result<Self> {
        Self::at(path)?.ok_or_else(|| {
            Failure::new(format!("no mendfs volume is mounted at {}", path.display()))
        })
    }

    /// The mount of ours that has this member.
    pub fn using(address: &Address) -> Option<Self> {
        mounts::list().ok()?.into_iter().filter_map(Self::from).find(|mounted| mounted.has(address))
    }

    pub fn has(&self, address: &Address) -> bool {
        let members = self.peek().map(|status| status.members).unwrap_or_default();
        members.iter().any(|member| member.address == address.to_string())
    }

    /// Whether this daemon serves any mount point that this process sees.
    pub fn is_in_table(&self) -> bool {
        mounts::list().is_ok_and(|table| table.iter().any(|mount| mount.source == self.0.source))
    }

    fn from(mount: Mount) -> Option<Self> {
        let name = mount.source.strip_prefix(SOURCE)?;
        name.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(Self(mount))
    }

    pub fn point(&self) -> &Path {
        &self.0.point
    }

    pub fn device(&self) -> &str {
        &self.0.device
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
        Client::connect(&self.socket(), self.owner()).and_then(Client::ping).is_err_and(is_gone)
            && rustix::fs::statfs(self.point()).is_err_and(is_cut_off)
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(&self.socket(), self.owner()).map_err(|error| {
            let point = self.point().display();
            Failure::new(match error.kind() {
                ErrorKind::PermissionDenied => format!("only root and the user who mounted {point} may manage it"),
                _ if self.is_stale() => format!("the daemon of {point} has gone; mount the volume again, or run `mendfs unmount`"),
                _ => format!("cannot reach the daemon of {point} at {}: {error}", self.socket().display()),
            })
        })
    }

    /// Without `even_if_busy`, it fails while files are open.
    pub fn unmount(&self, even_if_busy: bool) -> Result<()> {
        let failed = |cause: String| {
            let advice = if cause.contains("busy") {
                "; close its files, and leave its directories"
            } else {
                ""
            };
            Failure::new(format!("cannot unmount {}: {cause}{advice}", self.point().display()))
        };
        match rustix::mount::unmount(
            self.point(),
            if even_if_busy { UnmountFlags::DETACH } else { UnmountFlags::empty() },
        ) {
            Err(rustix::io::Errno::PERM) => {}
            result => return result.map_err(|error| failed(error.to_string())),
        }
        let output = Command::new("fusermount3")
            .arg(if even_if_busy { "-uz" } else { "-u" })
            .arg("--")
            .arg(self.point())
            .output();
        let output = output.map_err(|error| failed(format!("fusermount3: {error}")))?;
        if output.status.success() {
            Ok(())
        } else {
            Err(failed(String::from_utf8_lossy(&output.stderr).trim().into()))
        }
    }

    /// Clears away a stale mount and its socket.
    pub fn clear(&self) -> Result<()> {
        self.unmount(true)?;
        match std::fs::remove_file(self.socket()) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Failure::at(self.socket().display())(error))
            }
            _ => Ok(()),
        }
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
        control::socket_directory(self.owner()).join(&self.0.source[SOURCE.len()..])
    }
}
