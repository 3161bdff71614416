//! The durability model against a seeded simulation of whole clusters.
//!
//! Losses must be frequent to be counted, so these members fail far more often than real ones.
//! `cargo test --lib durability -- --nocapture` prints both sets of figures.

use std::time::Duration;

use fastrand::Rng;

use super::assert_near;
use crate::theory::durability::YEAR;
use crate::theory::{Cluster, Strategy};

#[derive(Clone, Default)]
struct Segment {
    /// One bit for each member.
    placed: u64,
    missing: u64,
    short_since: f64,
    whole_at: f64,
    traffic: f64,
}

/// Fails members at random until data has been lost `LOSSES` times, and starts afresh after each.
/// Gives the losses and the repair bytes per year.
fn simulate(cluster: &Cluster, k: usize, m: usize, count: usize) -> (f64, f64) {
    const LOSSES: usize = 4000;
    let mut rng = Rng::with_seed(1);
    let pick = |rng: &mut Rng, count| -> u64 {
        rng.choose_multiple(0..cluster.members, count).into_iter().map(|member| 1 << member).sum()
    };
    let place = |_| Segment { placed: pick(&mut rng, k + m), ..Segment::default() };
    let mut segments: Vec<_> = (0..count).map(place).collect();
    let failures = cluster.members as f64 * cluster.failure_rate / YEAR;
    let bursts = failures * cluster.burst_share / cluster.burst_size as f64;
    let events = bursts + failures * (1.0 - cluster.burst_share);

    let (mut now, mut losses, mut traffic) = (0.0, 0, 0.0);
    while losses < LOSSES {
        now -= (1.0 - rng.f64()).ln() / events;
        let size = if rng.f64() * events < bursts { cluster.burst_size } else { 1 };
        let failed = pick(&mut rng, size);
        for segment in &mut segments {
            if segment.missing != 0 && segment.whole_at <= now {
                traffic += segment.traffic;
                segment.missing = 0;
            }
            if failed & segment.placed & !segment.missing == 0 {
                continue;
            }
            if segment.missing == 0 {
                segment.short_since = now;
            }
            segment.missing |= failed & segment.placed;
            let r = segment.missing.count_ones() as usize;
            let deadline = segment.short_since + cluster.repair_deadline.as_secs_f64();
            let start =
                if r >= cluster.repair_threshold || r >= m { now } else { deadline.max(now) };
            segment.traffic = (k + r - 1) as f64;
            let transfer = segment.traffic / r as f64 * cluster.member_bytes / cluster.link_speed;
            segment.whole_at = start + cluster.replace_time.as_secs_f64() + transfer;
        }
        if segments.iter().any(|segment| segment.missing.count_ones() as usize > m) {
            losses += 1;
            segments.iter_mut().for_each(|segment| segment.missing = 0);
        }
    }
    let shard_bytes = cluster.members as f64 * cluster.member_bytes / (count * (k + m)) as f64;
    (LOSSES as f64 * YEAR / now, traffic * shard_bytes * YEAR / now)
}

/// The model's losses and traffic, as multiples of the simulation's.
fn model_over_simulation(mut cluster: Cluster, k: usize, m: usize, segments: usize) -> (f64, f64) {
    let usable = cluster.forecast(k, m).unwrap().usable_bytes;
    cluster.segment_bytes = usable / segments as f64;
    let forecast = cluster.forecast(k, m).unwrap();
    let model = (-(-forecast.yearly_loss).ln_1p(), forecast.yearly_repair_bytes);
    let (losses, traffic) = simulate(&cluster, k, m, segments);
    println!(
        "{k}+{m}, {segments} segments on {} members, threshold {}: \
         losses a year {:.4} by model, {losses:.4} simulated; bytes {:.3e} and {traffic:.3e}",
        cluster.members, cluster.repair_threshold, model.0, model.1
    );
    (model.0 / losses, model.1 / traffic)
}

fn fragile(members: usize, repair_threshold: usize) -> Cluster {
    let repair_deadline = Duration::from_hours(30 * 24);
    Cluster { failure_rate: 1.0, repair_threshold, repair_deadline, ..Cluster::new(members, 16e12) }
}

#[test]
fn the_model_matches_where_segments_span_all_members() {
    for (cluster, k, m) in [
        (fragile(5, 1), 4, 1),
        (Cluster { burst_share: 0.0, ..fragile(6, 1) }, 4, 2),
        (fragile(6, 1), 4, 2),
        (fragile(6, 5), 4, 2),
        (Cluster { burst_share: 0.5, burst_size: 3, ..fragile(14, 1) }, 10, 4),
        (fragile(14, 3), 10, 4),
    ] {
        let (losses, traffic) = model_over_simulation(cluster, k, m, 1);
        // Four standard deviations of the count of losses.
        assert_near(losses, 1.0, 0.065);
        assert_near(traffic, 1.0, 0.03);
    }
}

#[test]
fn the_model_errs_towards_loss_where_segments_are_spread() {
    for (members, threshold, segments) in [(12, 1, 200), (40, 1, 20), (40, 1, 500), (40, 2, 100)] {
        let cluster = Cluster { failure_rate: 0.2, ..fragile(members, threshold) };
        let (losses, traffic) = model_over_simulation(cluster, 4, 2, segments);
        assert!((0.94..1.5).contains(&losses), "{losses}");
        assert_near(traffic, 1.0, 0.05);
    }
}

/// Far below what a simulation can count, loss is m more failures, each during a repair.
#[test]
fn tiny_chances_keep_their_precision() {
    let cluster = Cluster {
        failure_rate: 1e-4,
        burst_share: 0.0,
        replace_time: Duration::ZERO,
        strategy: Strategy::Individual,
        ..Cluster::new(12, 1e12)
    };
    let forecast = cluster.forecast(4, 8).unwrap();
    let during_repair = |alive| f64::from(alive) * 1e-4 * forecast.repair_seconds / YEAR;
    let expected = 12e-4 * (4..12).map(during_repair).product::<f64>();
    assert_near(forecast.yearly_loss, expected, 1e-4);
}

#[test]
fn waiting_saves_traffic_and_adds_risk() {
    let forecasts =
        [1, 2, 3, 4, 9].map(|threshold| fragile(14, threshold).forecast(10, 4).unwrap());
    for pair in forecasts[..4].windows(2) {
        assert!(pair[1].yearly_repair_bytes < pair[0].yearly_repair_bytes);
        assert!(pair[1].yearly_loss > pair[0].yearly_loss);
    }
    assert_eq!(forecasts[3], forecasts[4], "a segment that can lose no more does not wait");
    let no_wait = Cluster { repair_deadline: Duration::ZERO, ..fragile(14, 3) };
    assert_near(no_wait.forecast(10, 4).unwrap().yearly_loss, forecasts[0].yearly_loss, 1e-9);
}

#[test]
fn aligned_repair_needs_a_spare_helper() {
    let aligned = Cluster { strategy: Strategy::Aligned, ..Cluster::new(14, 1.0) };
    let traffic = |k, m| aligned.forecast(k, m).unwrap().repair_bytes;
    assert_eq!([traffic(2, 2), traffic(4, 2), traffic(4, 1)], [1.5, 2.5, 4.0]);
    assert!((5.5..6.0).contains(&traffic(10, 4)));
}
