//! `mendfs passphrase`.

use std::path::PathBuf;

use super::target::Unmounted;
use super::{Failure, Result, print, secret};
use crate::pool::{self, State};

/// Change the passphrase of an encrypted volume that is not mounted
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs passphrase disks/{1..6}

No data is rewritten. If it is interrupted, either the old passphrase or the new one opens the volume.")]
pub struct Passphrase {
    /// The passphrase from now on [default: ask]
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    volume: Unmounted,
}

impl Passphrase {
    pub fn run(self) -> Result<()> {
        let opened = self.volume.open("mendfs passphrase")?;
        if !opened.pool.members().scheme().encrypted {
            return Err(pool::Error::NotEncrypted.into());
        }
        let new = secret::get(self.new_passphrase_file.as_deref(), "--new-passphrase-file", true)?;
        Unmounted::change(opened, |volume| {
            volume.pool().roots.set_passphrase(&new)?;
            volume
                .fs
                .store()
                .checkpoint()
                .map_err(Failure::at("either passphrase may hold now"))?;
            for member in volume.pool().members().iter().filter(|it| it.state() != State::Online) {
                log::warn!(
                    "{}. Until a mount writes to it, the old passphrase opens the key that it holds",
                    member.describe()
                );
            }
            print::lines(vec!["the passphrase has been changed".into()])
        })
    }
}
