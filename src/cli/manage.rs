//! The commands that look after a volume.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::control::Request;
use super::members::{self, Found, KeyFile};
use super::mounted::Mounted;
use super::target::{Target, TargetArgs};
use super::{Exit, Failure, Result, print, values};
use crate::code::Code;
use crate::member::Access;
use crate::member::exchange::Strategy;
use crate::repair::{Report, ScrubReport};
use crate::volume::{self, Condition, Options, Volume};

/// Say whether the data is safe, and what to do if it is not
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs status mnt
  mendfs status --json disks/{1..6}

It exits with 0 if healthy, 1 if degraded or repairing, and 3 if some data cannot be read.")]
pub struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
}

impl Status {
    pub fn run(self) -> Result<Exit> {
        let status = match self.target.find(Access::Read, "mendfs status")? {
            Found::Mounted(mounted) => {
                Target::Mounted(mounted).call(Request::Status { fresh: true })?
            }
            Found::Free(opened) => {
                let pool = opened.pool.clone();
                Volume::open(opened, Options::default()).map_or_else(
                    |error| volume::Status::unavailable(&pool, error.to_string()),
                    |volume| volume.status(),
                )
            }
        };
        print::result(self.json, &status, print::status)?;
        Ok(match status.state {
            Condition::Healthy => Exit::Done,
            Condition::Degraded | Condition::Repairing => Exit::Failed,
            Condition::Unavailable => Exit::Unreadable,
        })
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum StrategyName {
    /// Aligned where shard servers make it pay, or else cooperative
    Auto,
    /// Each newcomer decodes a part, and they trade results
    Cooperative,
    /// The same with helpers that send sums, which moves less
    Aligned,
    /// One newcomer decodes everything, and sends the others theirs
    Forward,
    /// Each newcomer downloads and decodes everything itself
    Individual,
}

/// Rebuild lost members and missing shards now, and wait until that is done
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs repair mnt
  mendfs repair --json --strategy forward disks/{1..6}")]
pub struct Repair {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How the newcomers share the work
    #[arg(long, value_enum, ignore_case = true, default_value = "auto")]
    strategy: StrategyName,
    #[command(flatten)]
    target: TargetArgs,
}

impl Repair {
    pub fn run(self) -> Result<Exit> {
        let strategy = match self.strategy {
            StrategyName::Auto => None,
            StrategyName::Cooperative => Some(Strategy::Cooperative),
            StrategyName::Aligned => Some(Strategy::Aligned),
            StrategyName::Forward => Some(Strategy::Forward),
            StrategyName::Individual => Some(Strategy::Individual),
        };
        let report: Report = self.target.run("mendfs repair", Request::Repair(strategy))?;
        print::result(self.json, &report, print::repair)?;
        report.errors.iter().for_each(|error| log::error!("{error}"));
        Ok(exit(&report.unrecoverable, report.errors.is_empty()))
    }
}

/// Read every shard, rewrite the bad ones, and list the files that cannot be recovered
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs scrub mnt
  mendfs scrub --json disks/{1..6}

A scrub that was cut short carries on from where it was.")]
pub struct Scrub {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
}

impl Scrub {
    pub fn run(self) -> Result<Exit> {
        let report: ScrubReport = self.target.run("mendfs scrub", Request::Scrub)?;
        print::result(self.json, &report, print::scrub)?;
        Ok(exit(&report.unrecoverable, report.unchecked_shards == 0))
    }
}

fn exit(unrecoverable: &[String], complete: bool) -> Exit {
    match unrecoverable {
        [] if complete => Exit::Done,
        [] => Exit::Failed,
        _ => Exit::Unreadable,
    }
}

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
