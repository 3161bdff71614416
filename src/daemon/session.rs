//! The life of a mount: from the kernel's first call until an unmount or a signal.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::mount::UnmountFlags;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::Server;
use super::failure::{Failure, Result};
use super::fork::Ready;
use super::mounted::Mounted;
use crate::fuse;
use crate::system::writeback;
use crate::volume::{Scheduler, Volume};

/// After a signal, programs with open files get this long to finish.
const GRACE: Duration = Duration::from_secs(3);

/// How long a stop waits for dirty pages. systemd gives a unit 90 s before it kills it.
const WRITEBACK_WAIT: Duration = Duration::from_secs(60);

/// Whole stripes, and several at once. Only root may raise it.
const READ_AHEAD_KIB: &str = "4096";

/// Returns once the filesystem is unmounted, or has been told to stop.
pub fn serve(
    volume: &Arc<Volume>,
    point: &Path,
    source: String,
    options: &fuse::Options,
    control: &mut Server,
    ready: Ready,
) -> Result<()> {
    let failed = || Failure::at::<io::Error>(format!("cannot mount at {}", point.display()));
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(failed())?;
    let _jobs = Scheduler::new(volume).start().map_err(failed())?;
    let _first = WindDown(volume);
    let naming = control.hold_commands()?;
    let session = fuse::Session::mount(volume.clone(), point, source, options).map_err(failed())?;
    let mounted = Mounted::require(point)?;
    control.name_after(mounted.device(), naming)?;
    mounted.register();
    raise_read_ahead(&mounted);

    let ((ended, end), wake) = (mpsc::channel(), signals.handle());
    let answer = move || {
        let sent = ended.send(session.run());
        wake.close();
        sent
    };
    thread::Builder::new().name("fuse".into()).spawn(answer).map_err(failed())?;
    let announced = ready.signal();
    let must_stop = announced.is_err() || signals.forever().next().is_some();
    if let Err(error) = sd_notify::notify(&[NotifyState::Stopping]) {
        log::debug!("cannot tell the service manager: {error}");
    }
    let ended = match must_stop {
        true => stop(&mounted, &end),
        false => end.recv().unwrap_or(Ok(())).map_err(Failure::at(point.display())),
    };
    mounted.unregister();
    announced.map_err(Failure::at(point.display())).and(ended)
}

/// However the session ends, this comes before the wait for the jobs.
struct WindDown<'a>(&'a Volume);

impl Drop for WindDown<'_> {
    fn drop(&mut self) {
        self.0.wind_down();
    }
}

/// Takes the mount away, and has the kernel hand over what programs have written.
fn stop(mounted: &Mounted, end: &Receiver<io::Result<()>>) -> Result<()> {
    let deadline = Instant::now() + WRITEBACK_WAIT;
    let flush = || {
        let left = deadline.saturating_duration_since(Instant::now()).max(GRACE);
        writeback::flush(mounted.device(), left)
            .map_err(Failure::at("cannot save all that was written to files that are still open"))
    };
    let flushed = flush();
    // Another mount may have taken the place of this one.
    let detached = mounted.is_on_top().and_then(|is_on_top| match is_on_top {
        true => mounted.unmount(UnmountFlags::DETACH),
        false => Ok(()),
    });
    let ended = match end.recv_timeout(GRACE) {
        Ok(ended) => ended.map_err(Failure::at(mounted.point().display())),
        Err(_) => flush(),
    };
    flushed.and(ended).and(detached)
}

fn raise_read_ahead(mounted: &Mounted) {
    let setting = format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device());
    if let Err(error) = std::fs::write(setting, READ_AHEAD_KIB) {
        log::debug!("keeping the kernel's read-ahead: {error}");
    }
}
