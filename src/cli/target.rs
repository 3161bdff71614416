//! The volume that a command is about: mounted, and asked through its daemon, or opened for the command.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::de::DeserializeOwned;

use super::members::{self, Connector, Found, Keys};
use super::{Failure, Result};
use crate::daemon::control::{Request, execute};
use crate::daemon::mounted::Mounted;
use crate::member::{Access, Address};
use crate::pool::{self, Opened};
use crate::repair::Activity;
use crate::system::Notify;
use crate::volume::{Options, Scheduler, Status, Volume};

#[derive(clap::Args)]
pub struct TargetArgs {
    #[command(flatten)]
    keys: Keys,
    /// A mount point, or the members of a volume that is not mounted
    #[arg(required = true, value_name = "TARGET")]
    names: Vec<OsString>,
}

/// For what cannot be done to a mounted volume.
#[derive(clap::Args)]
pub struct Unmounted {
    #[command(flatten)]
    keys: Keys,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

pub enum Target {
    Mounted(Mounted),
    Open(Arc<Volume>),
}

impl TargetArgs {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// `None` unless that is what was named.
    pub fn mount_point(&self) -> Result<Option<Mounted>> {
        if let [point] = &self.names[..] { Mounted::at(Path::new(point)) } else { Ok(None) }
    }

    pub fn find(&self, access: Access, doing: &str) -> Result<Found> {
        if let Some(mounted) = self.mount_point()? {
            return Ok(Found::Mounted(mounted));
        }
        let named = members::parse(&self.names)?;
        let settings = Connector::new(&self.keys)?.settings(&named, access, doing)?;
        match (members::find(&settings, &named), &named[..]) {
            (Err(pool::Error::NoVolume(_)), [Address::Directory(path)]) => {
                Err(Failure::new(format!(
                    "no mendfs volume is mounted at {}, nor is that a member of one; name a mount point, or the members of a volume that is not mounted",
                    path.display()
                )))
            }
            (Ok(Found::Free(opened)), _) => {
                self.keys.passphrase.check_used_by(&opened.pool).map(|()| Found::Free(opened))
            }
            (found, _) => Ok(found?),
        }
    }

    /// Runs a long job on the volume.
    pub fn run<T: DeserializeOwned>(&self, doing: &str, request: Request) -> Result<T> {
        let volume = match self.find(Access::Write, doing)? {
            Found::Mounted(mounted) => return Target::Mounted(mounted).call_with_progress(request),
            Found::Free(opened) => Volume::open(*opened, Options::default())?,
        };
        volume.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let volume = Arc::new(volume);
        let watching = Scheduler::watching(&volume).start();
        let watching = watching.map_err(Failure::at("cannot start a thread"))?;
        let result = Target::Open(volume.clone()).call_with_progress(request);
        drop(watching);
        volume.close().map_err(Failure::from).and(result)
    }
}

impl Unmounted {
    pub fn open(&self, doing: &str) -> Result<Opened> {
        let target = TargetArgs { keys: self.keys.clone(), names: self.members.clone() };
        match target.find(Access::Write, doing)? {
            Found::Free(opened) => Ok(*opened),
            Found::Mounted(mounted) => Err(Failure::new(format!(
                "the volume is mounted at {}; unmount it, and name its members",
                mounted.point().display()
            ))),
        }
    }

    /// Becomes the writer for one change.
    pub fn change(opened: Opened, change: impl FnOnce(&Volume) -> Result<()>) -> Result<()> {
        let volume = Volume::open(opened, Options::default())?;
        volume.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let changed =
            volume.fs.store().waiting_for().map_or_else(|| change(&volume), |it| Err(it.into()));
        changed.and(volume.close().map_err(Failure::from))
    }
}

impl Target {
    /// A mount whose daemon knows the requests that the first release lacks.
    pub fn recent(point: &Path) -> Result<Self> {
        let mounted = Mounted::require(point)?;
        let status: Status = mounted.connect()?.call(&Request::Status { fresh: false })?;
        // Only a daemon of the first release gives no code for the metadata.
        if status.metadata_parity == 0 {
            return Err(Failure::new(
                "the volume is mounted by mendfs 0.1.0; mount it with this version first",
            ));
        }
        Ok(Self::Mounted(mounted))
    }

    pub fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        match self {
            Self::Mounted(mounted) => mounted.connect()?.call(&request),
            Self::Open(volume) => {
                serde_json::from_value(execute(volume, request)?).map_err(Failure::new)
            }
        }
    }

    /// Shows a bar meanwhile, on a terminal.
    pub fn call_with_progress<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let done = Notify::default();
        thread::scope(|scope| {
            if std::io::stderr().is_terminal() {
                scope.spawn(|| self.show_progress(&done));
            }
            let result = self.call(request);
            done.close();
            result
        })
    }

    fn show_progress(&self, done: &Notify) {
        let style = ProgressStyle::with_template(
            "{prefix} {wide_bar} {binary_bytes} of {binary_total_bytes}{msg}",
        );
        let bar =
            ProgressBar::new(1).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        while done.wait(Duration::from_millis(200)) {
            if let Ok(Some::<Activity>(activity)) = self.call(Request::Activity) {
                bar.update(|state| {
                    state.set_len(activity.total_bytes);
                    state.set_pos(activity.done_bytes);
                });
                bar.set_prefix(activity.task.verb());
                bar.set_message(super::print::time_left(&activity));
            }
        }
        bar.finish_and_clear();
    }
}
