//! The paper's symbols, and the rules that they must keep.

use super::error::{Error, require};

// Within these limits the exact arithmetic of the linear program fits in 128 bits.
const MAX_DATA: usize = 64;
const MAX_HELPERS: usize = 1000;
const MAX_LOST: usize = 1000;
const MAX_NODES: usize = 1_000_000;

/// The shape of a repair: k, d and r.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    pub(super) data: usize,
    pub(super) helpers: usize,
    pub(super) lost: usize,
}

impl Parameters {
    /// Any `data` nodes (k) hold the file, `lost` nodes (r) are rebuilt together, and each of them
    /// downloads from `helpers` nodes (d).
    ///
    /// # Errors
    ///
    /// Unless 1 ≤ k ≤ d and r ≥ 1, or beyond the limits: 64 for k, 1000 for d and r.
    pub fn new(data: usize, helpers: usize, lost: usize) -> Result<Self, Error> {
        require!(data >= 1, "a file needs at least one data node (k >= 1)");
        require!(lost >= 1, "a repair needs at least one lost node (r >= 1)");
        require!(data <= MAX_DATA, "{data} data nodes are beyond the limit (k <= {MAX_DATA})");
        require!(lost <= MAX_LOST, "{lost} lost nodes are beyond the limit (r <= {MAX_LOST})");
        require!(
            helpers >= data,
            "a newcomer needs at least as many helpers as there are data nodes (d >= k), \
             but d = {helpers} and k = {data}"
        );
        require!(
            helpers <= MAX_HELPERS,
            "{helpers} helpers are beyond the limit (d <= {MAX_HELPERS})"
        );
        Ok(Self { data, helpers, lost })
    }

    /// The same k and d, with every newcomer on its own: r = 1.
    pub(crate) fn without_cooperation(self) -> Self {
        Self { lost: 1, ..self }
    }

    /// γ, the packets that one newcomer receives.
    pub(crate) fn gamma(self, packets: Packets) -> u64 {
        self.helpers as u64 * u64::from(packets.beta1)
            + (self.lost as u64 - 1) * u64::from(packets.beta2)
    }

    pub(super) fn check_nodes(self, nodes: usize) -> Result<(), Error> {
        let Self { helpers, lost, .. } = self;
        require!(nodes <= MAX_NODES, "{nodes} nodes are beyond the limit (n <= {MAX_NODES})");
        require!(
            nodes >= helpers + lost,
            "the helpers must be survivors (n >= d + r), \
             but n = {nodes}, d = {helpers} and r = {lost}"
        );
        Ok(())
    }
}

/// A way to store and repair a file, in whole packets, and so exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packets {
    /// B, the packets in the file.
    pub size: u32,
    /// α, the packets on each node.
    pub storage: u32,
    /// β₁, the packets from each helper to each newcomer.
    pub beta1: u32,
    /// β₂, the packets from each newcomer to each other one.
    pub beta2: u32,
}

impl Packets {
    /// B, α, β₁ and β₂. They need not be enough to keep the file.
    #[must_use]
    pub fn new(size: u32, storage: u32, beta1: u32, beta2: u32) -> Self {
        Self { size, storage, beta1, beta2 }
    }
}
