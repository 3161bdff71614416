//! Each part of the theory is checked against something that shares no method with it.

mod curve;
mod durability;
mod flow;
mod functional;
mod paper;

use super::Parameters;

fn parameters(k: usize, d: usize, r: usize) -> Parameters {
    Parameters::new(k, d, r).unwrap()
}

/// Every k up to `most`, with a range of d and r.
fn shapes(most: usize) -> impl Iterator<Item = Parameters> {
    (1..=most).flat_map(|k| {
        [k, k + 1, k + 3].into_iter().flat_map(move |d| (1..=5).map(move |r| parameters(k, d, r)))
    })
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance * expected, "{found} is not {expected}");
}
