//! `mendfs set`.

use std::path::PathBuf;
use std::time::Duration;

use super::target::Target;
use super::{Failure, Result, print, values};
use crate::daemon::control::Request;
use crate::pool::Properties;
use crate::volume::Setting;

/// Show or change the settings that a volume keeps
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs set mnt
  mendfs set mnt compression=zstd snapshots=hourly:24,daily:30

Settings:
  compression     zstd, zstd:LEVEL from 1 to 19, or off. It applies to what is written from now on
  snapshots       how many to keep of minutely, hourly, daily, weekly and monthly ones, or off
  repair-rate     bytes of shards a second for repair, scrub and moves; with off they yield to other I/O
  scrub-interval  a time such as 30d, or never
  scrub-buckets   on or off: whether scheduled scrubs download from buckets, which may be billed

A flag of the mount wins over a setting.")]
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
        let settings: Vec<Setting> = Target::recent(&self.mountpoint)?.call(request)?;
        for Setting { name, overridden, .. } in &settings {
            overridden
                .iter()
                .for_each(|value| log::warn!("this mount was given --{name} {value}, which wins"));
        }
        print::lines(settings.iter().map(|it| format!("{}={}", it.name, it.value)).collect())
    }
}

/// Sizes and times are read as for the flags of a mount.
pub fn checked(name: &str, value: &str) -> Result<(String, String)> {
    let pair = match &*values::normalize(name) {
        "repair-rate" if matches!(&*values::normalize(value), "off" | "none") => {
            Ok((name.into(), "off".into()))
        }
        "repair-rate" => values::rate(value).map(repair_rate),
        "scrub-interval" => values::interval(value).map(scrub_interval),
        _ => Ok((name.into(), value.into())),
    };
    let (name, value) =
        pair.map_err(|error| Failure::usage(format!("{}: {error}", name.trim())))?;
    Properties::default().set(&name, &value).map_err(Failure::usage)?;
    Ok((name, value))
}

pub fn repair_rate(bytes: u64) -> (String, String) {
    ("repair-rate".into(), bytes.max(1).to_string())
}

/// Zero is for never.
pub fn scrub_interval(time: Duration) -> (String, String) {
    let value =
        if time.is_zero() { "never".into() } else { humantime::format_duration(time).to_string() };
    ("scrub-interval".into(), value)
}
