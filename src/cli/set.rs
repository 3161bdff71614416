//! `mendfs set`.

use std::path::PathBuf;

use super::target::Target;
use super::{Failure, Result, print};
use crate::daemon::control::Request;
use crate::pool::Properties;

/// Show or change the settings that a volume keeps
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs set mnt
  mendfs set mnt compression=zstd snapshots=hourly:24,daily:30

Settings:
  compression  zstd, zstd:LEVEL from 1 to 19, or off. It applies to what is written from now on
  snapshots    how many to keep of minutely, hourly, daily, weekly and monthly ones, or off")]
pub struct Set {
    mountpoint: PathBuf,
    #[arg(value_name = "NAME=VALUE")]
    pairs: Vec<String>,
}

impl Set {
    pub fn run(self) -> Result<()> {
        let pairs = self.pairs.iter().map(|pair| {
            let malformed = || Failure::usage(format!("expected NAME=VALUE, and not {pair:?}"));
            let (name, value) = pair.split_once('=').ok_or_else(malformed)?;
            checked(name, value)
        });
        let request = Request::Set(pairs.collect::<Result<_>>()?);
        let now: Vec<(String, String)> = Target::recent(&self.mountpoint)?.call(request)?;
        print::lines(now.iter().map(|(name, value)| format!("{name}={value}")).collect())
    }
}

pub fn checked(name: &str, value: &str) -> Result<(String, String)> {
    Properties::default().set(name, value).map_err(Failure::usage)?;
    Ok((name.into(), value.into()))
}
