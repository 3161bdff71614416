//! The real volume on simulated disks, against a plain model, with everything drawn from a seed.
//!
//! Users change files while members are harmed, healed and rearranged, and the power fails. As
//! long as no more than m members are harmed, no call may fail or return a wrong byte, and after a
//! crash the files must be as they were at some moment since the last acknowledged sync.
//!
//! `MENDFS_SEEDS=100..200` chooses the seeds, and `MENDFS_TRACE=1` prints each step.

mod cases;
mod delays;
mod disk;
mod files;
mod fuzz;
mod harm;
mod maintenance;
mod model;
mod outage;
mod snapshots;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use world::World;

const QUICK_SEEDS: Range<u64> = 0..60;
const STEPS: usize = 400;

/// A run ends once this many seeds have failed.
const MOST_FAILURES: usize = 10;

/// What a run must have come across, or it has proved less than it claims.
const MARKS: [&str; 38] = [
    "crash",
    "crash during recovery",
    "crash during repair",
    "crash during a move",
    "power loss",
    "changes lost in a crash",
    "journal replayed",
    "read-only mount",
    "became writable",
    "outage",
    "slow member",
    "hung member",
    "call woke late",
    "call outlived its mount",
    "sync during a checkpoint",
    "absent disk that looks empty",
    "writes with more than m away",
    "disks filled by others",
    "mounted on full disks",
    "compacted",
    "reordered",
    "rebuilt",
    "damage repaired",
    "added",
    "removed",
    "replaced",
    "reshaped",
    "upgraded",
    "crash during an upgrade",
    "mixed widths",
    "snapshot read",
    "snapshot deleted",
    "crash during a snapshot",
    "rolled back",
    "crash during a rollback",
    "shared segment cleaned",
    "compressed",
    "forged",
];

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MENDFS_SEEDS") else { return QUICK_SEEDS };
    let (start, end) = text.split_once("..").expect("MENDFS_SEEDS is START..END");
    start.parse().unwrap()..end.parse().unwrap()
}

fn is_tracing() -> bool {
    static TRACING: LazyLock<bool> = LazyLock::new(|| {
        let asked = std::env::var_os("MENDFS_TRACE").is_some();
        if asked {
            let mut logger = env_logger::builder();
            logger.is_test(true).format_timestamp(None).parse_filters("mendfs=debug").init();
        }
        asked
    });
    *TRACING
}

fn for_each_seed(mut run: impl FnMut(u64)) {
    let fails = |&seed: &u64| {
        // Under `--nocapture`, this tells which one does not end.
        eprint!("seed {seed}\r");
        let failed = catch_unwind(AssertUnwindSafe(|| run(seed))).is_err();
        if failed {
            eprintln!("replay with MENDFS_SEEDS={seed}..{} MENDFS_TRACE=1", seed + 1);
        }
        failed
    };
    let failed: Vec<_> = seeds().filter(fails).take(MOST_FAILURES).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

#[test]
fn nothing_acknowledged_is_ever_lost() {
    let mut marks = BTreeMap::new();
    for_each_seed(|seed| World::new(seed, None, &mut marks).run(STEPS));
    println!("{marks:#?}");
    if seeds().count() >= QUICK_SEEDS.count() {
        MARKS.iter().for_each(|mark| assert!(marks.contains_key(mark), "no seed reached {mark}"));
    }
}
