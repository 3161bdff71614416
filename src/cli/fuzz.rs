//! Gathers the fuzz targets of all layers for the binary in `fuzz/`, and adds those for the
//! daemon's answers and for passphrase files.

use super::{print, secret};
use crate::daemon::fuzz::receive;
use crate::system::fuzz::Target;
use crate::volume::fuzz::Sample;
use crate::{daemon, exchange, fs, member, pool, server, store, system, volume};

const ANSWERS: Target = Target {
    name: "control-answers",
    seeds: || {
        let volume = Sample::choose(&[0]).unwrap().0.mount().unwrap();
        let (repair, scrub) = (volume.repair(None).unwrap(), volume.scrub().unwrap());
        let answers = serde_json::json!([repair, scrub, volume.status()]);
        answers.as_array().unwrap().iter().map(|answer| answer.to_string().into()).collect()
    },
    run: |line| {
        (receive(line).map(|status| print::status(&status)))
            .or_else(|| receive(line).map(|report| print::repair(&report)))
            .or_else(|| receive(line).map(|report| print::scrub(&report)))
            .map(drop)
    },
};

const PASSPHRASE: Target = Target {
    name: "passphrase-file",
    seeds: || vec![b"\xef\xbb\xbfword\r\n".into(), b"\xff\xfea\0\n\0".into()],
    run: |input| (!secret::as_meant(input).is_empty()).then_some(()),
};

fn targets() -> impl Iterator<Item = &'static Target> {
    let layers = [
        system::fuzz::TARGETS,
        member::fuzz::TARGETS,
        exchange::fuzz::TARGETS,
        server::fuzz::TARGETS,
        pool::fuzz::TARGETS,
        store::fuzz::TARGETS,
        fs::fuzz::TARGETS,
        volume::fuzz::TARGETS,
        daemon::fuzz::TARGETS,
        &[ANSWERS, PASSPHRASE],
    ];
    layers.into_iter().flatten()
}

#[cfg(fuzzing)]
static CHOSEN: std::sync::OnceLock<&Target> = std::sync::OnceLock::new();

/// Chooses the target that `MENDFS_FUZZ` names, or else lists them all and exits. The target's seeds
/// go into the directory that `MENDFS_FUZZ_CORPUS` names.
#[cfg(fuzzing)]
pub fn start() {
    let name = std::env::var("MENDFS_FUZZ").unwrap_or_default();
    let Some(target) = targets().find(|target| target.name == name) else {
        targets().for_each(|target| println!("{}", target.name));
        std::process::exit(if name.is_empty() { 0 } else { 2 });
    };
    if let Some(corpus) = std::env::var_os("MENDFS_FUZZ_CORPUS").map(std::path::PathBuf::from) {
        for (number, seed) in (target.seeds)().into_iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
        }
    }
    CHOSEN.get_or_init(|| target);
}

#[cfg(fuzzing)]
pub fn run(input: &[u8]) {
    (CHOSEN.wait().run)(input);
}

#[test]
fn each_target_accepts_its_seeds() {
    for Target { name, seeds, run } in targets() {
        let seeds = seeds();
        assert!(!seeds.is_empty(), "{name} has no seeds");
        // Each seed of a whole volume takes a mount, and some have hundreds.
        for seed in seeds.iter().step_by(seeds.len().div_ceil(20)) {
            assert!(run(seed).is_some(), "{name} refuses {}", seed.escape_ascii());
        }
    }
}

#[test]
fn inputs_that_once_failed_do_no_harm() {
    let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/fuzz");
    for folder in std::fs::read_dir(kept).unwrap().map(Result::unwrap) {
        let target = targets().find(|target| folder.file_name() == target.name).unwrap();
        for input in std::fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
            println!("{}", input.path().display());
            (target.run)(&std::fs::read(input.path()).unwrap());
        }
    }
}
