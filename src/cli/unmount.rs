//! `mendfs unmount`.

use std::path::PathBuf;

use super::control::{Client, Request};
use super::mounted::Mounted;
use super::{Failure, Result};

/// Unmount a volume, and wait until everything is durable and the daemon has gone
#[derive(clap::Args)]
#[command(
    visible_alias = "umount",
    after_help = "\
Example:
  mendfs unmount mnt"
)]
pub struct Unmount {
    /// Unmount even if changes cannot be saved, and give them up
    #[arg(long)]
    force: bool,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Unmount {
    pub fn run(self) -> Result<()> {
        unmount(&Mounted::require(&self.mountpoint)?, self.force)
    }
}

pub fn unmount(mounted: &Mounted, force: bool) -> Result<()> {
    if mounted.is_stale() {
        return mounted.clear();
    }
    let mut daemon = mounted.connect()?;
    if let Err(failure) = daemon.call::<()>(&Request::Sync)
        && !force
    {
        let message = format!(
            "still mounted, because some changes cannot be saved (--force gives them up): {}",
            failure.message
        );
        return Err(Failure { message, ..failure });
    }
    daemon.call::<()>(&Request::Farewell)?;
    mounted.unmount(false)?;
    if is_mounted_elsewhere(mounted, &daemon)? {
        log::warn!("the volume is still mounted elsewhere, so its daemon stays");
        return mounted.connect()?.call(&Request::Sync);
    }
    daemon.see_off()
}

/// A bind mount shows in the table. One in another namespace shows only in a daemon that carries on.
fn is_mounted_elsewhere(mounted: &Mounted, daemon: &Client) -> Result<bool> {
    if mounted.is_in_table() {
        return Ok(true);
    }
    let is_closing = || mounted.connect()?.call(&Request::IsClosing);
    let answered = daemon.has_answer().map_err(Failure::at("cannot reach the daemon"))?;
    Ok(!answered && matches!(is_closing(), Ok(false)))
}
