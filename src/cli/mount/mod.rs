//! `mendfs mount`: opens a volume, serves it until it is unmounted, and closes it.

mod maintenance;
mod point;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::create::Shape;
use super::members::{self, Connector, Keys};
use super::{Exit, Failure, Result, values};
use crate::daemon::control::{Request, Server, Vet};
use crate::daemon::fork::{self, Ready, Side};
use crate::daemon::hook::Hook;
use crate::daemon::mounted::Mounted;
use crate::daemon::{metrics, session};
use crate::fuse;
use crate::member::{Access, Address};
use crate::pool::{self, Evidence, Settings, State};
use crate::system::{Limits, Spawner, paths};
use crate::volume::{Options, Volume};
use maintenance::Maintenance;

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
  writeback_cache        faster small writes, whose errors show only at close or fsync

The command of --on-event finds these in its environment:
  MENDFS_EVENT           degraded, unavailable, healthy, damage or low-space
  MENDFS_MESSAGE         the same in a sentence
  MENDFS_MOUNTPOINT      and MENDFS_VOLUME, the volume's id
  MENDFS_CAN_LOSE        how many more members may go
  MENDFS_MEMBERS         the members that are not online, one a line
  MENDFS_DAMAGED_SHARDS  and MENDFS_UNRECOVERABLE, paths one a line: what a scrub has found")]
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
    /// Write although members that are away may hold newer changes or lost metadata, and give those up
    #[arg(long)]
    accept_rollback: bool,
    /// Go on without a member that takes longer for one call, if the volume can spare it [default: 25s]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    member_deadline: Option<Duration>,
    #[command(flatten)]
    keys: Keys,
    /// The directory where the files appear
    mountpoint: PathBuf,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
    /// Serve a status page at http://ADDRESS/ and Prometheus metrics at /metrics; a bare port means 127.0.0.1
    #[arg(long, value_name = "ADDRESS", value_parser = values::listen_address, help_heading = "Monitoring")]
    metrics: Option<SocketAddr>,
    /// Run this shell command when redundancy drops or returns, a scrub finds damage, or space runs low
    #[arg(long, value_name = "COMMAND", help_heading = "Monitoring")]
    on_event: Option<OsString>,
    #[command(flatten)]
    maintenance: Maintenance,
    /// What mount(8) calls the volume. It finds its own options again only under that name.
    #[arg(skip)]
    pub source: Option<String>,
}

impl Mount {
    pub fn run(self) -> Result<Exit> {
        let mut fuse_options = fuse::Options::default();
        for option in &self.options {
            fuse_options.set(option).map_err(Failure::usage)?;
        }
        if self.member_deadline.is_some_and(|time| !(1..=3600).contains(&time.as_secs())) {
            return Err(Failure::usage("--member-deadline must be from 1s to 1h"));
        }
        self.shape.properties()?;
        // Before any path is looked at: a process cannot end while a look at a hung disk is stuck.
        let ready = match self.foreground {
            true => Ready::Foreground,
            false => match fork::fork().map_err(Failure::at("cannot start the daemon"))? {
                Side::Command(exit) => return Ok(exit),
                Side::Daemon(ready) => ready,
            },
        };
        self.member_deadline.into_iter().for_each(paths::set_patience);
        let (options, named) = (self.maintenance.options()?, self.shape.members(&self.members)?);
        // `mount -a` cannot tell this by itself if the volume was mounted under another name.
        let is_done = |mounted: Mounted| named.iter().any(|member| mounted.has(member));
        if self.source.is_some() && Mounted::at(&self.mountpoint)?.is_some_and(is_done) {
            return ready.signal().map(|()| Exit::Done).map_err(Failure::new);
        }
        fuse::check_access().map_err(Failure::new)?;
        let point = point::prepare(&self.mountpoint, &named, self.create)?;
        fork::abort_on_panic();
        let spawner = self.on_event.as_ref().map(|_| Spawner::start(!self.foreground));
        let spawner = spawner.transpose().map_err(Failure::at("cannot watch for events"))?;
        let limits = Limits::raise();

        let mut connector = Connector::new(&self.keys)?;
        connector.deadline = self.member_deadline.unwrap_or(connector.deadline);
        let access = if fuse_options.read_only { Access::Read } else { Access::Write };
        let doing = format!("the mount at {}", point.display());
        let mut settings = connector.settings(&named, access, &doing)?;
        if self.accept_rollback {
            (settings.accept_rollback, settings.evidence) = (true, Evidence::ReadErrors);
        }
        let volume = Arc::new(self.open(settings, options, &named)?);
        volume.override_settings([self.shape.properties()?, self.maintenance.overrides()].concat());
        volume.mount_point.get_or_init(|| point.clone());
        for member in volume.pool().members().iter() {
            point::check_outside(&point, &member.address)?;
        }
        if self.create {
            std::fs::create_dir_all(&point).map_err(Failure::at(point.display()))?;
        }

        let metrics =
            self.metrics.map(|address| metrics::serve(address, volume.clone())).transpose()?;
        let on_event = self.on_event.map(|command| limits.with_old_limit(&command));
        let hook = Hook::start(on_event.zip(spawner), &volume, &point)?;
        let mut control = Server::start(volume.clone(), vet(point.clone(), connector))?;
        let source = self.source.unwrap_or_else(|| default_source(&volume));
        let served = session::serve(&volume, &point, source, &fuse_options, &mut control, ready);
        let closed = volume.close().map_err(Failure::from).and(served);
        drop((hook, metrics));
        if !volume.pool().release() {
            log::warn!("a member hangs, and stays locked until it answers");
        }
        control.report_close(&closed);
        closed.map(|()| Exit::Done)
    }

    fn open(&self, settings: Settings, options: Options, named: &[Address]) -> Result<Volume> {
        let may_create = self.create && settings.access == Access::Write;
        let volume = match members::find(&settings, named) {
            Err(pool::Error::NoVolume(_)) if may_create => {
                return self.shape.create(&self.keys, settings, options, named);
            }
            Err(error @ pool::Error::NoVolume(_)) => {
                return Err(Failure::new(format!(
                    "{error}\nName each member, not the directory above them. To make a volume there, run `mendfs create`, or pass --create to `mendfs mount`"
                )));
            }
            // There are labels and no root. Creating goes on only if there is nothing else either.
            Err(error @ pool::Error::Unavailable { .. }) if may_create => {
                return self
                    .shape
                    .create(&self.keys, settings, options, named)
                    .map_err(|_| error.into());
            }
            found => {
                let opened = found?.free()?;
                self.keys.passphrase.check_used_by(&opened.pool)?;
                self.shape.check_encryption(&opened.pool)?;
                Volume::open(opened, options)?
            }
        };
        self.warn(&volume);
        Ok(volume)
    }

    fn warn(&self, volume: &Volume) {
        volume.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        for member in
            volume.pool().members().iter().filter(|member| member.state() != State::Online)
        {
            log::warn!("{}", member.describe());
        }
        if self.shape.contradicts(volume.pool()) {
            let code = volume.pool().placement().data_code();
            log::warn!(
                "the volume exists, and keeps its {code} code, its segment size and its fast members; see `mendfs reshape` and `mendfs add`"
            );
        }
    }
}

/// For the kernel's table. `df -l` and others take a source with a colon for a remote one.
fn default_source(volume: &Volume) -> String {
    let members = volume.pool().members();
    let remote = members.iter().find(|member| !matches!(member.address, Address::Directory(_)));
    remote.map_or("mendfs".into(), |member| member.address.to_string())
}

/// New members must lie outside the mount, and may bring the key that it lacks.
fn vet(point: PathBuf, connector: Connector) -> Vet {
    Box::new(move |request| {
        let request = match request {
            Request::Forecast(changes) => changes.first().unwrap_or(request),
            _ => request,
        };
        let (new, key_file): (Vec<_>, _) = match request {
            Request::Add { members, key_file, .. } => (members.iter().collect(), key_file),
            Request::Replace { pairs, key_file, .. } => {
                (pairs.iter().map(|(_, new)| new).collect(), key_file)
            }
            _ => return Ok(()),
        };
        new.into_iter().try_for_each(|member| point::check_outside(&point, member))?;
        connector.offer_key(key_file.as_deref().map(Path::new))
    })
}
