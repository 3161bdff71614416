//! The life of a mount: from the kernel's first call until an unmount or a signal.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::daemon::Ready;
use crate::cli::mounted::Mounted;
use crate::cli::{Failure, Result};
use crate::fuse;
use crate::volume::{Background, Volume};

/// After a signal, programs with open files get this long to finish.
const GRACE: Duration = Duration::from_secs(3);

/// Whole stripes, and several at once. Only root may raise it.
const READ_AHEAD_KIB: &str = "4096";

/// Returns once the filesystem is unmounted, or has been told to stop.
pub fn serve(
    volume: &Arc<Volume>,
    point: &Path,
    source: String,
    options: &fuse::Options,
    ready: Ready,
) -> Result<()> {
    let failed = || Failure::at::<io::Error>(format!("cannot mount at {}", point.display()));
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(failed())?;
    let _background = Background::start(volume).map_err(failed())?;
    let session = fuse::Session::mount(volume.clone(), point, source, options).map_err(failed())?;
    let mounted = Mounted::require(point)?;
    raise_read_ahead(&mounted);

    let ((ended, end), wake) = (mpsc::channel(), signals.handle());
    let answer = move || {
        let sent = ended.send(session.run());
        wake.close();
        sent
    };
    thread::Builder::new().name("fuse".into()).spawn(answer).map_err(failed())?;
    let announced = ready.signal();
    let must_unmount = announced.is_err() || signals.forever().next().is_some();
    if let Err(error) = sd_notify::notify(&[NotifyState::Stopping]) {
        log::debug!("cannot tell the service manager: {error}");
    }
    // Another mount may have taken the place of this one.
    if must_unmount && Mounted::at(point)?.is_some_and(|now| now.device() == mounted.device()) {
        mounted.unmount(true)?;
    }
    let ended = end.recv_timeout(GRACE).unwrap_or(Ok(()));
    announced.and(ended).map_err(Failure::at(point.display()))
}

fn raise_read_ahead(mounted: &Mounted) {
    let setting = format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device());
    if let Err(error) = std::fs::write(setting, READ_AHEAD_KIB) {
        log::debug!("keeping the kernel's read-ahead: {error}");
    }
}
