//! Theorem 1: the smallest cut over all cut types.
//!
//! A type (ℓ₁, ℓ₂, ..) says how many of a reader's k nodes were last rebuilt in each stage. There
//! are up to 2^(k−1) types, but a stage's term depends only on its own ℓ and on the sum of those
//! before it, so the smallest is a shortest path over that sum.

use super::error::{Error, require};
use super::simplex::{Vector, dot};
use super::{Packets, Parameters};

/// Far enough from infinity for every sum.
const MAX_AMOUNT: f64 = 1e300;

/// The smallest cut of Theorem 1.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Cut {
    /// What crosses it. No larger file survives every history of repairs.
    pub capacity: f64,
    /// Its type: ℓ₁, ℓ₂ and so on, without the zeros.
    pub stages: Vec<usize>,
}

impl Parameters {
    /// The bound of Theorem 1 for a `storage` of α and these β₁ and β₂, and a cut type that gives it.
    ///
    /// Where β₂ ≤ β₁, as on the whole [`Curve`](super::Curve), the worst history has exactly this
    /// flow. Elsewhere it can have less.
    ///
    /// # Errors
    ///
    /// Unless all three are numbers, and none is negative.
    pub fn min_cut(self, storage: f64, beta1: f64, beta2: f64) -> Result<Cut, Error> {
        let amounts = [storage, beta1, beta2];
        require!(
            amounts.iter().all(|amount| (0.0..=MAX_AMOUNT).contains(amount)),
            "alpha, beta1 and beta2 must be between 0 and {MAX_AMOUNT:e}, not {amounts:?}"
        );
        Ok(self.cut_at(amounts))
    }

    pub(crate) fn min_cut_of(self, packets: Packets) -> Cut {
        self.cut_at([packets.storage, packets.beta1, packets.beta2].map(f64::from))
    }

    fn cut_at(self, amounts: [f64; 3]) -> Cut {
        // A power of two turns them into whole numbers without rounding, and leaves room for sums.
        let largest = amounts.into_iter().fold(f64::MIN_POSITIVE, f64::max);
        let unit = largest.log2().ceil().exp2();
        let whole = amounts.map(|amount| (amount / unit * 100_f64.exp2()) as i128);
        let (edges, stages) = self.smallest_cut(whole);
        let capacity =
            edges.iter().zip(amounts).map(|(&count, amount)| count as f64 * amount).sum();
        Cut { capacity, stages }
    }

    /// The smallest cut at (α, β₁, β₂): how many edges of each kind cross it, and its type.
    pub(super) fn smallest_cut(self, at: Vector) -> (Vector, Vec<usize>) {
        // For each count of the reader's nodes: the cheapest edges, and the last stage's ℓ.
        let mut best: Vec<(Vector, usize)> = vec![([0; 3], 0)];
        for count in 1..=self.data {
            let candidates = (1..=self.lost.min(count)).flat_map(|group| {
                let (before, _) = best[count - group];
                self.stage_cuts(count - group, group)
                    .map(|edges| (std::array::from_fn(|i| before[i] + edges[i]), group))
            });
            let cheapest = candidates.min_by_key(|&(edges, _)| dot(edges, at));
            best.push(cheapest.expect("r is at least 1"));
        }

        let mut stages = Vec::new();
        let mut count = self.data;
        while count > 0 {
            stages.push(best[count].1);
            count -= best[count].1;
        }
        stages.reverse();
        (best[self.data].0, stages)
    }

    /// The two ways to cut `group` newcomers off: through what they store, or through what they
    /// receive from nodes other than each other and the reader's `earlier` ones.
    fn stage_cuts(self, earlier: usize, group: usize) -> [Vector; 2] {
        let stored = [group, 0, 0];
        let received = [0, group * (self.helpers - earlier), group * (self.lost - group)];
        [stored, received].map(|edges| edges.map(|count| count as i128))
    }
}
