//! The flags that say when a mount repairs and scrubs.

use std::time::Duration;

use crate::cli::{Failure, Result, set, values};
use crate::repair::{Batching, Policy};
use crate::volume::Options;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum RepairMode {
    Auto,
    Manual,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Repair")]
pub struct Maintenance {
    /// With manual, nothing is rebuilt until `mendfs repair`
    #[arg(long, value_enum, ignore_case = true, default_value = "auto")]
    repair: RepairMode,
    /// Wait this long after a loss, so that losses close together share one repair
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    repair_delay: Duration,
    /// Hold a segment's repair until it lacks this many shards, or can lose no more
    #[arg(long, value_name = "R", default_value = "1", value_parser = values::count)]
    repair_threshold: usize,
    /// The longest that the threshold holds a repair
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = values::duration)]
    repair_deadline: Duration,
    /// Bytes of shards a second for repair, scrub and moves [default: the volume's setting]
    #[arg(long, value_name = "SIZE", value_parser = values::rate)]
    repair_rate: Option<u64>,
    /// Rebuild a member's shards on the others once it has been offline this long, or never
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::interval)]
    offline_limit: Duration,
    /// Scrub this often, or never [default: the volume's setting, at first 30d]
    #[arg(long, value_name = "TIME", value_parser = values::interval)]
    scrub_interval: Option<Duration>,
}

impl Maintenance {
    pub fn overrides(&self) -> Vec<(String, String)> {
        let rate = self.repair_rate.map(set::repair_rate);
        rate.into_iter().chain(self.scrub_interval.map(set::scrub_interval)).collect()
    }

    pub fn options(&self) -> Result<Options> {
        if self.repair_threshold == 0 {
            return Err(Failure::usage("--repair-threshold must be at least 1"));
        }
        let unless_never = |time: Duration| Some(time).filter(|time| !time.is_zero());
        let defaults = Options::default();
        let repair = Policy {
            delay: self.repair_delay,
            offline_limit: unless_never(self.offline_limit).unwrap_or(Duration::MAX),
            batching: (self.repair_threshold > 1).then_some(Batching {
                threshold: self.repair_threshold,
                deadline: self.repair_deadline,
            }),
            ..defaults.repair
        };
        Ok(Options { repair, automatic: self.repair == RepairMode::Auto, ..defaults })
    }
}
