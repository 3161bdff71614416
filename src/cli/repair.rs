//! `mendfs repair` and `mendfs scrub`: the commands that make segments whole.

use super::target::TargetArgs;
use super::{Exit, Result, print};
use crate::daemon::control::Request;
use crate::exchange::Strategy;
use crate::repair::{Report, ScrubReport};

#[derive(Clone, Copy, clap::ValueEnum)]
enum StrategyName {
    /// Aligned where shard servers make it pay, or else cooperative
    Auto,
    /// Each newcomer decodes a part, and they trade results
    Cooperative,
    /// The same with helpers that send sums, which moves less
    Aligned,
    /// One newcomer decodes everything, and sends the others theirs
    Forward,
    /// Each newcomer downloads and decodes everything itself
    Individual,
}

/// Rebuild lost members and missing shards now, and wait until that is done
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs repair mnt
  mendfs repair --json --strategy forward disks/{1..6}")]
pub struct Repair {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How the newcomers share the work
    #[arg(long, value_enum, ignore_case = true, default_value = "auto")]
    strategy: StrategyName,
    #[command(flatten)]
    target: TargetArgs,
}

impl Repair {
    pub fn run(self) -> Result<Exit> {
        let strategy = match self.strategy {
            StrategyName::Auto => None,
            StrategyName::Cooperative => Some(Strategy::Cooperative),
            StrategyName::Aligned => Some(Strategy::Aligned),
            StrategyName::Forward => Some(Strategy::Forward),
            StrategyName::Individual => Some(Strategy::Individual),
        };
        let report: Report = self.target.run("mendfs repair", Request::Repair(strategy))?;
        print::result(self.json, &report, print::repair)?;
        report.errors.iter().for_each(|error| log::error!("{error}"));
        Ok(exit(&report.unrecoverable, report.errors.is_empty()))
    }
}

/// Read every shard, rewrite the bad ones, and list the files that cannot be recovered
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs scrub mnt
  mendfs scrub --json disks/{1..6}

A scrub that was cut short carries on from where it was.")]
pub struct Scrub {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
}

impl Scrub {
    pub fn run(self) -> Result<Exit> {
        let report: ScrubReport = self.target.run("mendfs scrub", Request::Scrub)?;
        print::result(self.json, &report, print::scrub)?;
        Ok(exit(&report.unrecoverable, report.unchecked_shards == 0))
    }
}

fn exit(unrecoverable: &[String], complete: bool) -> Exit {
    match unrecoverable {
        [] if complete => Exit::Done,
        [] => Exit::Failed,
        _ => Exit::Unreadable,
    }
}
