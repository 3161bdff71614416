//! `mendfs add`, `remove`, `replace`, `reshape` and `upgrade`: the commands that change a volume's layout.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::members::{self, KeyFile};
use super::target::{Target, TargetArgs};
use super::values::word;
use super::{Exit, Failure, Result, print, values};
use crate::code::Code;
use crate::daemon::control::Request;
use crate::daemon::mounted::Mounted;
use crate::member::Address;
use crate::volume::Status;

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
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Pairs of a member and the empty place that takes over from it
    #[arg(required = true, value_name = "OLD NEW")]
    pairs: Vec<OsString>,
}

impl Replace {
    pub fn run(self) -> Result<Exit> {
        let volume = Subject::at(&self.mountpoint)?;
        let named = volume.members(&self.pairs)?;
        let (pairs, []) = named.as_chunks() else {
            return Err(Failure::usage("name members in pairs: OLD NEW [OLD NEW]..."));
        };
        let pairs: Vec<_> =
            pairs.iter().map(|[(_, old), (_, new)]| (old.clone(), new.clone())).collect();
        volume.check_outside(pairs.iter().map(|(_, new)| new))?;
        volume.rearrange([Request::Replace {
            pairs,
            key_file: absolute(&self.key)?,
            accept_rollback: self.accept_rollback,
        }])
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
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Missing or empty places
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Add {
    pub fn run(self) -> Result<Exit> {
        let volume = Subject::at(&self.mountpoint)?;
        let members = members::distinct(volume.members(&self.members)?)?;
        volume.check_outside(&members)?;
        if self.fast {
            volume.check_upgraded("--fast")?;
        }
        volume.rearrange([Request::Add {
            members,
            key_file: absolute(&self.key)?,
            fast: self.fast,
        }])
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
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// As `mendfs status` lists it. Several are removed one after another
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Remove {
    pub fn run(self) -> Result<Exit> {
        let volume = Subject::at(&self.mountpoint)?;
        let members = members::distinct(volume.members(&self.members)?)?;
        // A slip in the last name must not show only once the others have gone.
        if let Some(stranger) = members.iter().find(|member| !volume.has(member)) {
            return Err(Failure::new(format!(
                "{stranger} is not a member of this volume; `mendfs status` lists them"
            )));
        }
        volume.rearrange(members.into_iter().map(Request::Remove))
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
    key: KeyFile,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Reshape {
    pub fn run(self) -> Result<Exit> {
        let code = Code::new(self.data.unwrap_or(1), self.parity).map_err(Failure::usage)?;
        let volume = Subject::at(&self.mountpoint)?;
        if self.data.is_some() {
            return volume.rearrange([Request::Reshape(code)]);
        }
        volume.check_upgraded("a reshape without --data")?;
        volume.rearrange([Request::FollowMembers(code)])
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

/// The mounted volume that is to change.
struct Subject {
    mounted: Mounted,
    addresses: Vec<String>,
    is_upgraded: bool,
}

impl Subject {
    fn at(point: &Path) -> Result<Self> {
        let mounted = Mounted::require(point)?;
        let status: Status = mounted.connect()?.call(&Request::Status { fresh: false })?;
        let addresses = status.members.into_iter().map(|member| member.address).collect();
        Ok(Self { mounted, addresses, is_upgraded: !status.features.is_empty() })
    }

    /// The daemon checks too, unless it is of the first release.
    fn check_upgraded(&self, what: &str) -> Result<()> {
        let refusal =
            || Failure::new(format!("{what} needs the new layout; run `mendfs upgrade` first"));
        self.is_upgraded.then_some(()).ok_or_else(refusal)
    }

    fn has(&self, address: &Address) -> bool {
        self.addresses.contains(&address.to_string())
    }

    /// A member that has gone must still be found by its name, whatever characters that holds.
    fn members(&self, words: &[OsString]) -> Result<Vec<(OsString, Address)>> {
        let is_member = |name: &OsStr| Address::parse(name).is_ok_and(|address| self.has(&address));
        let named = members::parse_list(words, &|name| word::exists(name) || is_member(name))?;
        Ok(named.into_iter().map(|(name, address)| (name, self.as_recorded(address))).collect())
    }

    /// A script with CRLF may have made a directory whose name ends in a carriage return. Once that
    /// has gone, it answers to the name without it.
    fn as_recorded(&self, address: Address) -> Address {
        let mut recorded = self.addresses.iter().map(OsStr::new);
        let is_meant =
            |name: &&OsStr| Address::Directory(word::as_meant(name, word::exists)) == address;
        match recorded.find(is_meant) {
            Some(name) if !self.has(&address) => Address::Directory(name.into()),
            _ => address,
        }
    }

    /// The daemon checks too, but knows only the mount point and the mounts that it began with.
    fn check_outside<'a>(&self, new: impl IntoIterator<Item = &'a Address>) -> Result<()> {
        new.into_iter().try_for_each(|member| members::check_outside(self.mounted.point(), member))
    }

    fn rearrange(self, requests: impl IntoIterator<Item = Request>) -> Result<Exit> {
        let target = Target::Mounted(self.mounted);
        requests.into_iter().try_for_each(|request| target.call_with_progress::<()>(request))?;
        print::result(false, &target.call(Request::Status { fresh: false })?, print::status)?;
        Ok(Exit::Done)
    }
}

/// The daemon has another working directory.
fn absolute(key: &KeyFile) -> Result<Option<OsString>> {
    let file = key.path().map(std::path::absolute).transpose();
    Ok(file.map_err(Failure::at("cannot find the key file"))?.map(Into::into))
}
