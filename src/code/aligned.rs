//! The algebra of aligned repair, in which helpers send sums.
//!
//! For r newcomers, each block is cut into slices `0..=r`. Newcomer `u` (from 1) pairs each row
//! with its partner, the row that differs in the bit of `u`'s shard, and looks at slice 0 of the
//! row beside slice `u` of the partner. A shard that has one point in both rows contributes only
//! the sum of its two slices to the sum of the two codewords. So the sums, and the separate slices
//! of the few shards whose point does change, form one slightly longer Reed-Solomon word.
//!
//! Blocks are passed a window at a time: any whole number of periods, from the start of one.

use std::ops::Range;

use super::matrix::Matrix;
use super::{BLOCK, Code, ShardIndex};

/// How one newcomer folds a row and its partner into one word.
#[derive(Clone, Debug)]
pub struct Fold {
    code: Code,
    bit: u64,
    /// The newcomer's own slice. Slice 0 is as wide.
    slice: Range<usize>,
}

impl Fold {
    /// The fold of `newcomer`, one of the `lost` shards, if the code has changing points.
    pub fn new(code: Code, lost: &[ShardIndex], newcomer: ShardIndex) -> Option<Fold> {
        let u = 1 + lost.iter().position(|&shard| shard == newcomer)?;
        let width = BLOCK.div_ceil(lost.len() + 1);
        // Where the slices do not divide a block, the last one overlaps its neighbour.
        let start = (u * width).min(BLOCK - width);
        let bit = code.row_bit(newcomer);
        (bit != 0).then_some(Fold { code, bit, slice: start..start + width })
    }

    /// The bytes in one symbol of the word.
    pub fn width(&self) -> usize {
        self.slice.len()
    }

    /// The bytes that `helper` sends for each row.
    pub fn bytes_from(&self, helper: ShardIndex) -> usize {
        self.symbols(helper) * self.width()
    }

    /// The helper's step: turns its `blocks` into its symbols of the word.
    pub fn fold(&self, helper: ShardIndex, blocks: &[&[u8]], message: &mut [u8]) {
        for (row, symbols) in message.chunks_exact_mut(self.bytes_from(helper)).enumerate() {
            let first = &blocks[row][..self.width()];
            let second = &blocks[self.partner(row)][self.slice.clone()];
            if self.changes_point(helper) {
                symbols[..self.width()].copy_from_slice(first);
                symbols[self.width()..].copy_from_slice(second);
            } else {
                add(first, second, symbols);
            }
        }
    }

    /// Another newcomer's last step. Its `blocks` already hold slice 0, so the symbols that this
    /// fold's newcomer decoded for it give one more slice.
    pub fn unfold(&self, receiver: ShardIndex, message: &[u8], blocks: &mut [&mut [u8]]) {
        for (row, symbol) in message.chunks_exact(self.width()).enumerate() {
            let [first, second] = self.slices(row, blocks);
            if self.changes_point(receiver) {
                second.copy_from_slice(symbol);
            } else {
                add(first, symbol, second);
            }
        }
    }

    fn partner(&self, row: usize) -> usize {
        row ^ self.bit as usize
    }

    fn slices<'a>(&self, row: usize, blocks: &'a mut [&mut [u8]]) -> [&'a mut [u8]; 2] {
        let pair = blocks.get_disjoint_mut([row, self.partner(row)]);
        let [block, partner] = pair.expect("a window holds whole periods");
        [&mut block[..self.width()], &mut partner[self.slice.clone()]]
    }

    /// True of the newcomer, and in a wide code of the shards that share its bit.
    fn changes_point(&self, shard: ShardIndex) -> bool {
        self.code.row_bit(shard) == self.bit
    }

    fn symbols(&self, shard: ShardIndex) -> usize {
        1 + usize::from(self.changes_point(shard))
    }

    fn points(&self, shard: ShardIndex, row: u64) -> impl Iterator<Item = u8> {
        [row, row ^ self.bit]
            .map(|row| self.code.point(shard, row))
            .into_iter()
            .take(self.symbols(shard))
    }

    /// Helpers whose symbols leave exactly m unknown. Those with two come first, to read fewer disks.
    fn helpers(&self, alive: impl Iterator<Item = ShardIndex>) -> Option<Vec<ShardIndex>> {
        let mut helpers: Vec<_> = alive.collect();
        helpers.sort_by_key(|&shard| !self.changes_point(shard));
        let length: usize = self.code.indexes().map(|shard| self.symbols(shard)).sum();
        let mut missing = length - self.code.parity();
        helpers.retain(|&shard| {
            missing.checked_sub(self.symbols(shard)).inspect(|&rest| missing = rest).is_some()
        });
        (missing == 0).then_some(helpers)
    }
}

fn add(a: &[u8], b: &[u8], sum: &mut [u8]) {
    for ((sum, a), b) in sum.iter_mut().zip(a).zip(b) {
        *sum = a ^ b;
    }
}

/// An aligned repair of one failure pattern. Newcomers are named by their rank among the lost.
pub struct Aligned {
    lost: Vec<ShardIndex>,
    newcomers: Vec<(Fold, Vec<ShardIndex>)>,
}

impl Aligned {
    /// `None` where too few shards are `alive` for some newcomer.
    pub fn new(code: Code, alive: &[ShardIndex], lost: &[ShardIndex]) -> Option<Aligned> {
        let newcomer = |(rank, &shard): (usize, &ShardIndex)| {
            let fold = Fold::new(code, lost, shard)?;
            // Each starts where the last one stopped, which spreads the load over all survivors.
            let turn = alive.iter().copied().cycle().skip(rank * (code.data() + 1));
            let helpers = fold.helpers(turn.take(alive.len()))?;
            Some((fold, helpers))
        };
        let newcomers = lost.iter().enumerate().map(newcomer).collect::<Option<_>>()?;
        Some(Aligned { lost: lost.to_vec(), newcomers })
    }

    pub fn fold(&self, rank: usize) -> &Fold {
        &self.newcomers[rank].0
    }

    pub fn helpers(&self, rank: usize) -> &[ShardIndex] {
        &self.newcomers[rank].1
    }

    /// All that helpers and newcomers send for one row.
    pub fn bytes_per_row(&self) -> usize {
        let moved = |(fold, helpers): &(Fold, Vec<ShardIndex>)| {
            let downloaded: usize = helpers.iter().map(|&helper| fold.bytes_from(helper)).sum();
            downloaded + (self.lost.len() - 1) * fold.width()
        };
        self.newcomers.iter().map(moved).sum()
    }

    pub fn solver(&self, rank: usize) -> AlignedSolver<'_> {
        let (fold, helpers) = (self.fold(rank), self.helpers(rank));
        let (code, me) = (fold.code, self.lost[rank]);
        let matrix = |row| {
            let points = |shard| fold.points(shard, row);
            let known: Vec<u8> = helpers.iter().copied().flat_map(points).collect();
            let unknown = code.indexes().filter(|shard| !helpers.contains(shard));
            let unknown: Vec<u8> = unknown.flat_map(points).collect();
            let peers = self.lost.iter().filter(|&&shard| shard != me);
            let for_peers = peers.map(|&peer| code.point(peer, row ^ fold.bit));
            Matrix::interpolate(&known, &unknown, &points(me).chain(for_peers).collect::<Vec<_>>())
        };
        AlignedSolver { fold, helpers, matrices: (0..code.period()).map(matrix).collect() }
    }
}

/// One newcomer's decoder.
pub struct AlignedSolver<'a> {
    fold: &'a Fold,
    helpers: &'a [ShardIndex],
    matrices: Vec<Matrix>,
}

impl AlignedSolver<'_> {
    /// From one message of each helper, fills slice 0 and the newcomer's own slice of its
    /// `blocks`, and a message of one symbol a row for each other newcomer, in order.
    pub fn solve(&self, messages: &[&[u8]], blocks: &mut [&mut [u8]], for_peers: &mut [&mut [u8]]) {
        let width = self.fold.width();
        let mut known = Vec::new();
        for (row, matrix) in (0..blocks.len()).zip(self.matrices.iter().cycle()) {
            known.clear();
            for (&helper, message) in self.helpers.iter().zip(messages) {
                let bytes = self.fold.bytes_from(helper);
                known.extend(message[row * bytes..][..bytes].chunks(width));
            }
            let theirs = for_peers.iter_mut().map(|message| &mut message[row * width..][..width]);
            let mut wanted: Vec<_> =
                self.fold.slices(row, blocks).into_iter().chain(theirs).collect();
            matrix.apply(&known, &mut wanted);
        }
    }
}
