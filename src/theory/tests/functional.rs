//! Random coding: where it keeps the file, and where it does not.

use super::parameters;
use crate::theory::{Packets, Simulation};

fn paper(packets: Packets) -> Simulation {
    let parameters = parameters(4, 4, 3);
    Simulation { parameters, nodes: 7, packets, rounds: 200, field_bits: 16, attempts: 1, seed: 1 }
}

#[test]
fn a_large_field_reaches_every_corner() {
    for &corner in parameters(4, 4, 3).curve().exact_corners() {
        let outcome = Simulation { attempts: 3, ..paper(corner) }.run().unwrap();
        assert_eq!((outcome.rounds, outcome.bad_rounds, outcome.decodable), (200, 0, true));
        assert!(outcome.redraws <= 3, "{outcome:?}");
    }
}

#[test]
fn a_small_field_loses_the_file_though_the_flow_is_enough() {
    let outcome = Simulation { field_bits: 4, ..paper(Packets::new(12, 3, 1, 1)) }.run().unwrap();
    assert!(outcome.file_lost && !outcome.decodable && outcome.rounds < 200);
    let failure = outcome.first_failure.unwrap();
    assert!(failure.rank < 12 && failure.max_flow == 12, "{failure:?}");
}

#[test]
fn no_number_of_draws_makes_up_for_too_little_traffic() {
    let outcome = Simulation { attempts: 5, ..paper(Packets::new(24, 6, 2, 1)) }.run().unwrap();
    let failure = outcome.first_failure.unwrap();
    assert!(failure.max_flow < 24 && failure.rank as u64 <= failure.max_flow, "{failure:?}");
}

#[test]
fn a_run_replays_from_its_seed() {
    let run = |seed| Simulation { seed, field_bits: 6, ..paper(Packets::new(12, 3, 1, 1)) }.run();
    assert_eq!(run(7).unwrap(), run(7).unwrap());
    assert_ne!(run(7).unwrap(), run(8).unwrap());
}
