//! The bound and the curve, against a list of all cut types and a general solver.

use microlp::{ComparisonOp, OptimizationDirection, Problem};

use super::{assert_near, parameters, shapes};
use crate::theory::{Packets, Parameters};

fn cut_types(k: usize, r: usize) -> Vec<Vec<usize>> {
    if k == 0 {
        return vec![Vec::new()];
    }
    let starting =
        |first| cut_types(k - first, r).into_iter().map(move |t| [vec![first], t].concat());
    (1..=r.min(k)).flat_map(starting).collect()
}

/// Each stage of Theorem 1: ℓ, and what multiplies β₁ and β₂.
fn terms(shape: Parameters, stages: &[usize]) -> Vec<[usize; 3]> {
    let before = |i| stages[..i].iter().sum::<usize>();
    (stages.iter().enumerate())
        .map(|(i, &l)| [l, shape.helpers - before(i), shape.lost - l])
        .collect()
}

#[test]
fn the_min_cut_is_the_least_over_all_types() {
    let mut rng = fastrand::Rng::with_seed(1);
    for shape in shapes(9) {
        for _ in 0..10 {
            let [alpha, beta1, beta2] = [60, 10, 10].map(|most| rng.usize(..most));
            let capacity = |stages: &Vec<usize>| -> u64 {
                let term = |[l, d, r]: [usize; 3]| (l * alpha.min(d * beta1 + r * beta2)) as u64;
                terms(shape, stages).into_iter().map(term).sum()
            };
            let cut = shape.min_cut_of(Packets::new(1, alpha as u32, beta1 as u32, beta2 as u32));
            let types = cut_types(shape.data, shape.lost);
            assert_eq!(Some(cut.capacity as u64), types.iter().map(capacity).min());
            assert!(types.contains(&cut.stages) && capacity(&cut.stages) == cut.capacity as u64);
        }
    }
}

/// The whole linear program for B = 1, with a variable for each minimum in Theorem 1.
fn solve_in_full(shape: Parameters, storage: f64) -> f64 {
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let beta1 = problem.add_var(shape.helpers as f64, (0.0, f64::INFINITY));
    let beta2 = problem.add_var(shape.lost as f64 - 1.0, (0.0, f64::INFINITY));
    for stages in cut_types(shape.data, shape.lost) {
        let mut cut = Vec::new();
        for [l, d, r] in terms(shape, &stages) {
            let least = problem.add_var(0.0, (0.0, storage));
            let received = [(beta1, d as f64), (beta2, r as f64), (least, -1.0)];
            problem.add_constraint(received, ComparisonOp::Ge, 0.0);
            cut.push((least, l as f64));
        }
        problem.add_constraint(cut, ComparisonOp::Ge, 1.0);
    }
    problem.solve().unwrap().into_solution().unwrap().objective()
}

#[test]
fn the_curve_solves_the_full_program() {
    for shape in shapes(6) {
        let curve = shape.curve();
        let mut storages: Vec<f64> = curve
            .exact_corners()
            .iter()
            .map(|c| f64::from(c.storage) / f64::from(c.size))
            .collect();
        storages.push(2.0);
        // A convex curve that meets a line at both ends and in the middle has no corner between.
        for storage in storages.windows(2).flat_map(|pair| [pair[0], pair[0].midpoint(pair[1])]) {
            let point = curve.at(1.0, storage).unwrap();
            assert_near(point.gamma, solve_in_full(shape, storage), 1e-6);
            let parts = shape.helpers as f64 * point.beta1 + (shape.lost - 1) as f64 * point.beta2;
            assert_near(parts, point.gamma, 1e-12);
        }
    }
}

#[test]
fn corners_are_exact_up_to_the_limits() {
    let large = [2, 31, 32, 64].into_iter().flat_map(|k| {
        [k, k + 7, 1000]
            .into_iter()
            .flat_map(move |d| [1, 2, 8, 32, 1000].map(|r| parameters(k, d, r)))
    });
    for shape in shapes(10).chain(large) {
        let curve = shape.curve();
        for &corner in curve.exact_corners() {
            assert_eq!(shape.min_cut_of(corner).capacity, f64::from(corner.size), "{shape:?}");
            assert!(corner.beta2 <= corner.beta1, "{shape:?}");
        }

        let plane = |&c: &Packets| [c.storage.into(), shape.gamma(c).into(), c.size.into()];
        let points: Vec<[i128; 3]> = curve.exact_corners().iter().map(plane).collect();
        let step = |a: [i128; 3], b: [i128; 3]| [0, 1].map(|i| b[i] * a[2] - a[i] * b[2]);
        for three in points.windows(3) {
            let ([x1, y1], [x2, y2]) = (step(three[0], three[1]), step(three[1], three[2]));
            assert!(x1 > 0 && y2 < 0 && x1 * y2 > x2 * y1, "{shape:?} has a false corner");
        }

        // The known least traffic: α = γ = B(2d + r − 1) / (k(2d + r − k)).
        let [k, d, r] = [shape.data, shape.helpers, shape.lost].map(|x| x as i128);
        let [storage, gamma, size] = *points.last().unwrap();
        assert_eq!((storage, gamma * k * (2 * d + r - k)), (gamma, size * (2 * d + r - 1)));
        assert!(r > 1 || points.len() == shape.data, "alone, there are k corners");
    }
}
