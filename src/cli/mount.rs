//! `mendfs mount`: opens a volume, serves it until it is unmounted, and closes it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::{Request, Server, Vet};
use super::create::Shape;
use super::daemon::{self, Ready, Side};
use super::members::{self, Connector, KeyFile};
use super::mounted::Mounted;
use super::{Exit, Failure, Result, values};
use crate::fuse;
use crate::member::{Access, Address};
use crate::pool::{self, Settings, State};
use crate::repair::{Batching, Policy};
use crate::system::mounts;
use crate::volume::{Background, Options, Volume};

/// After a signal, programs with open files get this long to finish.
const GRACE: Duration = Duration::from_secs(3);

/// Whole stripes, and several at once. Only root may raise it.
const READ_AHEAD_KIB: &str = "4096";

/// Mount a volume, and look after it in the background
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs mount --create mnt disks/{1..6}
  mendfs mount -o allow_other /srv/pool /disk1/m    # one member leads to the rest
  mendfs mount --key-file key mnt mend://nas{1..6}:7400

Mount options:
  ro                     write to no member
  allow_other            let other users in, as far as the modes allow (also: allow_root)
  sync, dirsync          make each change, or each change to a directory, durable at once
  suid, dev, noexec      as for any filesystem; the default is nosuid,nodev
  writeback_cache        faster small writes, whose errors show only at close or fsync")]
pub struct Mount {
    /// Make the mount point, and the volume if there is none
    #[arg(long)]
    create: bool,
    #[command(flatten)]
    shape: Shape,
    /// Stay in the foreground, and log to stderr
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, with commas between them
    #[arg(short = 'o', value_name = "OPTIONS", value_delimiter = ',')]
    options: Vec<String>,
    /// Write although members that are away may hold newer changes, and give those up
    #[arg(long)]
    accept_rollback: bool,
    #[command(flatten)]
    key: KeyFile,
    mountpoint: PathBuf,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
    #[command(flatten)]
    upkeep: Upkeep,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum RepairMode {
    Auto,
    Manual,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Repair")]
struct Upkeep {
    /// With manual, nothing is rebuilt until `mendfs repair`
    #[arg(long, value_enum, ignore_case = true, default_value = "auto")]
    repair: RepairMode,
    /// Wait this long after a loss, so that losses close together share one repair
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    repair_delay: Duration,
    /// Hold a segment's repair until it lacks this many shards, or can lose no more
    #[arg(long, value_name = "R", default_value = "1", value_parser = values::count)]
    repair_threshold: usize,
    /// The longest that the threshold holds a repair
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = values::duration)]
    repair_deadline: Duration,
    /// Bytes of shards a second for repair, scrub and moves [default: yield to other I/O]
    #[arg(long, value_name = "SIZE", value_parser = values::rate)]
    repair_rate: Option<u64>,
    /// Rebuild a member's shards on the others once it has been offline this long, or never
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::interval)]
    offline_limit: Duration,
    /// Scrub this often, or never
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = values::interval)]
    scrub_interval: Duration,
}

impl Upkeep {
    fn options(&self) -> Result<Options> {
        if self.repair_threshold == 0 {
            return Err(Failure::usage("--repair-threshold must be at least 1"));
        }
        let unless_never = |time: Duration| Some(time).filter(|time| !time.is_zero());
        let defaults = Options::default();
        let repair = Policy {
            delay: self.repair_delay,
            offline_limit: unless_never(self.offline_limit).unwrap_or(Duration::MAX),
            batching: (self.repair_threshold > 1).then_some(Batching {
                threshold: self.repair_threshold,
                deadline: self.repair_deadline,
            }),
            ..defaults.repair
        };
        Ok(Options {
            repair,
            automatic: self.repair == RepairMode::Auto,
            rate: self.repair_rate,
            scrub_every: unless_never(self.scrub_interval),
            ..defaults
        })
    }
}

impl Mount {
    pub fn run(self) -> Result<Exit> {
        let mut fuse_options = fuse::Options::default();
        self.options
            .iter()
            .try_for_each(|option| fuse_options.set(option))
            .map_err(Failure::usage)?;
        let (options, named) = (self.upkeep.options()?, members::parse(&self.members)?);
        fuse::check_access().map_err(Failure::new)?;
        let point = self.prepare_mountpoint(&named)?;
        let ready = match self.foreground {
            true => None,
            false => match daemon::fork().map_err(Failure::at("cannot start the daemon"))? {
                Side::Command(exit) => return Ok(exit),
                Side::Daemon(ready) => Some(ready),
            },
        };
        abort_on_panic();

        let connector = Connector::new(&self.key)?;
        let access = if fuse_options.read_only { Access::Read } else { Access::Write };
        let settings =
            connector.settings(&named, access, &format!("the mount at {}", point.display()))?;
        let volume = Arc::new(self.open(
            Settings { accept_rollback: self.accept_rollback, ..settings },
            options,
            &named,
        )?);
        volume.pool().seats().iter().try_for_each(|seat| check_outside(&point, &seat.address))?;
        if self.create {
            std::fs::create_dir_all(&point).map_err(Failure::at(point.display()))?;
        }

        let control = Server::start(volume.clone(), vet(point.clone(), connector))?;
        let served =
            self.serve(&volume, &point, Mounted::source(&control.name), &fuse_options, ready);
        let closed = volume.close().map_err(Failure::from).and(served);
        control.say_farewell(&closed);
        closed.map(|()| Exit::Done)
    }

    fn prepare_mountpoint(&self, named: &[Address]) -> Result<PathBuf> {
        while let Some(mounted) = Mounted::at(&self.mountpoint)? {
            if !mounted.is_stale() {
                return Err(Failure::new(format!(
                    "a volume is already mounted at {}",
                    mounted.point().display()
                )));
            }
            mounted.clear()?;
        }
        let point =
            mounts::resolve(&self.mountpoint).map_err(Failure::at(self.mountpoint.display()))?;
        named.iter().try_for_each(|address| check_outside(&point, address))?;
        match std::fs::metadata(&point) {
            Ok(status) if status.is_dir() => Ok(point),
            Ok(_) => {
                Err(Failure::new(format!("the mount point {} is not a directory", point.display())))
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.create => Ok(point),
            Err(error) => Err(Failure::new(format!(
                "cannot use the mount point {}: {error}; make it, or pass --create",
                point.display()
            ))),
        }
    }

    fn open(&self, settings: Settings, options: Options, named: &[Address]) -> Result<Volume> {
        let may_create = self.create && settings.access == Access::Write;
        let volume = match members::find(&settings, named) {
            Err(pool::Error::NoVolume(_)) if may_create => {
                return self.shape.create(settings, options, named);
            }
            Err(error @ pool::Error::NoVolume(_)) => {
                return Err(Failure::new(format!(
                    "{error}\nCheck the paths, or pass --create to make a volume there"
                )));
            }
            // There are labels and no root. Creating goes on only if there is nothing else either.
            Err(error @ pool::Error::Unavailable { .. }) if may_create => {
                return self.shape.create(settings, options, named).map_err(|_| error.into());
            }
            found => Volume::open(found?.free()?, options)?,
        };
        let pool = volume.pool();
        let away = pool
            .seats()
            .into_iter()
            .filter(|seat| seat.state() != State::Online)
            .map(|seat| seat.describe());
        let shape = self.shape.contradicts(pool.code()).then(|| {
            format!("the volume exists, and keeps its {} code; see `mendfs reshape`", pool.code())
        });
        volume
            .warnings
            .iter()
            .cloned()
            .chain(away)
            .chain(shape)
            .for_each(|warning| log::warn!("{warning}"));
        Ok(volume)
    }

    /// Returns once the filesystem is unmounted, or has been told to stop.
    fn serve(
        &self,
        volume: &Arc<Volume>,
        point: &Path,
        source: String,
        options: &fuse::Options,
        ready: Option<Ready>,
    ) -> Result<()> {
        let failed = || Failure::at::<io::Error>(format!("cannot mount at {}", point.display()));
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(failed())?;
        let _background = Background::start(volume).map_err(failed())?;
        let session =
            fuse::Session::mount(volume.clone(), point, source, options).map_err(failed())?;
        let mounted = Mounted::require(point)?;
        if let Err(error) = std::fs::write(
            format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device()),
            READ_AHEAD_KIB,
        ) {
            log::debug!("keeping the kernel's read-ahead: {error}");
        }

        let ((ended, end), wake) = (mpsc::channel(), signals.handle());
        let answer = move || {
            let sent = ended.send(session.run());
            wake.close();
            sent
        };
        thread::Builder::new().name("fuse".into()).spawn(answer).map_err(failed())?;
        let announced =
            ready.map_or_else(|| sd_notify::notify(&[NotifyState::Ready]), Ready::signal);
        if announced.is_err() || signals.forever().next().is_some() {
            // Another mount may have taken the place of this one.
            if Mounted::at(point)?.is_some_and(|now| now.device() == mounted.device()) {
                mounted.unmount(true)?;
            }
        }
        announced
            .and(end.recv_timeout(GRACE).unwrap_or(Ok(())))
            .map_err(Failure::at(point.display()))
    }
}

/// A member under the mount point would make the daemon wait for itself.
fn check_outside(point: &Path, member: &Address) -> Result<()> {
    let point = Address::Directory(point.into());
    if point.contains(member) || member.contains(&point) {
        return Err(Failure::usage(format!(
            "the mount point {point} and the member {member} must not lie inside one another"
        )));
    }
    Ok(())
}

fn vet(point: PathBuf, connector: Connector) -> Vet {
    Box::new(move |request| {
        let (new, key_file): (Vec<_>, _) = match request {
            Request::Add { members, key_file } => (members.iter().collect(), key_file),
            Request::Replace { pairs, key_file } => {
                (pairs.iter().map(|(_, new)| new).collect(), key_file)
            }
            _ => return Ok(()),
        };
        new.into_iter().try_for_each(|member| check_outside(&point, member))?;
        connector.offer_key(key_file.as_deref().map(Path::new))
    })
}

/// A panic in one of FUSE's threads would otherwise go unnoticed, with its call never answered.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}\n{}", std::backtrace::Backtrace::capture());
        std::process::abort();
    }));
}
