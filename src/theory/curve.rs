//! γ*(α): the least repair traffic for each storage, by the paper's linear program.
//!
//! The curve is convex and piecewise linear. Its ends minimise α and γ. Between two known corners,
//! minimising across the line that joins them either finds another corner or proves there is none.

use super::error::{Error, positive, require};
use super::simplex::{Vector, Vertex, dot, minimise};
use super::{Packets, Parameters};

const STORAGE: Vector = [1, 0, 0];
const EXCHANGE: Vector = [0, 0, 1];

/// Forgives a storage of B/k that was rounded down on its way into a float.
const ROUNDING: f64 = 1e-12;

/// The trade-off between storage and repair traffic, for a file of any size.
#[derive(Clone, Debug)]
pub struct Curve {
    parameters: Parameters,
    corners: Vec<Packets>,
}

/// A point of a [`Curve`], in the unit of the file's size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Point {
    /// α, what each node stores.
    pub storage: f64,
    /// γ, what each newcomer receives in all.
    pub gamma: f64,
    /// β₁, what it receives from each helper.
    pub beta1: f64,
    /// β₂, what it receives from each other newcomer.
    pub beta2: f64,
}

impl Parameters {
    /// Solves the linear program for every storage at once.
    #[must_use]
    pub fn curve(self) -> Curve {
        let mut corners = vec![self.cheapest(STORAGE)];
        let mut ahead = vec![self.cheapest(self.traffic())];
        while let (Some(&left), Some(&right)) = (corners.last(), ahead.last()) {
            if let Some(corner) = self.corner_between(left, right) {
                ahead.push(corner);
            } else {
                corners.extend(ahead.pop());
            }
        }
        // With k = 1 the two ends are one point.
        corners.dedup();

        let whole = |count| u32::try_from(count).expect("a corner has at most k(2d + r) packets");
        let corners = corners.into_iter().map(|Vertex { at, scale }| {
            Packets::new(whole(scale), whole(at[0]), whole(at[1]), whole(at[2]))
        });
        Curve { parameters: self, corners: corners.collect() }
    }

    fn traffic(self) -> Vector {
        [0, self.helpers as i128, self.lost as i128 - 1]
    }

    /// Of equally good points this takes the one with the least exchange. Theorem 1 leaves out the
    /// cuts that stop a whole group's download, and they would bind if β₂ were above β₁.
    fn cheapest(self, cost: Vector) -> Vertex {
        minimise(&[cost, self.traffic(), STORAGE, EXCHANGE], |at| self.smallest_cut(at).0)
    }

    fn corner_between(self, left: Vertex, right: Vertex) -> Option<Vertex> {
        let rise = |of: Vector, from: Vertex, to: Vertex| {
            dot(of, to.at) * from.scale - dot(of, from.at) * to.scale
        };
        let traffic = self.traffic();
        let (saved, spent) = (rise(traffic, right, left), rise(STORAGE, left, right));
        let across = [0, 1, 2].map(|i| saved * STORAGE[i] + spent * traffic[i]);
        let best = self.cheapest(across);
        (rise(across, left, best) < 0).then_some(best)
    }
}

impl Curve {
    /// The exact corners, from the least storage to the least traffic, each in the fewest whole
    /// packets. The curve is straight between them and level after the last.
    pub(crate) fn exact_corners(&self) -> &[Packets] {
        &self.corners
    }

    /// The corners for a file of `size`, from the least storage to the least traffic.
    ///
    /// # Errors
    ///
    /// If `size` is not a positive number.
    pub fn corners(&self, size: f64) -> Result<Vec<Point>, Error> {
        let storage = |corner: &Packets| size * f64::from(corner.storage) / f64::from(corner.size);
        self.corners.iter().map(|corner| self.at(size, storage(corner))).collect()
    }

    /// The least traffic with which nodes that store `storage` each can keep a file of `size`.
    ///
    /// # Errors
    ///
    /// If either is not a positive number, or if k nodes cannot hold the file.
    pub fn at(&self, size: f64, storage: f64) -> Result<Point, Error> {
        positive("the size (B)", size)?;
        positive("the storage (alpha)", storage)?;
        let least = size / self.parameters.data as f64;
        require!(
            storage >= least * (1.0 - ROUNDING),
            "any k nodes must hold the whole file (alpha >= B/k), \
             but alpha = {storage} and B/k = {least}"
        );

        // Each number is divided once, at the end, so that whole answers come out whole.
        let beyond = |c: Packets| storage * f64::from(c.size) - size * f64::from(c.storage);
        let passed = self.corners.iter().take_while(|&&c| beyond(c) > 0.0).count();
        let left = self.corners[passed.saturating_sub(1)];
        let right = self.corners[passed.min(self.corners.len() - 1)];
        let (from_left, from_right, divisor) = if left == right {
            (size, 0.0, f64::from(left.size))
        } else {
            let width = f64::from(right.storage) * f64::from(left.size)
                - f64::from(left.storage) * f64::from(right.size);
            (-beyond(right), beyond(left), width)
        };
        let blend = |l: f64, r: f64| (from_left * l + from_right * r) / divisor;
        let gamma = |corner| self.parameters.gamma(corner) as f64;
        let point = Point {
            storage,
            gamma: blend(gamma(left), gamma(right)),
            beta1: blend(left.beta1.into(), right.beta1.into()),
            beta2: blend(left.beta2.into(), right.beta2.into()),
        };
        require!(point.gamma.is_finite(), "a size of {size:e} is too large: use a larger unit");
        Ok(point)
    }
}
