//! `mendfs add`, `remove`, `replace`, `reshape` and `upgrade`: the commands that change a volume's layout.

use std::ffi::OsString;
use std::path::PathBuf;

use super::members::{self, KeyFile};
use super::subject::Subject;
use super::target::{Target, TargetArgs};
use super::{Exit, Failure, Result, print, values};
use crate::code::Code;
use crate::daemon::control::Request;
use crate::pool::Forecast;

/// Move members to new places: by copying if they are healthy, or else in one repair
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs replace mnt /disk2/m /disk7/m
  mendfs replace mnt mend://nas2:7400 mend://nas7:7400 mend://nas5:7400 mend://nas8:7400
  mendfs replace mnt /disk2/m /disk2/m    # take the empty place for its new disk")]
pub struct Replace {
    /// Take a new disk in the old place although the old one may hold newer changes, and give those up
    #[arg(long)]
    accept_rollback: bool,
    #[command(flatten)]
    common: Common,
    /// Pairs of a member and the empty place that takes over from it
    #[arg(required = true, value_name = "OLD NEW")]
    pairs: Vec<OsString>,
}

impl Replace {
    pub fn run(self) -> Result<Exit> {
        let volume = Subject::at(&self.common.mountpoint)?;
        let named = volume.members(&self.pairs)?;
        let (pairs, []) = named.as_chunks() else {
            return Err(Failure::usage("name members in pairs: OLD NEW [OLD NEW]..."));
        };
        let pairs: Vec<_> =
            pairs.iter().map(|[(_, old), (_, new)]| (old.clone(), new.clone())).collect();
        volume.check_outside(pairs.iter().map(|(_, new)| new))?;
        self.common.rearrange(
            volume,
            [Request::Replace {
                pairs,
                key_file: self.common.key_file()?,
                accept_rollback: self.accept_rollback,
            }],
        )
    }
}

/// Add members, and move shards onto them until all are filled in proportion
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs add mnt /disk7/m /disk8/m

If the command is interrupted, the mount goes on moving shards.")]
pub struct Add {
    /// They serve all lookups and hold no file's bytes, as suits an SSD. Their loss loses nothing
    #[arg(long)]
    fast: bool,
    #[command(flatten)]
    common: Common,
    /// Missing or empty places
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Add {
    pub fn run(self) -> Result<Exit> {
        let volume = Subject::at(&self.common.mountpoint)?;
        let members = members::distinct(volume.members(&self.members)?)?;
        volume.check_outside(&members)?;
        if self.fast {
            volume.check_upgraded("--fast")?;
        }
        self.common.rearrange(
            volume,
            [Request::Add { members, key_file: self.common.key_file()?, fast: self.fast }],
        )
    }
}

/// Move a member's shards to the others, and then forget it
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs remove mnt /disk7/m

Unless the volume was given --data, segments get narrower where no other member can take a shard.
`mendfs add` takes back a removal that has not finished.")]
pub struct Remove {
    #[command(flatten)]
    common: Common,
    /// As `mendfs status` lists it. Several are removed one after another
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Remove {
    pub fn run(self) -> Result<Exit> {
        let volume = Subject::at(&self.common.mountpoint)?;
        let members = members::distinct(volume.members(&self.members)?)?;
        // A slip in the last name must not show only once the others have gone.
        if let Some(stranger) = members.iter().find(|member| !volume.has(member)) {
            return Err(Failure::new(format!(
                "{stranger} is not a member of this volume; `mendfs status` lists them"
            )));
        }
        self.common.rearrange(volume, members.into_iter().map(Request::Remove))
    }
}

/// Change the code, and write every segment again in it
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs add mnt /disk7/m && mendfs reshape --data 4 --parity 3 mnt
  mendfs reshape --parity 2 mnt    # let the width follow the members from now on")]
pub struct Reshape {
    /// Data shards in each segment, from 1 to 32 [default: as many as the members with room allow]
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: Option<usize>,
    /// How many members may be lost, from 1 to 8
    #[arg(long, value_name = "M", value_parser = values::count)]
    parity: usize,
    #[command(flatten)]
    common: Common,
}

impl Reshape {
    pub fn run(self) -> Result<Exit> {
        let code = Code::new(self.data.unwrap_or(1), self.parity).map_err(Failure::usage)?;
        let volume = Subject::at(&self.common.mountpoint)?;
        if self.data.is_some() {
            return self.common.rearrange(volume, [Request::Reshape(code)]);
        }
        volume.check_upgraded("a reshape without --data")?;
        self.common.rearrange(volume, [Request::FollowMembers(code)])
    }
}

/// Turn the newest layout on. Older versions of mendfs refuse the volume from then on
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs upgrade mnt
  mendfs upgrade disks/{1..6}

Metadata gets two more parity shards, and new shards go into subdirectories. No file's bytes are
written again, and the volume keeps its width until `mendfs reshape` is run without --data.")]
pub struct Upgrade {
    #[command(flatten)]
    target: TargetArgs,
}

impl Upgrade {
    pub fn run(self) -> Result<()> {
        if let Some(mounted) = self.target.mount_point()? {
            Target::recent(mounted.point())?;
        }
        self.target.run::<()>("mendfs upgrade", Request::Upgrade)?;
        print::lines(vec!["the volume has the newest layout".into()])
    }
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    key: KeyFile,
    /// Say what would move and how long that would take, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Common {
    /// The daemon has another working directory.
    fn key_file(&self) -> Result<Option<OsString>> {
        let file = self.key.path().map(std::path::absolute).transpose();
        Ok(file.map_err(Failure::at("cannot find the key file"))?.map(Into::into))
    }

    fn rearrange(
        &self,
        volume: Subject,
        requests: impl IntoIterator<Item = Request>,
    ) -> Result<Exit> {
        if self.dry_run {
            let request = Request::Forecast(requests.into_iter().collect());
            print::lines(forecast(Target::recent(volume.mounted.point())?.call(request)?))?;
            return Ok(Exit::Done);
        }
        let target = Target::Mounted(volume.mounted);
        requests.into_iter().try_for_each(|request| target.call_with_progress::<()>(request))?;
        print::result(false, &target.call(Request::Status { fresh: false })?, print::status)?;
        Ok(Exit::Done)
    }
}

fn forecast(Forecast { copied, rebuilt, recoded, rate, seconds }: Forecast) -> Vec<String> {
    let parts = [("copy", copied), ("rebuild", rebuilt), ("code again and write", recoded)];
    let parts = parts.into_iter().filter(|part| part.1 > 0);
    let mut lines: Vec<_> =
        parts.map(|(verb, bytes)| format!("would {verb} about {}", print::size(bytes))).collect();
    let speed = rate.map_or("the speed of idle spinning disks".into(), |rate| {
        format!("the repair rate of {}/s", print::size(rate))
    });
    lines.push(match lines.is_empty() {
        true => "nothing would move".into(),
        false => format!("that would take about {}, at {speed}", print::time(seconds)),
    });
    lines
}
