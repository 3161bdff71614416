//! `plan durability`: every sensible code for a set of members, with and without a threshold.

use std::time::Duration;

use serde_json::{Value, json};

use super::print;
use super::units::{self, Amount, Unit};
use crate::cli::{Result, values};
use crate::theory::{Cluster, Forecast, Strategy};

/// Listed beside the code that spans all members, where they are narrower than it.
const COMMON_DATA: [usize; 3] = [4, 8, 16];
const WIDEST_DATA: usize = 32;
const COMMON_PARITY: [usize; 4] = [1, 2, 3, 4];
/// From this many members on, failures overlap so often that more parity is called for.
const MANY_MEMBERS: usize = 100;
const LARGE_PARITY: [usize; 4] = [2, 3, 4, 6];

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  Eight disks in one machine:
    mendfs plan durability --members 8 --member-size 12TB --link-speed 200MB/s
  A thousand nodes:
    mendfs plan durability --members 1000 --member-size 16TB --link-speed 10Gbit/s
  What it saves and risks to wait up to a month for a third missing shard:
    mendfs plan durability --members 22 --member-size 2TB --data 16 --parity 6 \\
        --failure-rate 50% --repair-threshold 3 --repair-deadline 30d")]
pub struct Args {
    /// How many members there are
    #[arg(long, value_name = "N", value_parser = values::count)]
    members: usize,
    /// The size of each, such as 12TB
    #[arg(long, value_name = "SIZE", value_parser = units::amount)]
    member_size: Amount,
    /// The share of members that fail in a year, such as 2% or 0.02
    #[arg(long, value_name = "PERCENT", default_value = "2%", value_parser = units::share)]
    failure_rate: f64,
    /// The share of failures that come in bursts
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = units::share)]
    burst_share: f64,
    /// The members that one burst takes
    #[arg(long, value_name = "COUNT", default_value = "2", value_parser = values::count)]
    burst_size: usize,
    /// How fast a newcomer receives, such as 10Gbit/s or 200MB/s
    #[arg(long, value_name = "SPEED", default_value = "1Gbit/s", value_parser = units::speed)]
    link_speed: f64,
    /// How long it takes to get a newcomer ready
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::duration)]
    replace_time: Duration,
    /// How shards are rebuilt
    #[arg(long, value_enum, ignore_case = true, default_value = "cooperative")]
    strategy: StrategyName,
    /// Compare repairing at once with waiting until R shards are missing
    #[arg(long, value_name = "R", default_value = "2", value_parser = values::count)]
    repair_threshold: usize,
    /// The longest that a repair waits for the threshold
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = values::duration)]
    repair_deadline: Duration,
    /// Show only codes with K data shards (1 to 32)
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: Option<usize>,
    /// Show only codes with M parity shards (1 to 8)
    #[arg(long, value_name = "M", value_parser = values::count)]
    parity: Option<usize>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum StrategyName {
    /// What directories and S3 members use
    Cooperative,
    /// What shard servers use
    Aligned,
    /// Each newcomer downloads K shards: a baseline
    Individual,
}

impl Args {
    fn cluster(&self, repair_threshold: usize) -> Cluster {
        let mut cluster = Cluster::new(self.members, self.member_size.value);
        cluster.failure_rate = self.failure_rate;
        cluster.burst_share = self.burst_share;
        cluster.burst_size = self.burst_size;
        cluster.link_speed = self.link_speed;
        cluster.replace_time = self.replace_time;
        cluster.strategy = match self.strategy {
            StrategyName::Cooperative => Strategy::Cooperative,
            StrategyName::Aligned => Strategy::Aligned,
            StrategyName::Individual => Strategy::Individual,
        };
        cluster.repair_threshold = repair_threshold;
        cluster.repair_deadline = self.repair_deadline;
        cluster
    }

    fn strategy_name(&self) -> String {
        format!("{:?}", self.strategy).to_lowercase()
    }

    /// Each (k, m) to show. If none fits, the smallest stays, so that its error can say why.
    fn codes(&self) -> Vec<(usize, usize)> {
        let mut codes = Vec::new();
        let usual = if self.members < MANY_MEMBERS { COMMON_PARITY } else { LARGE_PARITY };
        for parity in self.parity.map_or(usual.to_vec(), |parity| vec![parity]) {
            let widest = self.members.saturating_sub(parity).clamp(1, WIDEST_DATA);
            let common = COMMON_DATA.into_iter().filter(|&data| data < widest).chain([widest]);
            let widths = self.data.map_or(common.collect(), |data| vec![data]);
            codes.extend(widths.into_iter().map(|data| (data, parity)));
        }
        let fits = |&(data, parity): &(usize, usize)| data.saturating_add(parity) <= self.members;
        if codes.iter().any(fits) {
            codes.retain(fits);
        }
        codes
    }
}

struct Row {
    data: usize,
    parity: usize,
    at_once: Forecast,
    waiting: Forecast,
}

impl Row {
    fn code(&self) -> String {
        format!("{}+{}", self.data, self.parity)
    }

    /// A segment that can lose no more never waits.
    fn waits_for(&self, args: &Args) -> usize {
        args.repair_threshold.min(self.parity)
    }

    /// `None` where repairs are too slow ever to end, so that there is nothing to compare.
    fn traffic_saved(&self) -> Option<f64> {
        let ratio = self.waiting.yearly_repair_bytes / self.at_once.yearly_repair_bytes;
        ratio.is_finite().then_some(1.0 - ratio)
    }

    fn loss_factor(&self) -> Option<f64> {
        Some(self.waiting.yearly_loss / self.at_once.yearly_loss).filter(|ratio| ratio.is_finite())
    }
}

pub fn answer(args: &Args, as_json: bool) -> Result<String> {
    let (at_once, waiting) = (args.cluster(1), args.cluster(args.repair_threshold));
    let mut rows = Vec::new();
    for (data, parity) in args.codes() {
        let (at_once, waiting) = (at_once.forecast(data, parity)?, waiting.forecast(data, parity)?);
        rows.push(Row { data, parity, at_once, waiting });
    }
    Ok(if as_json {
        print::json(&report_json(args, &rows))
    } else {
        [codes_text(args, &rows), threshold_text(args, &rows), assumptions_text(args)].join("\n")
    })
}

fn report_json(args: &Args, rows: &[Row]) -> Value {
    let code = |row: &Row| {
        json!({
            "data": row.data,
            "parity": row.parity,
            "usable_bytes": row.at_once.usable_bytes,
            "repair_bytes": row.at_once.repair_bytes,
            "repair_seconds": row.at_once.repair_seconds,
            "yearly_repair_bytes": row.at_once.yearly_repair_bytes,
            "yearly_loss": row.at_once.yearly_loss,
            "with_threshold": {
                "waits_for": row.waits_for(args),
                "yearly_repair_bytes": row.waiting.yearly_repair_bytes,
                "yearly_loss": row.waiting.yearly_loss,
                "traffic_saved": row.traffic_saved(),
                "loss_factor": row.loss_factor(),
            },
        })
    };
    json!({
        "assumptions": {
            "members": args.members,
            "member_bytes": args.member_size.value,
            "failure_rate": args.failure_rate,
            "burst_share": args.burst_share,
            "burst_size": args.burst_size,
            "link_bytes_per_second": args.link_speed,
            "replace_seconds": args.replace_time.as_secs_f64(),
            "strategy": args.strategy_name(),
            "repair_threshold": args.repair_threshold,
            "repair_deadline_seconds": args.repair_deadline.as_secs_f64(),
        },
        "codes": rows.iter().map(code).collect::<Value>(),
    })
}

fn bytes(args: &Args, value: f64) -> String {
    match args.member_size.unit {
        Unit::Plain => Unit::DecimalBytes.show(value),
        unit => unit.show(value),
    }
}

fn chance(value: f64) -> String {
    if value >= 0.01 { print::digits(value, 3) } else { format!("{value:.1e}") }
}

fn codes_text(args: &Args, rows: &[Row]) -> String {
    let header = ["code", "usable", "repair traffic", "repair time", "traffic/year", "loss/year"];
    let cells = rows.iter().map(|row| {
        [
            row.code(),
            bytes(args, row.at_once.usable_bytes),
            bytes(args, row.at_once.repair_bytes),
            print::time(row.at_once.repair_seconds),
            bytes(args, row.at_once.yearly_repair_bytes),
            chance(row.at_once.yearly_loss),
        ]
    });
    let table = print::table(header, cells);
    format!("Repairing at once (traffic and time are for one lost member):\n{table}")
}

fn threshold_text(args: &Args, rows: &[Row]) -> String {
    let threshold = args.repair_threshold;
    let rows: Vec<_> = rows.iter().filter(|row| row.waits_for(args) > 1).collect();
    if rows.is_empty() {
        return "No repair waits: that takes a threshold and a parity of 2 or more.\n".into();
    }
    let deadline = print::time(args.repair_deadline.as_secs_f64());
    let header = ["code", "waits for", "traffic/year", "saves", "loss/year", "risk grows"];
    let cells = rows.iter().map(|row| {
        [
            row.code(),
            format!("{} shards", row.waits_for(args)),
            bytes(args, row.waiting.yearly_repair_bytes),
            row.traffic_saved().map_or("-".to_owned(), print::percent),
            chance(row.waiting.yearly_loss),
            row.loss_factor().map_or("-".to_owned(), |factor| print::digits(factor, 3) + "x"),
        ]
    });
    let table = print::table(header, cells);
    format!("With --repair-threshold {threshold}, waiting at most {deadline}:\n{table}")
}

fn assumptions_text(args: &Args) -> String {
    let Args { members, burst_size, .. } = args;
    let size = bytes(args, args.member_size.value);
    let (failures, bursts) = (print::percent(args.failure_rate), print::percent(args.burst_share));
    let speed = Unit::DecimalBytes.show(args.link_speed);
    let replace = print::time(args.replace_time.as_secs_f64());
    let strategy = args.strategy_name();
    format!(
        "\
Assumptions:
- {members} full members of {size}. Each segment lies on a random choice of them.
- {failures} of them fail in a year; {bursts} of failures come in bursts of {burst_size} random members.
- Newcomers are ready after {replace}. Repair is {strategy}, at {speed}/s into each.
- A segment stays at risk until a whole member is rebuilt. A further failure restarts that.
- loss/year is the chance, from 0 to 1, of losing any data. It leaves out bad sectors,
  larger bursts, bugs and mistakes, which outweigh the smallest figures here.
"
    )
}
