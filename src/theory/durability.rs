//! What a code costs and risks on a given set of members.
//!
//! The model follows one segment through a cycle: whole, then short of shards and waiting for the
//! threshold or the deadline, then under repair, and at last whole again or lost. Its state is the
//! number of missing shards. Failures come at random; the deadline and a repair take fixed times.
//! Yearly figures are those of one cycle divided by its mean length.

use std::time::Duration;

use super::choose;
use super::error::{Error, positive, require};

pub(super) const YEAR: f64 = 365.25 * 86400.0;
const MAX_DATA: usize = 32;
const MAX_PARITY: usize = 8;
const MAX_MEMBERS: usize = 1_000_000;
const MAX_BURST: usize = 1000;
const MAX_FAILURE_RATE: f64 = 100.0;
const MAX_WAIT_YEARS: f64 = 10.0;
/// Shards this many places apart change their evaluation points together.
const ALIGNMENT_CLASSES: usize = 8;

/// How lost shards are rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Each newcomer downloads k shards.
    Individual,
    /// The paper's exact repair, with k helpers.
    Cooperative,
    /// Helpers send sums while more than k survive, as shard servers do.
    Aligned,
}

/// Equal, full members, and how they fail and are repaired.
#[derive(Clone, Debug)]
pub struct Cluster {
    /// How many members there are. Each segment lies on a random k + m of them.
    pub members: usize,
    /// The bytes on each.
    pub member_bytes: f64,
    /// The bytes of data in a segment.
    pub segment_bytes: f64,
    /// Failures per member and year, bursts included.
    pub failure_rate: f64,
    /// The share of those failures that come in bursts, from 0 to 1.
    pub burst_share: f64,
    /// A burst takes this many members at once, chosen at random.
    pub burst_size: usize,
    /// The bytes per second that a newcomer can receive.
    pub link_speed: f64,
    /// The time from deciding to repair until the newcomers are ready.
    pub replace_time: Duration,
    /// How they are then rebuilt.
    pub strategy: Strategy,
    /// Repair waits until a segment lacks this many shards, or can lose no more.
    pub repair_threshold: usize,
    /// The longest that it waits, from the segment's first missing shard.
    pub repair_deadline: Duration,
}

/// What to expect of one code on a [`Cluster`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Forecast {
    /// The bytes of data that fit.
    pub usable_bytes: f64,
    /// The traffic to rebuild one member that was lost alone.
    pub repair_bytes: f64,
    /// The time that this traffic takes.
    pub repair_seconds: f64,
    /// The mean traffic of all repairs in a year.
    pub yearly_repair_bytes: f64,
    /// The chance of losing any data within a year.
    pub yearly_loss: f64,
}

impl Cluster {
    /// `members` of `member_bytes` each, with 64 MiB segments. 2% fail in a year, a tenth of them
    /// in pairs. Repair is cooperative, starts after an hour with no threshold, and runs at
    /// 1 Gbit/s. The deadline is a day.
    #[must_use]
    pub fn new(members: usize, member_bytes: f64) -> Self {
        Self {
            members,
            member_bytes,
            segment_bytes: f64::from(64 << 20),
            failure_rate: 0.02,
            burst_share: 0.1,
            burst_size: 2,
            link_speed: 1e9 / 8.0,
            replace_time: Duration::from_hours(1),
            strategy: Strategy::Cooperative,
            repair_threshold: 1,
            repair_deadline: Duration::from_hours(24),
        }
    }

    /// The forecast for segments of `data` + `parity` shards.
    ///
    /// # Errors
    ///
    /// If no volume can have this code, if it needs more members, or if a field is out of range.
    pub fn forecast(&self, data: usize, parity: usize) -> Result<Forecast, Error> {
        self.check(data, parity)?;
        let segment = Segment { cluster: self, data, parity };
        let cycle = segment.cycle();
        let raw_bytes = self.members as f64 * self.member_bytes;
        let shard_bytes = raw_bytes / segment.shards() as f64;
        let usable_bytes = shard_bytes * data as f64;
        let losses = cycle.loss / cycle.years * segment.exposure(usable_bytes / self.segment_bytes);
        let repair_bytes = segment.received(1) * self.member_bytes;
        let forecast = Forecast {
            usable_bytes,
            repair_bytes,
            repair_seconds: repair_bytes / self.link_speed,
            yearly_repair_bytes: cycle.traffic / cycle.years * shard_bytes,
            yearly_loss: -(-losses).exp_m1(),
        };
        require!(
            (forecast.repair_seconds + forecast.yearly_repair_bytes + losses).is_finite(),
            "these sizes and rates are too far apart to compute with: check their units"
        );
        Ok(forecast)
    }

    fn check(&self, data: usize, parity: usize) -> Result<(), Error> {
        let Self { members, burst_size, .. } = *self;
        require!((1..=MAX_DATA).contains(&data), "data must be 1 to {MAX_DATA}, not {data}");
        require!(
            (1..=MAX_PARITY).contains(&parity),
            "parity must be 1 to {MAX_PARITY}, not {parity}"
        );
        require!(members <= MAX_MEMBERS, "{members} members are beyond the limit of {MAX_MEMBERS}");
        require!(
            data + parity <= members,
            "each shard needs a member of its own, so {data}+{parity} needs {} members, \
             not {members}",
            data + parity
        );
        positive("the member size", self.member_bytes)?;
        positive("the segment size", self.segment_bytes)?;
        positive("the link speed", self.link_speed)?;
        positive("the failure rate", self.failure_rate)?;
        require!(
            self.failure_rate <= MAX_FAILURE_RATE,
            "the failure rate is beyond the limit of {MAX_FAILURE_RATE} failures per member a year"
        );
        require!((0.0..=1.0).contains(&self.burst_share), "the burst share must be 0% to 100%");
        let largest = members.min(MAX_BURST);
        require!(
            (2..=largest).contains(&burst_size),
            "a burst must take 2 to {largest} members, not {burst_size}"
        );
        require!(self.repair_threshold >= 1, "the repair threshold must be at least 1");
        require!(
            years(self.repair_deadline.max(self.replace_time)) <= MAX_WAIT_YEARS,
            "the repair deadline and the replace time must each be at most {MAX_WAIT_YEARS} years"
        );
        Ok(())
    }
}

fn years(time: Duration) -> f64 {
    time.as_secs_f64() / YEAR
}

/// The means over one cycle.
struct Cycle {
    years: f64,
    /// In shard sizes.
    traffic: f64,
    /// The chance that it ends in loss.
    loss: f64,
}

/// Vectors here are indexed by the number of missing shards. Index m + 1 stands for loss.
struct Segment<'a> {
    cluster: &'a Cluster,
    data: usize,
    parity: usize,
}

impl Segment<'_> {
    fn shards(&self) -> usize {
        self.data + self.parity
    }

    /// The shard sizes that each of `lost` newcomers receives.
    fn received(&self, lost: usize) -> f64 {
        let (k, r, n) = (self.data as f64, lost as f64, self.shards());
        let cooperative = (k + r - 1.0) / r;
        match self.cluster.strategy {
            Strategy::Individual => k,
            Strategy::Aligned if lost < self.parity => {
                // Each other shard in the newcomer's class sends one slice more.
                let class = |shard| (shard % ALIGNMENT_CLASSES..n).step_by(ALIGNMENT_CLASSES).len();
                let mean_class = (0..n).map(class).sum::<usize>() as f64 / n as f64;
                cooperative.min((k + r - 1.0 + mean_class) / (r + 1.0))
            }
            Strategy::Aligned | Strategy::Cooperative => cooperative,
        }
    }

    /// How often in a year a segment that lacks `missing` shards moves to each worse state.
    fn rates(&self, missing: usize) -> Vec<f64> {
        let Cluster { members, failure_rate, burst_share, burst_size, .. } = *self.cluster;
        let alive = self.shards() - missing;
        let mut rates = vec![0.0; self.parity + 2];
        rates[missing + 1] = alive as f64 * failure_rate * (1.0 - burst_share);
        let bursts = members as f64 * failure_rate * burst_share / burst_size as f64;
        for hit in 1..=alive.min(burst_size) {
            let ways = choose(burst_size, hit) * choose(members - burst_size, alive - hit);
            rates[(missing + hit).min(self.parity + 1)] += bursts * ways / choose(members, alive);
        }
        rates
    }

    fn cycle(&self) -> Cycle {
        let Cluster { member_bytes, link_speed, replace_time, .. } = *self.cluster;
        let first = self.rates(0);
        let onset: f64 = first.iter().sum();
        let (mut reached, waited) = self.wait(first.iter().map(|r| r / onset).collect(), onset);
        let mut cycle = Cycle { years: 1.0 / onset + waited, traffic: 0.0, loss: 0.0 };

        // A failure during a repair starts it again, for all that is then missing.
        for missing in 1..=self.parity {
            let received = self.received(missing);
            let length = years(replace_time) + received * member_bytes / link_speed / YEAR;
            let rates = self.rates(missing);
            let total: f64 = rates.iter().sum();
            let spent = reached[missing] * -(-total * length).exp_m1() / total;
            cycle.years += spent;
            cycle.traffic += reached[missing] * (-total * length).exp() * received * missing as f64;
            for (worse, rate) in reached.iter_mut().zip(rates) {
                *worse += spent * rate;
            }
        }
        cycle.loss = reached[self.parity + 1];
        cycle
    }

    /// From the chance of each state at the first failure: their chances when the wait ends, and
    /// its mean length.
    ///
    /// This is uniformisation. A clock ticks at random at `tick_rate`, which no state's rate
    /// exceeds, and a tick may bring a failure. Terms are only added, so tiny chances stay exact.
    fn wait(&self, mut state: Vec<f64>, tick_rate: f64) -> (Vec<f64>, f64) {
        let waiting = 1..self.cluster.repair_threshold.min(self.parity);
        let rates: Vec<_> = waiting.clone().map(|missing| (missing, self.rates(missing))).collect();
        let mean_ticks = tick_rate * years(self.cluster.repair_deadline);
        let enough_ticks = (mean_ticks + 10.0 * mean_ticks.sqrt()) as usize + 4 * MAX_PARITY;

        let mut at_end = vec![0.0; state.len()];
        let (mut mean_wait, mut wait_so_far) = (0.0, 0.0);
        let mut log_chance = -mean_ticks;
        for tick in 1..=enough_ticks {
            let chance = log_chance.exp();
            for (end, now) in at_end.iter_mut().zip(&state) {
                *end += chance * now;
            }
            mean_wait += chance * wait_so_far;
            wait_so_far += state[waiting.clone()].iter().sum::<f64>() / tick_rate;
            log_chance += (mean_ticks / tick as f64).ln();

            // The worst state goes first, so that nothing moves twice in a tick.
            for (missing, rates) in rates.iter().rev() {
                let share = state[*missing] / tick_rate;
                for (worse, rate) in rates.iter().enumerate() {
                    state[worse] += share * rate;
                    state[*missing] -= share * rate;
                }
            }
        }
        (at_end, mean_wait)
    }

    /// How many times more often a volume of `segments` loses data than one segment does.
    ///
    /// Data goes when m + 1 members that share a segment are down. Segments on the same members go
    /// together, so what counts is the number of different such sets.
    fn exposure(&self, segments: f64) -> f64 {
        let fatal = self.parity + 1;
        let share = choose(self.shards(), fatal) / choose(self.cluster.members, fatal);
        -(segments.max(1.0) * (-share).ln_1p()).exp_m1() / share
    }
}
