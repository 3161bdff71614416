//! Functional repair by random linear network coding.
//!
//! Every packet that is sent or stored is a random combination of those at hand, so a newcomer
//! holds something other than the node that it replaces. Only coefficients are tracked: nodes can
//! decode exactly when theirs have rank B.

use fastrand::Rng;

use super::error::{Error, require};
use super::field::{Field, Packet};
use super::{FlowGraph, Packets, Parameters, choose};

/// Field operations, counted generously: under a minute's work.
const MAX_WORK: f64 = 5e10;
/// An edge of the flow graph is charged as this much work, which bounds the graph's memory.
const EDGE_WORK: f64 = 1e4;

/// Rounds of random failures, each followed by a cooperative repair with random coefficients.
#[derive(Clone, Debug)]
pub struct Simulation {
    /// k, d and r.
    pub parameters: Parameters,
    /// n.
    pub nodes: usize,
    /// The point to try, on the curve or off it.
    pub packets: Packets,
    /// The number of repairs.
    pub rounds: usize,
    /// Coefficients come from GF(2^`field_bits`), from 1 to 16 bits.
    pub field_bits: u32,
    /// How often a round may draw its coefficients. The last draw stands, good or not.
    pub attempts: usize,
    /// The same seed gives the same outcome.
    pub seed: u64,
}

/// What a [`Simulation`] found. Round 0 is the first encoding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The repairs that were made: all of them, unless the file was lost.
    pub rounds: usize,
    /// The rounds after which some k nodes could not decode.
    pub bad_rounds: usize,
    /// The draws that were thrown away.
    pub redraws: usize,
    /// The first k nodes that could not decode.
    pub first_failure: Option<Undecodable>,
    /// Whether every k nodes could decode after the last round.
    pub decodable: bool,
    /// Whether even all n nodes together could not, which no later repair can undo.
    pub file_lost: bool,
}

/// A set of k nodes that could not decode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Undecodable {
    /// The round that left them so.
    pub round: usize,
    /// The nodes, counted from 0.
    pub nodes: Vec<usize>,
    /// The independent packets that they held.
    pub rank: usize,
    /// The most that any code could have brought them. Below B, the traffic was too little;
    /// otherwise the coefficients were unlucky.
    pub max_flow: u64,
}

type Node = Vec<Packet>;
type Stage = Vec<(usize, Vec<usize>)>;

impl Simulation {
    /// The limit for each of B, α, β₁ and β₂.
    pub const MAX_PACKETS: u32 = 1024;

    /// Runs it, and checks every set of k nodes after every round.
    ///
    /// # Errors
    ///
    /// If a field breaks its rule, if n < d + r, or if the run could take more than about a minute.
    pub fn run(&self) -> Result<Outcome, Error> {
        self.check()?;
        let field = Field::new(self.field_bits)?;
        let mut graph = FlowGraph::new(self.parameters, self.nodes, self.packets)?;
        // Failures have a generator of their own, so that every field meets the same history.
        let mut history = Rng::with_seed(self.seed);
        let mut rng = history.fork();
        let mut outcome = Outcome::default();
        let mut nodes = Vec::new();

        for round in 0..=self.rounds {
            let stage =
                (round > 0).then(|| random_stage(self.parameters, self.nodes, &mut history));
            if let Some(stage) = &stage {
                graph.repair(stage)?;
            }
            let mut attempt = 1;
            let failure = loop {
                match &stage {
                    None => nodes = self.encode(&field, &mut rng),
                    Some(stage) => self.repair(&field, stage, &mut nodes, &mut rng),
                }
                let failure = self.undecodable_set(&field, &nodes);
                if failure.is_none() || attempt == self.attempts {
                    break failure;
                }
                attempt += 1;
            };

            outcome.rounds = round;
            outcome.redraws += attempt - 1;
            outcome.decodable = failure.is_none();
            let Some((set, rank)) = failure else { continue };
            outcome.bad_rounds += 1;
            if outcome.first_failure.is_none() {
                let max_flow = graph.max_flow(&set)?;
                outcome.first_failure = Some(Undecodable { round, nodes: set, rank, max_flow });
            }
            if field.rank(nodes.iter().flatten()) < self.size() {
                outcome.file_lost = true;
                break;
            }
        }
        Ok(outcome)
    }

    fn size(&self) -> usize {
        self.packets.size as usize
    }

    fn check(&self) -> Result<(), Error> {
        self.parameters.check_nodes(self.nodes)?;
        let Parameters { data, helpers, lost } = self.parameters;
        let Packets { size, storage, beta1, beta2 } = self.packets;
        require!(size >= 1, "the file needs at least one packet (B >= 1)");
        require!(self.attempts >= 1, "a round needs at least one attempt");
        require!(
            size.max(storage).max(beta1).max(beta2) <= Self::MAX_PACKETS,
            "a simulation takes at most {} packets for each of B, alpha, beta1 and beta2",
            Self::MAX_PACKETS
        );

        let (size, storage) = (f64::from(size), f64::from(storage.max(1)));
        let gamma = self.parameters.gamma(self.packets) as f64;
        let sets = choose(self.nodes, data);
        let checking = sets * data as f64 * storage * size * size;
        let mixing = lost as f64 * gamma * (2.0 * storage + gamma) * size;
        let graph = (lost * (helpers + lost)) as f64 * EDGE_WORK;
        let round = self.attempts as f64 * (checking + mixing) + graph;
        let most = (MAX_WORK / round).floor() - 1.0;
        require!(
            most >= 1.0,
            "checking {sets:.2e} sets of {data} nodes for a file of {size} packets would take too \
             long: use fewer nodes or attempts, or a corner of the curve, which needs fewer packets"
        );
        require!(
            self.rounds as f64 <= most,
            "{} rounds of this size would take too long: use at most {most}",
            self.rounds
        );
        Ok(())
    }

    fn encode(&self, field: &Field, rng: &mut Rng) -> Vec<Node> {
        let size = self.size();
        let file: Vec<Packet> =
            (0..size).map(|i| (0..size).map(|j| u16::from(i == j)).collect()).collect();
        (0..self.nodes).map(|_| field.mix(&file, self.packets.storage, size, rng)).collect()
    }

    /// The paper's two phases. It reads survivors only, so it can be drawn again.
    fn repair(&self, field: &Field, stage: &Stage, nodes: &mut [Node], rng: &mut Rng) {
        let Packets { storage, beta1, beta2, .. } = self.packets;
        let mut mix = |packets: &[Packet], count| field.mix(packets, count, self.size(), rng);
        let downloads: Vec<Vec<Packet>> = (stage.iter())
            .map(|(_, helpers)| helpers.iter().flat_map(|&h| mix(&nodes[h], beta1)).collect())
            .collect();
        for (own, (node, _)) in stage.iter().enumerate() {
            let mut received = downloads[own].clone();
            for other in (0..stage.len()).filter(|&other| other != own) {
                received.extend(mix(&downloads[other], beta2));
            }
            nodes[*node] = mix(&received, storage);
        }
    }

    /// The first k nodes whose rank is below B, and that rank.
    fn undecodable_set(&self, field: &Field, nodes: &[Node]) -> Option<(Vec<usize>, usize)> {
        subsets(self.nodes, self.parameters.data).find_map(|set| {
            let rank = field.rank(set.iter().flat_map(|&node| &nodes[node]));
            (rank < self.size()).then_some((set, rank))
        })
    }
}

/// r random nodes fail, and each newcomer picks d of the survivors for itself.
pub(super) fn random_stage(parameters: Parameters, nodes: usize, rng: &mut Rng) -> Stage {
    let mut order: Vec<usize> = (0..nodes).collect();
    rng.shuffle(&mut order);
    let (lost, survivors) = order.split_at(parameters.lost);
    let mut helpers = || rng.choose_multiple(survivors.iter().copied(), parameters.helpers);
    lost.iter().map(|&node| (node, helpers())).collect()
}

/// Every choice of `k` numbers below `n`, for k ≤ n.
pub(super) fn subsets(n: usize, k: usize) -> impl Iterator<Item = Vec<usize>> {
    std::iter::successors(Some((0..k).collect()), move |set: &Vec<usize>| {
        let last = (0..k).rfind(|&i| set[i] < n - k + i)?;
        Some(set[..last].iter().copied().chain(set[last] + 1..).take(k).collect())
    })
}
