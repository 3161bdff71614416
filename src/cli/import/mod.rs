//! `mendfs import`: merges directories into a mounted volume, and can empty them as it goes.
//!
//! It is an ordinary client of the mount. `survey` and `room` check that all will fit, `order`
//! chooses what comes next, and `batch` has the steps that keep each file safe.

mod attributes;
mod batch;
mod contents;
mod directories;
mod disks;
mod lease;
mod names;
mod node;
mod order;
mod report;
mod room;
mod sorter;
mod sources;
mod staging;
mod survey;
mod tree;
mod walk;

use std::fs::{File, TryLockError};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use rustix::fs::OFlags;

use super::print::{self, count, size};
use super::{Exit, Failure, Result};
use crate::daemon::control::Request;
use crate::daemon::mounted::Mounted;
use crate::volume::{Condition, Status};
use directories::Directories;
use disks::Disks;
use node::{Directory, cannot};
use order::Order;
use report::{Report, Tally};
use staging::Staging;
use survey::{Share, Totals};
use tree::Tree;

/// How often it looks again for the room of the drafts that an earlier run has left.
const RECHECKS: u32 = 20;
const RECHECK_WAIT: Duration = Duration::from_millis(250);

/// Merge directories into a mounted volume, also from the disks that its members are on
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs import /pool /media/usb/photos
  mendfs import --move --dry-run /pool /mnt/disk{1..4}    # will it fit?
  mendfs import --move /pool /mnt/disk{1..4}

Nothing in the volume is replaced. Of different files with one name, that of the first source keeps
it, and the others become NAME.conflict-1.EXT and so on. Members, the mount point and other
filesystems inside a source are left out.

Run it again to go on after an interruption. It exits with 1 if any file could not be imported.")]
pub struct Import {
    /// Remove each file from its source, once its copy is durable and verified
    #[arg(long = "move")]
    moving: bool,
    /// Only check whether everything will fit
    #[arg(long, conflicts_with = "force")]
    dry_run: bool,
    /// Go on though not everything may fit, or the volume can lose no further member
    #[arg(long)]
    force: bool,
    mountpoint: PathBuf,
    /// A directory, whose contents go to the top of the volume
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
}

/// Each with the disk on which moving it frees room.
type Shares = Vec<(Option<usize>, Share)>;

/// One run.
struct Job<'a> {
    options: &'a Import,
    sources: Vec<Tree>,
    volume: Tree,
    /// The top of the volume, locked against other imports.
    top: File,
    staging_name: String,
    disks: Disks,
    report: Report,
}

impl Import {
    pub fn run(self) -> Result<Exit> {
        let job = self.open()?;
        let result = job.run();
        let tally = job.report.finish();
        match result {
            Ok(left) => self.conclude(tally, left),
            Err(error) if tally.files == 0 => Err(Failure::new(error)),
            Err(error) => Err(Failure::new(format!(
                "{error}\nstopped after {}; nothing is lost, and the same command goes on from here",
                count(tally.files, "file")
            ))),
        }
    }

    fn open(&self) -> Result<Job<'_>> {
        let (mounted, point) = (Mounted::require(&self.mountpoint)?, self.mountpoint.display());
        let status = disks::status(&mounted).map_err(Failure::new)?;
        if status.read_only {
            return Err(Failure::new(format!("{point} is read-only; see `mendfs status`")));
        }
        // With `O_DIRECT`, a copy is read from the daemon, and not from the pages that were written.
        let top = Directory::open(mounted.point(), OFlags::DIRECT).map_err(Failure::at(&point))?;
        let device = top.itself().map_err(Failure::at(&point))?.stat.id.0;
        let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        if device != mounted.device() {
            return Err(Failure::new(format!("{point} no longer leads to the volume")));
        }
        let volume = Tree::new(self.mountpoint.clone(), top, None);
        let passphrase = if status.encrypted {
            mounted.connect()?.call(&Request::PassphraseFile)?
        } else {
            None
        };
        let sources = sources::open(&self.sources, &volume, &status, passphrase, self.moving)?;
        let top = volume.top.file().map_err(Failure::at(&point))?;
        top.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Failure::new(format!("an import into {point} is running")),
            TryLockError::Error(error) => Failure::at(&point)(error),
        })?;
        let disks =
            Disks::new(mounted, &status).map_err(Failure::at("cannot look at the members"))?;
        self.check_redundancy(&disks, &status).map_err(Failure::new)?;
        if status.state != Condition::Healthy {
            log::warn!("the volume is {}; see `mendfs status`", status.state.name());
        }
        Ok(Job {
            options: self,
            report: Report::new(&sources, &volume),
            staging_name: Staging::name(&status.volume),
            disks,
            sources,
            volume,
            top,
        })
    }

    /// A file on one disk is safer than a copy that needs each of many.
    fn check_redundancy(&self, disks: &Disks, status: &Status) -> io::Result<()> {
        if disks.lack_redundancy(status) && self.moving && !self.force {
            return Err(io::Error::other(
                "the volume cannot lose another member, so no source is removed; see `mendfs status`, or add --force",
            ));
        }
        Ok(())
    }

    fn conclude(&self, tally: Tally, left: u64) -> Result<Exit> {
        let Tally { files, bytes, present, renamed, failed } = tally;
        if !self.dry_run {
            let verb = if self.moving { "moved" } else { "copied" };
            let mut line = format!("{verb} {} with {}", count(files, "file"), size(bytes));
            if present > 0 {
                line += &format!("; the volume already had {present} of them");
            }
            if renamed > 0 {
                line += &format!("; {} changed", count(renamed, "name"));
            }
            print::lines(vec![line])?;
        }
        if failed > 0 {
            log::error!(
                "{} failed, as listed above; fix that, and run it again",
                count(failed, "path")
            );
        } else if left > 0 {
            log::error!(
                "the sources have changed, and {} may be left; run it again",
                count(left, "file")
            );
        }
        Ok(if failed > 0 || left > 0 { Exit::Failed } else { Exit::Done })
    }
}

impl Job<'_> {
    /// Returns how many files are left that should have been imported.
    fn run(&self) -> io::Result<u64> {
        let Self { options, sources, volume, report, .. } = self;
        let has_cleared = !options.dry_run && Staging::clear(&volume.top, &self.staging_name)?;
        // Files that the volume has already must be durable before they are compared.
        self.sync()?;
        let (shares, Totals { files, bytes, .. }) = self.survey()?;
        if !options.force {
            self.check_fit(&shares, if has_cleared { RECHECKS } else { 0 })?;
        }
        if options.dry_run {
            return report.say("everything will fit".into()).map(|()| 0);
        }

        lease::survive_breaks()?;
        report.begin(bytes);
        let staging = directories::prepare_top(&sources[0], volume, report)
            .and_then(|()| Staging::new(&volume.top, &self.staging_name))
            .map_err(cannot(format_args!("write to {}", volume.path.display())))?;
        let directories =
            Directories { sources, volume, staging: &staging, report, last: None.into() };
        let may_remove = || options.check_redundancy(&self.disks, &self.disks.status()?);
        let (disks, moving) = (&self.disks, options.moving);
        let order = Order { directories: &directories, disks, moving, may_remove: &may_remove };
        let imported = directories
            .refuse_views()
            .and_then(|()| directories.make_all())
            .and_then(|()| order.run(&shares));
        // Also after a failure, since the user may never run it again.
        let finished =
            staging.remove().and_then(|()| directories.finish_all()).and_then(|()| self.sync());
        imported.and(finished)?;
        if moving { directories.prune() } else { Ok(files.saturating_sub(report.tally().files)) }
    }

    fn sync(&self) -> io::Result<()> {
        self.top.sync_all().map_err(cannot("sync the volume"))
    }

    fn survey(&self) -> io::Result<(Shares, Totals)> {
        let (mut shares, mut totals) = (Vec::new(), Totals::default());
        for (disk, own) in self.disks.share_out(&self.sources)? {
            let trees = (&self.sources[..], &self.volume);
            let share = Share::survey(own, trees, &self.report, &mut totals)?;
            shares.push((disk.filter(|_| self.options.moving), share));
        }
        let Totals { files, bytes, linked_outside } = totals;
        self.report.say(format!("found {} with {}", count(files, "file"), size(bytes)))?;
        if linked_outside > 0 && self.options.moving {
            log::warn!(
                "hard links outside the sources keep {} on the disks",
                count(linked_outside, "file")
            );
        }
        Ok((shares, totals))
    }

    fn check_fit(&self, shares: &[(Option<usize>, Share)], mut rechecks: u32) -> io::Result<()> {
        let loads = || shares.iter().map(|(disk, share)| (*disk, share.load.clone())).collect();
        loop {
            let model = self.disks.model()?;
            let Some(left) = model.shortfall(loads()) else { return Ok(()) };
            if rechecks == 0 {
                return Err(io::Error::other(format!(
                    "not everything will fit: the volume has {} free now, and would run out of room with {} still to come\nfree some space on the fullest disks, or add a member; --force imports as much as fits",
                    size(model.free_bytes),
                    size(left)
                )));
            }
            rechecks -= 1;
            std::thread::sleep(RECHECK_WAIT);
        }
    }
}
