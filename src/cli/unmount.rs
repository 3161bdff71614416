//! `mendfs unmount`.

use std::path::PathBuf;

use super::control::Request;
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
        let mounted = Mounted::require(&self.mountpoint)?;
        if mounted.is_stale() {
            return mounted.clear();
        }
        let mut daemon = mounted.connect()?;
        if let Err(failure) = daemon.call::<()>(&Request::Sync)
            && !self.force
        {
            let message = format!(
                "still mounted, because some changes cannot be saved (--force gives them up): {}",
                failure.message
            );
            return Err(Failure { message, ..failure });
        }
        daemon.call::<()>(&Request::Farewell)?;
        mounted.unmount(false)?;
        daemon.see_off()
    }
}
