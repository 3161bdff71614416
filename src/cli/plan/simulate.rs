//! `plan simulate`: functional repair at one point, on the curve or off it.

use serde_json::{Value, json};

use super::units::{self, Amount};
use super::{Shape, print};
use crate::cli::{Failure, Result, values};
use crate::theory::{Outcome, Packets, Simulation, Undecodable};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The file is cut into the fewest packets that make every amount whole. The exit code is 0 whatever
the simulation finds. Volumes do not repair this way: they rebuild the very bytes that were lost.

Examples:
  The least storage on the curve of Shum's paper:
    mendfs plan simulate --size 84 --data 4 --helpers 4 --lost 3
  The least traffic, over GF(256), drawing again after a bad draw:
    mendfs plan simulate --size 84 --data 4 --helpers 4 --lost 3 --storage 30 \\
        --field-bits 8 --attempts 20
  Less traffic than the bound allows:
    mendfs plan simulate --size 84 --data 4 --helpers 4 --lost 3 --beta2 3.5")]
pub struct Args {
    /// The size of the file: a plain number, or bytes such as 10GiB
    #[arg(long, value_name = "B", value_parser = units::amount)]
    size: Amount,
    #[command(flatten)]
    shape: Shape,
    /// The nodes that store it [default: D + R]
    #[arg(long, value_name = "N", value_parser = values::count)]
    nodes: Option<usize>,
    /// The storage per node; a fraction such as 84/4 is exact [default: B/K]
    #[arg(long, value_name = "A", value_parser = units::amount)]
    storage: Option<Amount>,
    /// The traffic from each helper [default: as on the curve]
    #[arg(long, value_name = "AMOUNT", value_parser = units::traffic)]
    beta1: Option<Amount>,
    /// The traffic from each other newcomer [default: as on the curve]
    #[arg(long, value_name = "AMOUNT", value_parser = units::traffic)]
    beta2: Option<Amount>,
    /// How many times R random nodes fail and are rebuilt
    #[arg(long, value_name = "COUNT", default_value = "1000", value_parser = values::count)]
    rounds: usize,
    /// Draw coefficients from GF(2^BITS), 1 to 16
    #[arg(long, value_name = "BITS", default_value = "16")]
    field_bits: u32,
    /// Draw up to this often, until every K nodes can decode
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::count)]
    attempts: usize,
    /// The same seed gives the same run
    #[arg(long, default_value = "1")]
    seed: u64,
}

pub fn answer(args: &Args, as_json: bool) -> Result<String> {
    let parameters = args.shape.parameters()?;
    let size = args.size.value;
    let or = |given: Option<Amount>, default| given.map_or(default, |amount| amount.value);
    let point = parameters.curve().at(size, or(args.storage, size / args.shape.data as f64))?;
    let amounts = [point.storage, or(args.beta1, point.beta1), or(args.beta2, point.beta2)];
    let packets = whole_packets(amounts.map(|amount| amount / size))?;

    let nodes = args.nodes.unwrap_or(args.shape.helpers + args.shape.lost);
    let &Args { rounds, field_bits, attempts, seed, .. } = args;
    let simulation = Simulation { parameters, nodes, packets, rounds, field_bits, attempts, seed };
    let outcome = simulation.run()?;
    Ok(if as_json {
        print::json(&outcome_json(&simulation, &outcome))
    } else {
        outcome_text(&args.shape, &simulation, &outcome)
    })
}

/// The fewest packets in which α, β₁ and β₂, given as shares of the file, are all whole.
fn whole_packets(shares: [f64; 3]) -> Result<Packets> {
    let fit = |size: u32| {
        let counts = shares.map(|share| share * f64::from(size));
        let [storage, beta1, beta2] = counts.map(|count| count.round() as u32);
        let is_whole = counts.iter().all(|count| (count - count.round()).abs() < 1e-9);
        is_whole.then_some(Packets::new(size, storage, beta1, beta2))
    };
    let most = Simulation::MAX_PACKETS;
    (1..=most).find_map(fit).ok_or_else(|| {
        Failure::usage(format!(
            "this point needs the file cut into more than {most} packets: choose rounder \
             amounts, such as --size 1 with a storage/B that `mendfs plan bound` lists"
        ))
    })
}

fn outcome_json(simulation: &Simulation, outcome: &Outcome) -> Value {
    let Packets { size, storage, beta1, beta2, .. } = simulation.packets;
    let failure = outcome.first_failure.as_ref().map(|Undecodable { round, nodes, rank, max_flow, .. }| {
        json!({ "round": round, "nodes": nodes, "rank": rank, "max_flow": max_flow })
    });
    json!({
        "packets": { "size": size, "storage": storage, "beta1": beta1, "beta2": beta2 },
        "min_cut": simulation.parameters.min_cut_of(simulation.packets).capacity,
        "rounds": outcome.rounds,
        "bad_rounds": outcome.bad_rounds,
        "redraws": outcome.redraws,
        "first_failure": failure,
        "decodable": outcome.decodable,
        "file_lost": outcome.file_lost,
    })
}

fn outcome_text(shape: &Shape, simulation: &Simulation, outcome: &Outcome) -> String {
    let Simulation { parameters, nodes, packets, field_bits, seed, .. } = *simulation;
    let Packets { size, storage, beta1, beta2 } = packets;
    let Outcome { rounds, bad_rounds, redraws, .. } = outcome;
    let (k, cut) = (shape.data, parameters.min_cut_of(packets));
    let mut text = format!(
        "\
Functional repair for n = {nodes}, {shape}, over GF(2^{field_bits}), seed {seed}

Packets:        B = {size}, storage {storage}, beta1 {beta1}, beta2 {beta2}
Smallest cut:   {} packets, of type {:?}
Rounds:         {rounds}, with {redraws} draws thrown away
Bad rounds:     {bad_rounds}, after which some {k} nodes could not decode
",
        cut.capacity, cut.stages
    );
    if let Some(Undecodable { round, nodes, rank, max_flow }) = &outcome.first_failure {
        let cause =
            if *max_flow < u64::from(size) { "too little traffic" } else { "an unlucky draw" };
        text += &format!(
            "\
First failure:  round {round}, nodes {nodes:?} had rank {rank} of {size}
Its cause:      {cause}, as their max-flow was {max_flow}
"
        );
    }
    let verdict = if outcome.file_lost {
        format!("The file was lost in round {rounds}: all nodes together cannot decode.")
    } else if outcome.decodable {
        format!("At the end, every {k} nodes can decode.")
    } else {
        format!("At the end, some {k} nodes cannot decode, though all together can.")
    };
    format!("{text}\n{verdict}\n")
}
