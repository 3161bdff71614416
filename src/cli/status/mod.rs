//! `mendfs status`.

mod all;

use super::members::Found;
use super::target::TargetArgs;
use super::{Exit, Result, print};
use crate::daemon::control::Request;
use crate::daemon::mounted::Mounted;
use crate::member::Access;
use crate::pool::Depth;
use crate::volume::{self, Condition, Options, Volume};

/// Say whether the data is safe, and what to do if it is not
#[derive(clap::Args)]
#[command(mut_arg("names", |names| names.required(false)))]
#[command(after_help = "\
Examples:
  mendfs status
  mendfs status mnt
  mendfs status --json disks/{1..6}

It exits with 0 if healthy, 1 if degraded or repairing, and 3 if some data cannot be read.
Without a TARGET it shows every mounted volume, and exits with the highest of their codes.")]
pub struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
}

impl Status {
    pub fn run(self) -> Result<Exit> {
        if self.target.is_empty() {
            return all::run(self.json);
        }
        let status = match self.target.find(Access::Read, "mendfs status")? {
            Found::Mounted(mounted) => ask(&mounted)?,
            Found::Free(opened) => {
                let pool = opened.pool.clone();
                Volume::open(*opened, Options::default()).map_or_else(
                    |error| volume::Status::unavailable(&pool, error.to_string()),
                    |volume| {
                        pool.prober.probe(Depth::Full);
                        volume.status()
                    },
                )
            }
        };
        print::result(self.json, &status, print::status)?;
        Ok(exit_code(&status))
    }
}

fn ask(mounted: &Mounted) -> Result<volume::Status> {
    mounted.connect()?.call(&Request::Status { fresh: true })
}

fn exit_code(status: &volume::Status) -> Exit {
    match status.state {
        Condition::Healthy => Exit::Done,
        Condition::Degraded | Condition::Repairing => Exit::Failed,
        Condition::Unavailable => Exit::Unreadable,
    }
}
