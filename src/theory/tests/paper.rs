//! The paper's own examples and numbers.

use super::{assert_near, parameters, shapes};
use crate::theory::functional::subsets;
use crate::theory::{Packets, compare};

type Node = [i32; 2];

/// Every file A₁, A₂, B₁, B₂ over GF(5), as the four nodes of Section II store it.
fn files() -> impl Iterator<Item = [Node; 4]> {
    (0..625).map(|file| {
        let [a1, a2, b1, b2] = [1, 5, 25, 125].map(|place| file / place % 5);
        [[a1, a2], [b1, b2], [a1 + b1, 2 * a2 + b2], [2 * a1 + b1, a2 + b2]].map(gf5)
    })
}

fn gf5(node: Node) -> Node {
    node.map(|packet| packet.rem_euclid(5))
}

/// The least traffic per newcomer for those four nodes.
fn four_node_bound(helpers: usize, lost: usize) -> f64 {
    parameters(2, helpers, lost).curve().at(4.0, 2.0).unwrap().gamma
}

#[test]
fn any_two_of_the_four_nodes_hold_the_file() {
    for pair in subsets(4, 2) {
        let seen: std::collections::HashSet<_> =
            files().map(|nodes| (nodes[pair[0]], nodes[pair[1]])).collect();
        assert_eq!(seen.len(), 625, "{pair:?}");
    }
}

#[test]
fn one_node_takes_three_packets_instead_of_four() {
    for [lost, second, third, fourth] in files() {
        let sent = [second, third, fourth].map(|[x, y]| (x + y) % 5);
        // A₁ + 2A₂ and 2A₁ + A₂. The inverse of 3 is 2.
        let (p, q) = (sent[1] - sent[0], sent[2] - sent[0]);
        assert_eq!(gf5([2 * (2 * q - p), 2 * (2 * p - q)]), lost);
    }
    assert_eq!((four_node_bound(3, 1), four_node_bound(2, 1)), (3.0, 4.0));
}

#[test]
fn two_nodes_take_six_packets_instead_of_eight() {
    for [first, second, third, fourth] in files() {
        let sent = std::cell::Cell::new(0);
        let send = |packet: i32| {
            sent.set(sent.get() + 1);
            packet
        };
        let (a1, sum1) = (send(first[0]), send(third[0]));
        let (a2, sum2) = (send(first[1]), send(third[1]));
        assert_eq!(gf5([sum1 - a1, send(sum2 - 2 * a2)]), second);
        assert_eq!(gf5([send(sum1 + a1), sum2 - a2]), fourth);
        assert_eq!(sent.get(), 6);
    }
    assert_eq!((2.0 * four_node_bound(2, 2), 2.0 * four_node_bound(2, 1)), (6.0, 8.0));
}

#[test]
fn theorem_2() {
    for k in 2..=12 {
        for r in 2..=12 {
            let shape = parameters(k, k, r);
            let corner = shape.curve().exact_corners()[0];
            assert_eq!(corner, Packets::new((k * r) as u32, r as u32, 1, 1));
            assert_eq!(shape.gamma(corner), (k + r - 1) as u64);
        }
    }
}

#[test]
fn the_closed_form_at_minimum_storage() {
    for shape in shapes(12) {
        let [k, d, r] = [shape.data, shape.helpers, shape.lost].map(|x| x as f64);
        let gamma = shape.curve().at(84.0, 84.0 / k).unwrap().gamma;
        assert_near(gamma, 84.0 * (d + r - 1.0) / (k * (d + r - k)), 1e-12);
        let compared = compare(84.0, shape.helpers + shape.lost, shape.data, shape.lost).unwrap();
        assert_near(compared.cooperative, gamma, 1e-12);
    }
}

#[test]
fn the_curve_for_84() {
    let storage = [21.0, 22.0, 24.0, 25.0, 27.0, 30.0, 40.0];
    for (lost, traffic) in [
        (3, [42.0, 40.0, 36.0, 34.0, 95.0 / 3.0, 30.0, 30.0]),
        (1, [84.0, 72.0, 48.0, 136.0 / 3.0, 40.0, 36.0, 33.6]),
    ] {
        let curve = parameters(4, 4, lost).curve();
        assert_eq!(storage.map(|alpha| curve.at(84.0, alpha).unwrap().gamma), traffic);
        assert!(curve.at(84.0, 20.0).is_err());
    }
}

/// The paper prints 51.333 for one by one, by keeping d = 4 in the numerator as d grows.
#[test]
fn the_closing_comparison() {
    let found = compare(84.0, 7, 4, 3).unwrap();
    assert_eq!((found.individual, found.one_by_one, found.cooperative), (84.0, 59.5, 42.0));
    let steps = [4, 5, 6].map(|d| parameters(4, d, 1).curve().at(84.0, 21.0).unwrap().gamma);
    assert_eq!(steps, [84.0, 52.5, 42.0]);
}
