//! The erasure code: Reed-Solomon over GF(256), with evaluation points that change by row.
//!
//! A shard is cut into rows of one [`BLOCK`]. In each row, every byte column is a codeword: the
//! sum over shards `j` of `point(j, row)^t * c[j]` is zero for `t` in `0..m`. Shards `0..k` are
//! the data. Each shard has two points, and one bit of the row number picks between them. That
//! costs no storage, and is what makes aligned repair possible. Nothing here does I/O.

mod aligned;
mod field;
mod kernel;
mod matrix;
mod solver;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use aligned::{Aligned, Fold};
pub use kernel::kernel_name;
pub use solver::Solver;

/// The bytes that one shard holds of one row.
pub const BLOCK: usize = 4096;
/// The most shards that a segment can have.
pub const MAX_SHARDS: usize = MAX_DATA + MAX_PARITY;
/// The longest period of any code.
pub const MAX_PERIOD: u64 = 1 << MAX_ROW_BITS;

pub const MAX_DATA: usize = 32;
pub const MAX_PARITY: usize = 8;
/// Bounds the number of matrices in a solver. Beyond it, shards share bits of the row number.
const MAX_ROW_BITS: usize = 8;

/// CRC-32C.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// A shard's position in the codeword: data first, then parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardIndex(pub u8);

impl ShardIndex {
    pub fn get(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for ShardIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The rule that a requested or stored code breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadCode {
    #[error("a code needs 1 to {MAX_DATA} data shards, not {0}")]
    Data(usize),
    #[error("a code needs 1 to {MAX_PARITY} parity shards, not {0}")]
    Parity(usize),
    #[error("this code can take its points from at most {most} bits of the row, not {bits}")]
    RowBits { bits: u8, most: u8 },
}

/// A code with k data and m parity shards, whose points depend on g bits of the row number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8, u8)", into = "(u8, u8, u8)")]
pub struct Code {
    data: u8,
    parity: u8,
    row_bits: u8,
}

impl Code {
    pub fn new(data: usize, parity: usize) -> Result<Code, BadCode> {
        if !(1..=MAX_DATA).contains(&data) {
            return Err(BadCode::Data(data));
        }
        if !(1..=MAX_PARITY).contains(&parity) {
            return Err(BadCode::Parity(parity));
        }
        let row_bits = (data + parity).min(MAX_ROW_BITS);
        Ok(Code { data: data as u8, parity: parity as u8, row_bits: row_bits as u8 })
    }

    pub fn data(self) -> usize {
        usize::from(self.data)
    }

    pub fn parity(self) -> usize {
        usize::from(self.parity)
    }

    pub fn shards(self) -> usize {
        self.data() + self.parity()
    }

    pub fn indexes(self) -> impl Iterator<Item = ShardIndex> {
        (0..self.data + self.parity).map(ShardIndex)
    }

    /// The number of rows after which the points repeat.
    pub fn period(self) -> u64 {
        1 << self.row_bits
    }

    /// Computes the `wanted` shards from the `known` ones, each in the order given here.
    ///
    /// Panics unless `known` is exactly k distinct shards of this code.
    pub fn solver(self, known: &[ShardIndex], wanted: &[ShardIndex]) -> Arc<Solver> {
        Solver::cached(self, known, wanted)
    }

    /// Computes the parity shards from the data shards.
    pub fn encoder(self) -> Arc<Solver> {
        let indexes: Vec<_> = self.indexes().collect();
        let (data, parity) = indexes.split_at(self.data());
        self.solver(data, parity)
    }

    /// The bit of the row number that picks this shard's point. Plain Reed-Solomon has none.
    fn row_bit(self, shard: ShardIndex) -> u64 {
        shard.0.checked_rem(self.row_bits).map_or(0, |bit| 1 << bit)
    }

    fn point(self, shard: ShardIndex, row: u64) -> u8 {
        2 * shard.0 + 1 + u8::from(row & self.row_bit(shard) != 0)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

impl From<Code> for (u8, u8, u8) {
    fn from(code: Code) -> Self {
        (code.data, code.parity, code.row_bits)
    }
}

impl TryFrom<(u8, u8, u8)> for Code {
    type Error = BadCode;

    fn try_from((data, parity, row_bits): (u8, u8, u8)) -> Result<Code, BadCode> {
        let code = Code::new(data.into(), parity.into())?;
        if row_bits > code.row_bits {
            return Err(BadCode::RowBits { bits: row_bits, most: code.row_bits });
        }
        Ok(Code { row_bits, ..code })
    }
}
