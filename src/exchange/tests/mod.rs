//! Repairs of real segments in real directories.

mod segment;

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::Strategy::{Aligned, Cooperative, Forward, Individual};
use super::*;
use crate::member::shard::{FRAME, frame_offset};
use segment::Segment;

const STRATEGIES: [Strategy; 4] = [Individual, Forward, Cooperative, Aligned];

/// The failures that name a cause, of which there must be at least one.
fn causes(failures: Vec<Option<Failure>>) -> Vec<Failure> {
    let causes: Vec<_> =
        failures.into_iter().flatten().filter(|f| *f != Failure::Abandoned).collect();
    assert!(!causes.is_empty(), "nobody was blamed");
    causes
}

fn assert_near(counted: f64, expected: f64, what: &str) {
    assert!((counted / expected - 1.0).abs() < 0.002, "{what}: {counted}, not {expected}");
}

#[test]
fn counted_traffic_is_that_of_the_theory() {
    /// The lost shards, and the totals for individual, forward or cooperative, and aligned repair.
    type Row = (&'static [u8], f64, f64, Option<f64>);
    let table: [(usize, usize, &[Row]); 4] = [
        (2, 2, &[(&[1], 2.0, 2.0, Some(1.5)), (&[0, 3], 4.0, 3.0, None)]),
        (4, 2, &[(&[5], 4.0, 4.0, Some(2.5)), (&[1, 4], 8.0, 5.0, None)]),
        (
            4,
            3,
            &[
                (&[0], 4.0, 4.0, Some(2.5)),
                (&[2, 6], 8.0, 5.0, Some(4.0)),
                (&[0, 1, 5], 12.0, 6.0, None),
            ],
        ),
        (
            10,
            4,
            &[
                (&[6], 10.0, 10.0, Some(5.5)),
                (&[9], 10.0, 10.0, Some(6.0)),
                (&[6, 7], 20.0, 11.0, Some(8.0)),
                (&[2, 10], 20.0, 11.0, Some(26.0 / 3.0)),
                (&[0, 3, 8, 13], 40.0, 13.0, None),
            ],
        ),
    ];
    for (k, m, rows) in table {
        let segment = Segment::new(k, m, if k == 10 { 256 } else { 384 });
        for &(lost, individual, shared, aligned) in rows {
            let totals = [Some(individual), Some(shared), Some(shared), aligned];
            for (strategy, total) in STRATEGIES.into_iter().zip(totals) {
                let what = format!("{strategy:?} of {lost:?} in {k}+{m}");
                let chosen =
                    choose(Some(strategy), &segment.lose(lost, strategy), &segment.members);
                assert_eq!(chosen, total.map_or(Cooperative, |_| strategy), "{what}");
                let Some(total) = total else { continue };
                let received = segment.repair(lost, strategy);
                assert_near(received.iter().sum(), total, &what);
                let busiest =
                    if strategy == Forward { k as f64 } else { total / lost.len() as f64 };
                assert_near(received.into_iter().fold(0.0, f64::max), busiest, &what);
            }
        }
    }
}

#[test]
fn segments_of_any_length_are_rebuilt() {
    for rows in [1, 2, 127, 129, 333] {
        let segment = Segment::new(3, 4, rows);
        for strategy in STRATEGIES {
            segment.repair(&[0, 2, 6], strategy);
        }
    }
}

#[test]
fn the_narrowest_and_the_widest_code_are_rebuilt() {
    Segment::new(1, 1, 70).repair(&[0], Cooperative);
    let widest = Segment::new(32, 8, 260);
    widest.repair(&[0, 5, 9, 14, 23, 31, 32, 39], Cooperative);
    widest.repair(&[1, 2, 3, 4, 5, 39], Aligned);
}

#[test]
fn rows_past_the_last_period_are_repaired_cooperatively() {
    let received = Segment::new(4, 2, 96).repair(&[2], Aligned);
    assert_near(received[0], (64.0 * 2.5 + 32.0 * 4.0) / 96.0, "a period and a half");
}

#[test]
fn directories_and_short_segments_get_cooperative_repair() {
    let (long, short) = (Segment::new(4, 2, 64), Segment::new(4, 2, 63));
    assert_eq!(choose(None, &long.lose(&[1], Aligned), &long.members), Cooperative);
    assert_eq!(choose(Some(Aligned), &short.lose(&[1], Aligned), &short.members), Cooperative);
}

#[test]
fn different_parts_come_from_different_helpers() {
    let segment = Segment::new(2, 4, 100);
    let sent: [AtomicUsize; 6] = Default::default();
    let count = |from: u8, message: Bytes| {
        sent[usize::from(from)].fetch_add(message.len(), Relaxed);
        message
    };
    assert_eq!(segment.tapped(&segment.lose(&[1, 4], Cooperative), &count), [None, None]);
    assert_eq!(sent.map(AtomicUsize::into_inner), [50 * FRAME; 6]);
}

#[test]
fn the_other_helpers_run_ahead_of_a_slow_one() {
    let segment = Segment::new(4, 2, 256);
    for (strategy, others) in [(Cooperative, 3), (Aligned, 4)] {
        let (answers, changed) = (Mutex::new(0), Condvar::new());
        let hold_back = |from, message| {
            let mut answers = answers.lock();
            if from == 1 {
                let wait = changed.wait_while_for(
                    &mut answers,
                    |n| *n < 3 * others,
                    Duration::from_secs(60),
                );
                assert!(!wait.timed_out(), "downloads wait for each other");
            } else {
                *answers += 1;
                changed.notify_all();
            }
            message
        };
        assert_eq!(segment.tapped(&segment.lose(&[0], strategy), &hold_back), [None]);
    }
}

#[test]
fn a_damaged_short_or_missing_helper_is_blamed_and_nothing_is_left() {
    let segment = Segment::new(4, 3, 512);
    let mut rotten = segment.shards[1].clone();
    rotten[frame_offset(200) as usize..][..64 * FRAME].fill(0);
    let short = &segment.shards[1][..frame_offset(130) as usize];
    let misplaced = &segment.shards[2][..];
    for strategy in STRATEGIES {
        for bytes in [Some(&rotten[..]), Some(short), Some(misplaced), None] {
            let plan = segment.lose(&[0, 5], strategy);
            segment.set(1, bytes);
            for cause in causes(segment.failures(&plan)) {
                let Failure::Helper(ShardIndex(1), error) = cause else { panic!("{cause:?}") };
                assert_eq!(matches!(error, Error::Damaged(_)), bytes.is_some(), "{error}");
            }
            assert!(segment.holds_only_its_label(0) && segment.holds_only_its_label(5));
        }
    }
}

#[test]
fn whoever_sends_a_garbled_message_is_blamed() {
    let segment = Segment::new(4, 3, 256);
    let flip = |message: Bytes| [&[!message[0]], &message[1..]].concat().into();
    let cut = |message: Bytes| message.slice(1..);
    for strategy in [Forward, Cooperative, Aligned] {
        for (garble, sender) in [flip, cut].into_iter().flat_map(|f: fn(_) -> _| [(f, 0), (f, 1)]) {
            let tap = |from, message| if from == sender { garble(message) } else { message };
            for cause in causes(segment.tapped(&segment.lose(&[0, 5], strategy), &tap)) {
                let blamed = match cause {
                    Failure::Newcomer(ShardIndex(0), Error::Damaged(_)) => 0,
                    Failure::Helper(ShardIndex(1), Error::Damaged(_)) => 1,
                    other => panic!("{strategy:?}: {other:?}"),
                };
                assert_eq!(blamed, sender);
            }
            assert!(segment.holds_only_its_label(5));
        }
    }
}

#[test]
fn a_newcomer_that_cannot_store_still_serves_the_others() {
    for strategy in STRATEGIES {
        let segment = Segment::new(4, 3, 512);
        let plan = segment.lose(&[0, 5], strategy);
        fs::remove_dir_all(segment.folder(0)).unwrap();
        let outcomes = run(&plan, &segment.members);
        assert!(matches!(outcomes[0].failure, Some(Failure::Newcomer(ShardIndex(0), _))));
        assert_eq!(outcomes[0].rebuilt_bytes, 0);
        assert!(outcomes[1].failure.is_none() && segment.is_rebuilt(5), "{strategy:?}");
    }
}

#[test]
fn the_others_give_up_when_a_newcomer_never_starts() {
    let mut segment = Segment::new(4, 3, 600);
    let plan = segment.lose(&[0, 3, 5], Cooperative);
    segment.members[3] = None;
    assert!(matches!(causes(segment.failures(&plan))[..], [Failure::Newcomer(ShardIndex(3), _)]));
    assert!(segment.holds_only_its_label(0) && segment.holds_only_its_label(5));
}

#[test]
fn a_shard_with_the_wrong_digest_is_not_committed() {
    let segment = Segment::new(2, 2, 40);
    let plan = segment.lose(&[0], Cooperative);
    // A helper's block changes, and gets a checksum to match: only the digest can tell.
    let mut forged = segment.shards[1].clone();
    let frame = &mut forged[frame_offset(7) as usize..][..FRAME];
    frame[0] ^= 1;
    segment.coding.shard(ShardIndex(1)).stamp(7, frame);
    segment.set(1, Some(&forged));
    assert_eq!(segment.failures(&plan), [Some(Failure::WrongDigest)]);
    assert!(segment.holds_only_its_label(0));
}

#[test]
fn impossible_plans_are_refused() {
    let segment = Segment::new(4, 2, 64);
    let plan = segment.lose(&[0, 1], Cooperative);
    let helped_by = |helpers: &[u8]| Plan {
        helpers: helpers.iter().copied().map(ShardIndex).collect(),
        ..plan.clone()
    };
    let plans = [&[2, 3, 4][..], &[2, 3, 4, 4], &[1, 2, 3, 4], &[2, 3, 4, 200]].map(helped_by);
    for plan in plans.into_iter().chain([Plan { strategy: Aligned, ..plan.clone() }]) {
        let refused =
            |failure: &_| matches!(failure, Some(Failure::Newcomer(_, Error::Refused(_))));
        assert!(segment.failures(&plan).iter().all(refused), "{plan:?}");
    }
}

#[test]
fn impossible_requests_are_refused() {
    let (segment, me, other) = (Segment::new(4, 2, 320), ShardIndex(2), ShardIndex(0));
    segment.lose(&[0], Aligned);
    let ask =
        |request| help(participant(&segment.members, me).unwrap(), segment.coding, me, &request);
    let frames = |start, end| Request::Frames { rows: start..end };
    let sums = |rows, lost: &[_]| Request::Sums { rows, lost: lost.to_vec(), newcomer: other };
    assert_eq!(ask(frames(0, 256)).unwrap().len(), MAX_MESSAGE);
    for request in [
        frames(0, 257),
        frames(300, 321),
        frames(9, 8),
        frames(0, u64::MAX),
        sums(1..65, &[other]),
        sums(0..63, &[other]),
        sums(0..320, &[other]),
        sums(0..64, &[]),
        sums(0..64, &[other; 5000]),
    ] {
        assert!(matches!(ask(request), Err(Error::Refused(_))));
    }
}
