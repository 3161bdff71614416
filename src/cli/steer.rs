//! `mendfs pause`, `resume`, `offline` and `online`.

use std::ffi::OsString;
use std::path::PathBuf;

use super::subject::Subject;
use super::target::Target;
use super::{Result, members};
use crate::daemon::control::Request;
use crate::member::Address;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs pause mnt && play film.mkv; mendfs resume mnt

Files can still be read and written. The next mount is not paused.")]
pub struct Jobs {
    mountpoint: PathBuf,
}

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs offline mnt /disk3/m && umount /disk3 && fsck /dev/sdd1
  mount /disk3 && mendfs online mnt /disk3/m

The volume has that much less redundancy meanwhile. The next mount takes the member back.")]
pub struct Disks {
    mountpoint: PathBuf,
    /// As `mendfs status` lists it
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Jobs {
    pub fn run(self, pause: bool) -> Result<()> {
        Target::recent(&self.mountpoint)?.call(Request::Pause(pause))
    }
}

impl Disks {
    pub fn run(self, request: fn(Address) -> Request) -> Result<()> {
        let members = members::distinct(Subject::at(&self.mountpoint)?.members(&self.members)?)?;
        let target = Target::recent(&self.mountpoint)?;
        members.into_iter().try_for_each(|member| target.call(request(member)))
    }
}
