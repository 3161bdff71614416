//! The mathematics of cooperative repair, with no I/O.
//!
//! It follows K. W. Shum, "Cooperative Regenerating Codes for Distributed Storage Systems". A file
//! of size B is stored on n nodes, α on each, so that any k of them give it back. When r nodes are
//! lost, each newcomer downloads β₁ from each of d helpers and then β₂ from each other newcomer:
//! γ = dβ₁ + (r − 1)β₂ in all.
//!
//! | Question | Answer |
//! |---|---|
//! | How large a file survives every history of repairs? | [`Parameters::min_cut`] |
//! | What is the least traffic for a given storage? | [`Parameters::curve`] |
//! | What does cooperation save? | [`compare`] |
//!
//! The flow graph, the simulation of functional repair and the durability model are reached through
//! `mendfs plan`.
//!
//! ```
//! use mendfs::theory::Parameters;
//!
//! // The paper's example: B = 84, k = d = 4, r = 3, at the least storage.
//! let point = Parameters::new(4, 4, 3)?.curve().at(84.0, 21.0)?;
//! assert_eq!((point.gamma, point.beta1, point.beta2), (42.0, 7.0, 7.0));
//! # Ok::<(), mendfs::theory::Error>(())
//! ```
#![warn(missing_docs)]

mod compare;
mod curve;
mod cut;
mod durability;
mod error;
mod field;
mod flow;
mod functional;
mod parameters;
mod simplex;
#[cfg(test)]
mod tests;

pub use compare::{Comparison, compare};
pub use curve::{Curve, Point};
pub use cut::Cut;
pub(crate) use durability::{Cluster, Forecast, Strategy};
pub use error::Error;
use flow::FlowGraph;
pub(crate) use functional::{Outcome, Simulation, Undecodable};
pub(crate) use parameters::Packets;
pub use parameters::Parameters;

/// The number of ways to choose `k` of `n`, in floating point because it outgrows every integer.
fn choose(n: usize, k: usize) -> f64 {
    if k > n {
        return 0.0;
    }
    (0..k).fold(1.0, |ways, i| ways * (n - i) as f64 / (i + 1) as f64)
}
