//! `mendfs unmount`, and the ways of unmounting that it shares with the helper of umount(8).

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use rustix::mount::UnmountFlags;

use super::{Failure, Result};
use crate::daemon::control::{Client, Request};
use crate::daemon::mounted::Mounted;
use crate::system::{Process, wait, writeback};

/// How long a forced unmount lets a daemon save, if it answers at all.
const FORCE_WAIT: Duration = Duration::from_secs(20);

/// A daemon that has closed the volume, or was killed, lasts longer only if a disk hangs.
const EXIT_WAIT: Duration = Duration::from_secs(5);

/// Unmount a volume, and wait until everything is durable and the daemon has gone
#[derive(clap::Args)]
#[command(
    visible_alias = "umount",
    after_help = "\
Example:
  mendfs unmount mnt

With --force, a daemon that is silent for 5 s, or has not finished after 20 s, is killed."
)]
pub struct Unmount {
    /// Unmount even if changes cannot be saved, and give them up
    #[arg(long)]
    force: bool,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

/// What a forced unmount does with a daemon that hangs.
#[derive(Clone, Copy, PartialEq)]
pub enum IfHung {
    Kill,
    /// It saves what it has, if it ever recovers.
    Leave,
}

impl Unmount {
    pub fn run(self) -> Result<()> {
        let mounted = Mounted::require(&self.mountpoint)?;
        if self.force { force(&mounted, IfHung::Kill) } else { unmount(&mounted) }
    }
}

/// Waits as long as it takes, and gives nothing up.
pub fn unmount(mounted: &Mounted) -> Result<()> {
    match mounted.ping() {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            log::warn!(
                "waiting for the daemon, which does not answer; see `mendfs unmount --help`"
            );
        }
        Err(_) if mounted.is_stale() => return mounted.clear(),
        _ => {}
    }
    save_and_unmount(mounted, |failure| {
        let message = format!(
            "still mounted, because some changes cannot be saved (--force gives them up): {}",
            failure.message
        );
        Err(Failure { message, ..failure })
    })
}

/// Saves what can be saved in a bounded time.
pub fn force(mounted: &Mounted, if_hung: IfHung) -> Result<()> {
    let process = mounted.process();
    match mounted.ping().map_err(|error| error.kind()) {
        Ok(()) | Err(ErrorKind::PermissionDenied) => {}
        Err(ErrorKind::ConnectionRefused) if mounted.is_stale() => return mounted.clear(),
        Err(_) => return cut_off(mounted, process, if_hung),
    }
    // A daemon of the first release does not know the request, and hangs up.
    if let Err(failure) =
        mounted.connect().and_then(|mut daemon| daemon.call::<()>(&Request::Hurry))
    {
        log::debug!("the daemon keeps its usual deadlines: {}", failure.message);
    }
    let same = mounted.clone();
    wait::for_thread("unmount", FORCE_WAIT, move || save_and_unmount(&same, |_| Ok(())))
        .map_err(Failure::at("cannot start a thread"))?
        .unwrap_or_else(|| cut_off(mounted, process, if_hung))
}

/// Aborts the kernel's connection to the daemon, so that the programs that wait for it fail.
pub fn cut_off(mounted: &Mounted, process: Option<Process>, if_hung: IfHung) -> Result<()> {
    if let (Some(process), IfHung::Kill) = (&process, if_hung) {
        process.kill().map_err(Failure::at(format!("cannot kill the daemon ({process})")))?;
        log::warn!(
            "killed the daemon ({process}), which hung; changes that were not synced may be lost"
        );
    }
    if mounted.is_on_top()? {
        if process.is_some() && if_hung == IfHung::Kill {
            mounted.remove_socket()?;
        }
        mounted.unmount(UnmountFlags::FORCE | UnmountFlags::DETACH)?;
    }
    mounted.unregister();
    match (process, if_hung) {
        (Some(process), IfHung::Kill) => await_exit(&process)?,
        (Some(process), IfHung::Leave) => log::warn!(
            "the daemon ({process}) hangs and still holds the members; it saves its changes if it recovers, and loses them if it is killed"
        ),
        (None, _) => {
            log::warn!("the daemon cannot be reached; changes that were not synced may be lost")
        }
    }
    Ok(())
}

fn save_and_unmount(mounted: &Mounted, if_unsaved: fn(Failure) -> Result<()>) -> Result<()> {
    // Both are opened now, because after the unmount the socket's name can pass to another daemon.
    let (mut daemon, mut waiter) = (mounted.connect()?, mounted.connect()?);
    let (process, others) = (daemon.process(), mounted.others()?);
    daemon.call(&Request::Sync).or_else(if_unsaved)?;
    writeback::await_queue(mounted.device());
    waiter.call::<()>(&Request::WaitForClose)?;
    mounted.unmount(UnmountFlags::empty())?;
    if is_mounted_elsewhere(&others, &mut daemon, &waiter)? {
        log::warn!("the volume is still mounted elsewhere, so its daemon stays");
        return daemon.call(&Request::Sync);
    }
    let closed = waiter.answer::<()>();
    let gone = match process {
        Some(process) => await_exit(&process),
        // It is in another namespace. Its end of the socket closes together with its other files.
        None => waiter.has_answer().map(drop).map_err(Failure::at("cannot wait for the daemon")),
    };
    closed.and(gone)
}

/// A bind mount shows in the table. One in another namespace shows only in a daemon that carries on.
fn is_mounted_elsewhere(others: &[Mounted], daemon: &mut Client, waiter: &Client) -> Result<bool> {
    for other in others {
        if other.is_in_table()? {
            return Ok(true);
        }
    }
    let answered = waiter.has_answer().map_err(Failure::at("cannot reach the daemon"))?;
    Ok(!answered && matches!(daemon.call(&Request::IsClosing), Ok(false)))
}

fn await_exit(process: &Process) -> Result<()> {
    if !process.ends_within(EXIT_WAIT).map_err(Failure::at("cannot wait for the daemon"))? {
        log::warn!(
            "the daemon ({process}) is stuck in the kernel, and holds a member until its disk answers"
        );
    }
    Ok(())
}
