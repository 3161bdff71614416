//! Theorem 1: the smallest cut over all cut types.
//!
//! A type (ℓ₁, ℓ₂, ..) says how many of a reader's k nodes were last rebuilt in each stage. There
//! are up to 2^(k−1) types, but a stage's term depends only on its own ℓ and on the sum of those
//! before it, so the smallest is a shortest path over that sum.

use super::simplex::{Vector, dot};
use super::{Packets, Parameters};

/// The smallest cut of Theorem 1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cut {
    /// The packets that cross it. No larger file survives every history of repairs.
    pub capacity: u64,
    /// Its type: ℓ₁, ℓ₂ and so on, without the zeros.
    pub stages: Vec<usize>,
}

impl Parameters {
    /// The bound of Theorem 1 for the α, β₁ and β₂ of `packets`, and a cut type that gives it.
    ///
    /// Where β₂ ≤ β₁, as on the whole [`Curve`](super::Curve), the worst history has exactly this
    /// flow. Elsewhere it can have less.
    #[must_use]
    pub fn min_cut(self, packets: Packets) -> Cut {
        let at = [packets.storage, packets.beta1, packets.beta2].map(i128::from);
        let (edges, stages) = self.smallest_cut(at);
        let capacity = u64::try_from(dot(edges, at)).expect("a cut holds between 0 and kα");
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
