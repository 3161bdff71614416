//! `mendfs add`, `remove`, `replace` and `reshape`: the commands that change a mounted volume's layout.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::control::Request;
use super::members::{self, KeyFile};
use super::mounted::Mounted;
use super::target::Target;
use super::{Exit, Failure, Result, print, values};
use crate::code::Code;

/// Move members to new places: by copying if they are healthy, or else in one repair
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs replace mnt /disk2/m /disk7/m
  mendfs replace mnt mend://nas2:7400 mend://nas7:7400 mend://nas5:7400 mend://nas8:7400
  mendfs replace mnt /disk2/m /disk2/m    # take the empty place for its new disk")]
pub struct Replace {
    #[command(flatten)]
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Pairs of a member and the empty place that takes over from it
    #[arg(required = true, num_args = 2.., value_names = ["OLD", "NEW"])]
    pairs: Vec<OsString>,
}

impl Replace {
    pub fn run(self) -> Result<Exit> {
        let (pairs, []) = self.pairs.as_chunks() else {
            return Err(Failure::usage("name members in pairs: OLD NEW [OLD NEW]..."));
        };
        let pairs = pairs
            .iter()
            .map(|[old, new]| Ok((members::parse_one(old)?, members::parse_one(new)?)))
            .collect::<Result<_>>()?;
        rearrange(&self.mountpoint, Request::Replace { pairs, key_file: absolute(&self.key)? })
    }
}

/// Add members, and move shards onto them until all are filled in proportion
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs add mnt /disk7/m /disk8/m

If the command is interrupted, the mount goes on moving shards.")]
pub struct Add {
    #[command(flatten)]
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Missing or empty places
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Add {
    pub fn run(self) -> Result<Exit> {
        rearrange(
            &self.mountpoint,
            Request::Add {
                members: members::parse(&self.members)?,
                key_file: absolute(&self.key)?,
            },
        )
    }
}

/// Move a member's shards to the others, and then forget it
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs remove mnt /disk7/m

`mendfs add` takes back a removal that has not finished.")]
pub struct Remove {
    #[command(flatten)]
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// As `mendfs status` lists it
    member: OsString,
}

impl Remove {
    pub fn run(self) -> Result<Exit> {
        rearrange(&self.mountpoint, Request::Remove(members::parse_one(&self.member)?))
    }
}

/// Change the code, and write every segment again in it
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs add mnt /disk7/m && mendfs reshape --data 4 --parity 3 mnt")]
pub struct Reshape {
    /// Data shards in each segment, from 1 to 32
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: usize,
    /// How many members may be lost, from 1 to 8
    #[arg(long, value_name = "M", value_parser = values::count)]
    parity: usize,
    #[command(flatten)]
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Reshape {
    pub fn run(self) -> Result<Exit> {
        rearrange(
            &self.mountpoint,
            Request::Reshape(Code::new(self.data, self.parity).map_err(Failure::usage)?),
        )
    }
}

fn rearrange(point: &Path, request: Request) -> Result<Exit> {
    let target = Target::Mounted(Mounted::require(point)?);
    target.call_with_progress::<()>(request)?;
    print::result(false, &target.call(Request::Status { fresh: false })?, print::status)?;
    Ok(Exit::Done)
}

/// The daemon has another working directory.
fn absolute(key: &KeyFile) -> Result<Option<OsString>> {
    key.key_file
        .as_ref()
        .map(|file| std::path::absolute(file).map(Into::into).map_err(Failure::at(file.display())))
        .transpose()
}
