//! The curve against the flows of actual histories.

use fastrand::Rng;

use super::{parameters, shapes};
use crate::theory::functional::{random_stage, subsets};
use crate::theory::{FlowGraph, Packets, Parameters};

/// The corners, and a point between each two: whole packets add up to a point on the same line.
fn points_on_curve(shape: Parameters) -> Vec<Packets> {
    let corners = shape.curve().exact_corners().to_vec();
    let between = corners.windows(2).map(|pair| {
        let [a, b] = [pair[0], pair[1]];
        Packets::new(a.size + b.size, a.storage + b.storage, a.beta1 + b.beta1, a.beta2 + b.beta2)
    });
    between.chain(corners.iter().copied()).collect()
}

/// The flow to nodes 0..k, rebuilt in the groups of the smallest cut, each helped by those before.
fn worst_flow(shape: Parameters, packets: Packets) -> u64 {
    let nodes = shape.helpers + shape.lost;
    let mut graph = FlowGraph::new(shape, nodes, packets).unwrap();
    let mut done = 0;
    for group in shape.min_cut_of(packets).stages {
        let lost = done..done + shape.lost;
        let helpers: Vec<_> = (0..nodes).filter(|node| !lost.contains(node)).collect();
        graph.repair(&lost.map(|node| (node, helpers.clone())).collect::<Vec<_>>()).unwrap();
        done += group;
    }
    graph.max_flow(&(0..shape.data).collect::<Vec<_>>()).unwrap()
}

#[test]
fn on_the_curve_no_random_history_has_less_than_the_file() {
    let mut rng = Rng::with_seed(1);
    for shape in shapes(5) {
        for packets in points_on_curve(shape) {
            let nodes = shape.helpers + shape.lost + rng.usize(..2);
            let readers: Vec<_> = subsets(nodes, shape.data).collect();
            let mut graph = FlowGraph::new(shape, nodes, packets).unwrap();
            for _ in 0..20 {
                graph.repair(&random_stage(shape, nodes, &mut rng)).unwrap();
                for reader in rng.choose_multiple(&readers, 5) {
                    let flow = graph.max_flow(reader).unwrap();
                    assert!(flow >= u64::from(packets.size), "{shape:?} {packets:?}");
                }
            }
        }
    }
}

#[test]
fn with_slightly_less_traffic_the_worst_history_has() {
    for shape in shapes(7).chain([parameters(16, 18, 4)]) {
        for point in points_on_curve(shape) {
            assert_eq!(worst_flow(shape, point), u64::from(point.size), "{shape:?} {point:?}");

            let [size, storage, beta1, beta2] =
                [point.size, point.storage, point.beta1, point.beta2].map(|count| count * 1000);
            let less_exchange = beta2.checked_sub(1).map(|beta2| (beta1, beta2));
            for (beta1, beta2) in less_exchange.into_iter().chain([(beta1 - 1, beta2)]) {
                let less = Packets::new(size, storage, beta1, beta2);
                assert!(worst_flow(shape, less) < u64::from(size), "{shape:?} {less:?}");
            }
        }
    }
}

#[test]
fn theorem_1_misses_cuts_where_the_exchange_is_the_larger() {
    let (shape, nothing_downloaded) = (parameters(1, 1, 2), Packets::new(1, 1, 0, 1));
    assert_eq!(shape.min_cut_of(nothing_downloaded).capacity, 1.0);
    assert_eq!(worst_flow(shape, nothing_downloaded), 0);
}

#[test]
fn impossible_stages_and_readers_are_refused() {
    let mut graph = FlowGraph::new(parameters(2, 2, 2), 4, Packets::new(4, 2, 1, 1)).unwrap();
    for second in [(0, vec![2, 3]), (4, vec![2, 3]), (1, vec![2, 2]), (1, vec![0, 2]), (1, vec![2])]
    {
        assert!(graph.repair(&[(0, vec![2, 3]), second]).is_err());
    }
    assert!(graph.max_flow(&[0, 0]).is_err() && graph.max_flow(&[0, 4]).is_err());
    assert_eq!(graph.max_flow(&[0, 1]).unwrap(), 4);
}
