//! Encoding and decoding, which are one operation: from any k shards of a row to any others.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::matrix::Matrix;
use super::{Code, ShardIndex};

/// Enough for every rotation of a few failure patterns. The largest solver takes 70 KiB.
const CACHED_SOLVERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

type Question = (Code, Vec<ShardIndex>, Vec<ShardIndex>);

static CACHE: LazyLock<Mutex<LruCache<Question, Arc<Solver>>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(CACHED_SOLVERS)));

/// Computes one list of shards from another, in any row.
pub struct Solver {
    code: Code,
    known: Vec<ShardIndex>,
    wanted: Vec<ShardIndex>,
    /// One for each row of a period, made on first use: a small read needs only one of them.
    matrices: Box<[OnceLock<Matrix>]>,
}

impl Solver {
    pub(super) fn cached(code: Code, known: &[ShardIndex], wanted: &[ShardIndex]) -> Arc<Solver> {
        let question = (code, known.to_vec(), wanted.to_vec());
        CACHE.lock().get_or_insert(question, || Arc::new(Solver::new(code, known, wanted))).clone()
    }

    fn new(code: Code, known: &[ShardIndex], wanted: &[ShardIndex]) -> Solver {
        let distinct = code.indexes().filter(|shard| known.contains(shard)).count();
        assert!(distinct == code.data() && distinct == known.len(), "{code} from {known:?}");
        assert!(wanted.iter().all(|shard| shard.get() < code.shards()), "{code} has no {wanted:?}");
        let matrices = (0..code.period()).map(|_| OnceLock::new()).collect();
        Solver { code, known: known.to_vec(), wanted: wanted.to_vec(), matrices }
    }

    /// Overwrites `wanted` from `known`. The slices cover the same columns of `row`.
    pub fn solve(&self, row: u64, known: &[&[u8]], wanted: &mut [&mut [u8]]) {
        assert_eq!((known.len(), wanted.len()), (self.known.len(), self.wanted.len()));
        self.matrix(row).apply(known, wanted);
    }

    /// As [`Self::solve`] for whole blocks, and fills `checksums` with those of `known` and then
    /// of `wanted`. That is faster than taking them afterwards.
    pub fn solve_with_checksums(
        &self,
        row: u64,
        known: &[&[u8]],
        wanted: &mut [&mut [u8]],
        checksums: &mut [u32],
    ) {
        assert_eq!((known.len(), wanted.len()), (self.known.len(), self.wanted.len()));
        self.matrix(row).apply_with_checksums(known, wanted, checksums);
    }

    fn matrix(&self, row: u64) -> &Matrix {
        let row = row % self.code.period();
        self.matrices[row as usize].get_or_init(|| self.interpolate(row))
    }

    fn interpolate(&self, row: u64) -> Matrix {
        let points = |shards: &[ShardIndex]| -> Vec<u8> {
            shards.iter().map(|&shard| self.code.point(shard, row)).collect()
        };
        let unknown: Vec<_> = self.code.indexes().filter(|j| !self.known.contains(j)).collect();
        Matrix::interpolate(&points(&self.known), &points(&unknown), &points(&self.wanted))
    }
}
