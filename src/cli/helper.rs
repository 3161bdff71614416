//! The helpers that mount(8) and umount(8) run. They are this program, under other names.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, FromArgMatches, Parser};

use super::mount::Mount;
use super::mounted::Mounted;
use super::{Exit, Failure, Result, logging, members, unmount};
use crate::fuse;

/// At boot a disk may be missing, and these would then make a new volume or give up changes.
const NOT_AT_BOOT: [&str; 5] = ["create", "data", "parity", "accept-rollback", "foreground"];

/// Mount a mendfs volume for mount(8), as from a line of /etc/fstab
#[derive(Parser)]
#[command(
    name = "mount.mendfs",
    version,
    after_help = "\
Examples:
  mount -t mendfs -o allow_other,repair-rate=100MiB /disk1/m,/disk2/m,/disk3/m /srv/pool

  In /etc/fstab:
  /disk1/m,/disk2/m,/disk3/m  /srv/pool  mendfs  allow_other,nofail,_netdev  0 0

The options are those of `mendfs mount -o`, and its flags without their dashes, such as
key-file=FILE, repair-delay=1min, metrics=9740 or on-event=\"COMMAND\"."
)]
pub struct MountHelper {
    /// Members, with commas between them. Any one that is in its place leads to the rest
    members: OsString,
    /// The directory where the files appear
    mountpoint: PathBuf,
    /// Mount options, with commas between them
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

/// Unmount a mendfs volume for umount(8), and wait until everything is durable
#[derive(Parser)]
#[command(name = "umount.fuse.mendfs", version)]
struct UnmountHelper {
    mountpoint: PathBuf,
    /// Detach it now, and leave the daemon to finish when the last file is closed
    #[arg(short)]
    lazy: bool,
    /// Unmount even if changes cannot be saved
    #[arg(short)]
    force: bool,
    #[arg(short = 'r', hide = true)]
    _remount: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

#[derive(Args)]
struct Ignored {
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,
}

/// `None` if the program was called by another name. The exit codes are those of mount(8).
pub fn run_if_called() -> Option<ExitCode> {
    let program = std::env::args_os().next()?;
    let helper: fn() -> Result<Exit> = match Path::new(&program).file_name()?.to_str()? {
        "mount.mendfs" | "mount.fuse.mendfs" => || MountHelper::parse().run(),
        "umount.fuse.mendfs" => || UnmountHelper::parse().run().map(|()| Exit::Done),
        _ => return None,
    };
    logging::start(true);
    Some(ExitCode::from(match helper().unwrap_or_else(Failure::report) {
        Exit::Done => 0,
        Exit::Usage => 1,
        Exit::Failed | Exit::Unreadable => 32,
    }))
}

impl MountHelper {
    fn run(self) -> Result<Exit> {
        let members = self.members.as_bytes().split(|&byte| byte == b',');
        let members = members.filter(|name| !name.is_empty());
        let members: Vec<OsString> = members.map(|name| OsStr::from_bytes(name).into()).collect();
        let mount = self.translate(&members)?;
        // The kernel's table does not name the members, so `mount -a` cannot tell this by itself.
        let named = members::parse(&members)?;
        let is_done = |mounted: Mounted| named.iter().any(|member| mounted.has(member));
        if self.fake || Mounted::at(&self.mountpoint)?.is_some_and(is_done) {
            return Ok(Exit::Done);
        }
        mount.run()
    }

    /// The `mendfs mount` that does the same.
    fn translate(&self, members: &[OsString]) -> Result<Mount> {
        let command = Mount::augment_args(clap::Command::new("mount").no_binary_name(true));
        let mut words: Vec<OsString> = Vec::new();
        for option in self.options.iter().flat_map(|options| split(options)) {
            let (name, value) = option.split_once('=').unwrap_or((&option, ""));
            let name = name.trim().to_ascii_lowercase().replace('_', "-");
            if name == "remount" {
                return Err(Failure::usage("a volume cannot be remounted; unmount it first"));
            } else if NOT_AT_BOOT.contains(&&*name) {
                return Err(Failure::usage(format!(
                    "{name} is not for mount(8) or fstab; run `mendfs mount --{name}` yourself"
                )));
            } else if command.get_arguments().any(|flag| flag.get_long() == Some(&name)) {
                words.push(format!("--{name}={value}").into());
            } else if let Err(unknown) = fuse::Options::default().set(&option) {
                if !self.sloppy {
                    return Err(Failure::usage(unknown));
                }
            } else {
                words.push(format!("-o={option}").into());
            }
        }
        words.extend(["--".into(), self.mountpoint.clone().into()]);
        let matches = command.try_get_matches_from(words.iter().chain(members));
        matches.and_then(|matches| Mount::from_arg_matches(&matches)).map_err(|error| {
            let error = error.to_string();
            Failure::usage(error.lines().next().unwrap_or_default().trim_start_matches("error: "))
        })
    }
}

impl UnmountHelper {
    fn run(self) -> Result<()> {
        let mounted = Mounted::require(&self.mountpoint)?;
        // A plain unmount must work wherever the kernel allows it, as from a container.
        if self.lazy || !(mounted.is_stale() || mounted.connect().is_ok()) {
            return mounted.unmount(self.lazy);
        }
        unmount::unmount(&mounted, self.force)
    }
}

/// Splits at commas outside double quotes, as mount(8) does, and drops the quotes.
fn split(options: &str) -> Vec<String> {
    let mut quoted = false;
    let is_separator = |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    };
    let options = options.split(is_separator).filter(|option| !option.trim().is_empty());
    options.map(|option| option.replace('"', "")).collect()
}
