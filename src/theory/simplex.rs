//! An exact linear program in three variables, whose constraints are found as they are violated.
//!
//! This is the dual simplex method on whole numbers. A floating-point solver could say where a
//! corner roughly is, but not which fraction it is, nor whether a slight bend is a corner at all.

use std::cmp::Ordering;

pub(super) type Vector = [i128; 3];

/// The point `at / scale`, in lowest terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Vertex {
    pub at: Vector,
    pub scale: i128,
}

/// `normal · x ≥ least`
#[derive(Clone, Copy)]
struct Constraint {
    normal: Vector,
    least: i128,
}

const AXES: [Constraint; 3] = [
    Constraint { normal: [1, 0, 0], least: 0 },
    Constraint { normal: [0, 1, 0], least: 0 },
    Constraint { normal: [0, 0, 1], least: 0 },
];

/// Minimises `costs`, each breaking the ties of those before it, over all x ≥ 0 that have
/// `cut · x ≥ 1` for every cut. `smallest_cut` gives the cut with the least product at a point.
///
/// The costs must not be negative, and together must tell all points apart. Every step then
/// raises them, so no basis comes twice.
pub(super) fn minimise(costs: &[Vector], smallest_cut: impl Fn(Vector) -> Vector) -> Vertex {
    let mut basis = AXES;
    loop {
        let (vertex, edges) = corner_of(&basis);
        let cut = Constraint { normal: smallest_cut(vertex.at), least: 1 };
        let is_violated = |c: &Constraint| dot(c.normal, vertex.at) < c.least * vertex.scale;
        let Some(violated) = AXES.into_iter().chain([cut]).find(is_violated) else {
            return vertex;
        };

        // Leave along the edge that reaches the violated constraint at the least cost.
        let gain = edges.map(|edge| dot(violated.normal, edge));
        let by_cost = |&a: &usize, &b: &usize| {
            (costs.iter())
                .map(|&cost| (dot(cost, edges[a]) * gain[b]).cmp(&(dot(cost, edges[b]) * gain[a])))
                .fold(Ordering::Equal, Ordering::then)
        };
        let leaving = (0..3).filter(|&i| gain[i] > 0).min_by(by_cost);
        basis[leaving.expect("a large enough point satisfies every cut")] = violated;
    }
}

/// Where three constraints meet, and for each the direction that slackens it alone.
///
/// Their determinant starts at 1, and a step makes it that step's gain, so it stays positive.
fn corner_of(basis: &[Constraint; 3]) -> (Vertex, [Vector; 3]) {
    let edges = [0, 1, 2].map(|i| cross(basis[(i + 1) % 3].normal, basis[(i + 2) % 3].normal));
    let determinant = dot(basis[0].normal, edges[0]);
    let at: Vector = [0, 1, 2].map(|axis| (0..3).map(|i| basis[i].least * edges[i][axis]).sum());
    let common = at.into_iter().fold(determinant, gcd);
    (Vertex { at: at.map(|x| x / common), scale: determinant / common }, edges)
}

pub(super) fn dot(a: Vector, b: Vector) -> i128 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}
