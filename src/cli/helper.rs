//! The helpers that mount(8) and umount(8) run. They are this program, under other names.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, FromArgMatches, Parser};
use rustix::mount::UnmountFlags;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::mount::Mount;
use super::unmount::IfHung;
use super::{Exit, Failure, Result, logging, members, remount, unmount};
use crate::daemon::mounted::Mounted;
use crate::fuse;

/// At boot a disk may be missing, and these would then make a new volume or give up changes.
const NOT_AT_BOOT: [&str; 6] =
    ["create", "data", "parity", "encrypt", "accept-rollback", "foreground"];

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
key-file=FILE, passphrase-file=FILE, metrics=9740 or on-event=\"COMMAND\". As for any filesystem that
root mounts with mount(8), the default is suid,dev.

`mount -o remount` changes ro, nosuid, nodev and noexec, and nothing else."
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
    common: Common,
}

/// Unmount a mendfs volume for umount(8), and wait until everything is durable
#[derive(Parser)]
#[command(name = "umount.fuse.mendfs", version)]
struct UnmountHelper {
    mountpoint: PathBuf,
    /// Detach it now, and leave the daemon to finish when the last file is closed
    #[arg(short)]
    lazy: bool,
    /// Unmount even if changes cannot be saved, or the daemon hangs
    #[arg(short)]
    force: bool,
    /// If it cannot be unmounted, remount it read-only
    #[arg(short)]
    remount: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// Work in the mount namespace of this file
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,
}

/// The options of mount(8), sorted by what they are to `mendfs mount`.
#[derive(Default)]
struct Sorted {
    is_remount: bool,
    /// The names and values of its flags.
    flags: Vec<(String, String)>,
    /// Those of its `-o`, and what they come to.
    options: Vec<String>,
    parsed: fuse::Options,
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
        self.common.enter_namespace()?;
        let members = self.members.as_bytes().split(|&byte| byte == b',');
        let members = members.filter(|name| !name.is_empty());
        let members: Vec<OsString> = members.map(|name| OsStr::from_bytes(name).into()).collect();
        let sorted = self.sort()?;
        let mut mount = self.translate(&sorted, &members)?;
        if sorted.is_remount {
            return self.remount(&sorted).map(|()| Exit::Done);
        }
        mount.source = Some(self.members.to_string_lossy().into_owned());
        if self.fake { members::parse(&members).map(|_| Exit::Done) } else { mount.run() }
    }

    fn remount(&self, sorted: &Sorted) -> Result<()> {
        let mounted = Mounted::require(&self.mountpoint)?;
        // They may be just what the volume was mounted with, since mount(8) adds those of fstab.
        let fixed = sorted.options.iter().filter(|option| remount::cannot_apply(&mounted, option));
        let fixed: Vec<_> =
            fixed.chain(sorted.flags.iter().map(|(name, _)| name)).cloned().collect();
        if !fixed.is_empty() {
            log::warn!("these stay as they were until the next mount: {}", fixed.join(", "));
        }
        if self.fake { Ok(()) } else { remount::remount(&mounted, &sorted.parsed) }
    }

    fn sort(&self) -> Result<Sorted> {
        let (command, mut sorted) = (mount_command(), Sorted::default());
        // mount(8) passes on nosuid and nodev, but not their opposites, which are its defaults.
        let defaults = if rustix::process::geteuid().is_root() { "suid,dev" } else { "" };
        let given = self.options.iter().map(String::as_str);
        for option in std::iter::once(defaults).chain(given).flat_map(split) {
            let (name, value) = option.split_once('=').unwrap_or((&option, ""));
            let name = name.trim().to_ascii_lowercase().replace('_', "-");
            if name == "remount" {
                sorted.is_remount = true;
            } else if name == "user" {
                // mount(8) notes here who has mounted.
            } else if NOT_AT_BOOT.contains(&&*name) {
                return Err(Failure::usage(format!(
                    "{name} is not for mount(8) or fstab; run `mendfs mount --{name}` yourself"
                )));
            } else if command.get_arguments().any(|flag| flag.get_long() == Some(&name)) {
                sorted.flags.push((name, value.into()));
            } else if let Err(unknown) = sorted.parsed.set(&option) {
                if !self.sloppy {
                    return Err(Failure::usage(unknown));
                }
            } else {
                sorted.options.push(option);
            }
        }
        Ok(sorted)
    }

    /// The `mendfs mount` that does the same.
    fn translate(&self, sorted: &Sorted, members: &[OsString]) -> Result<Mount> {
        let flags = sorted.flags.iter().map(|(name, value)| format!("--{name}={value}"));
        let options = sorted.options.iter().map(|option| format!("-o={option}"));
        let mut words: Vec<OsString> = flags.chain(options).map(OsString::from).collect();
        words.extend(["--".into(), self.mountpoint.clone().into()]);
        let matches = mount_command().try_get_matches_from(words.iter().chain(members));
        matches.and_then(|matches| Mount::from_arg_matches(&matches)).map_err(|error| {
            let error = error.to_string();
            Failure::usage(error.lines().next().unwrap_or_default().trim_start_matches("error: "))
        })
    }
}

impl UnmountHelper {
    fn run(self) -> Result<()> {
        self.common.enter_namespace()?;
        let mounted = Mounted::require(&self.mountpoint)?;
        match self.unmount(&mounted) {
            Err(failure) if self.remount && mounted.is_on_top()? => {
                log::warn!("{}", failure.message);
                remount::read_only(&mounted)?;
                log::warn!("{} is remounted read-only instead", mounted.point().display());
                Ok(())
            }
            result => result,
        }
    }

    fn unmount(&self, mounted: &Mounted) -> Result<()> {
        let is_silent = || mounted.ping().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        match (self.lazy, self.force) {
            (true, true) if is_silent() => {
                unmount::cut_off(mounted, mounted.process(), IfHung::Leave)
            }
            (true, _) => mounted.unmount(UnmountFlags::DETACH),
            (false, true) => unmount::force(mounted, IfHung::Leave),
            (false, false) if mounted.connect().is_ok() || mounted.is_stale() => {
                unmount::unmount(mounted)
            }
            // A plain unmount must work wherever the kernel allows it, as from a container.
            (false, false) => mounted.unmount(UnmountFlags::empty()),
        }
    }
}

impl Common {
    fn enter_namespace(&self) -> Result<()> {
        let Some(path) = &self.namespace else { return Ok(()) };
        let enter = |file: File| {
            Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?)
        };
        let failed = Failure::at(format!("cannot enter the namespace {}", path.display()));
        File::open(path).and_then(enter).map_err(failed)
    }
}

fn mount_command() -> clap::Command {
    Mount::augment_args(clap::Command::new("mount").no_binary_name(true))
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
