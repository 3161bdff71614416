//! Downloads runs of rows from k helpers, and decodes lost shards from them.

use std::ops::Range;
use std::sync::Arc;
use std::thread::Scope;

use super::Failure;
use super::download::Downloads;
use super::message::{Frames, count};
use super::newcomer::Newcomer;
use crate::code::{BLOCK, Code, ShardIndex, Solver};
use crate::member::shard::{FRAME, Shard};
use crate::system::Buffer;

/// The rows to decode in one go: few enough that k helpers' worth stays in the processor's
/// cache, but not so few that requests become small.
pub fn rows_at_once(code: Code) -> u64 {
    (256 / code.data() as u64).clamp(16, 64)
}

pub struct Decoder {
    downloads: Downloads<Frames>,
    solver: Arc<Solver>,
    wanted: Vec<Shard>,
}

impl Decoder {
    /// Starts to download all `runs`, from which the `wanted` shards are to be decoded.
    pub fn start<'scope, 'a: 'scope>(
        scope: &'scope Scope<'scope, '_>,
        newcomer: &Newcomer<'a>,
        runs: impl Iterator<Item = Range<u64>> + Clone + Send + 'scope,
        wanted: &[ShardIndex],
    ) -> Self {
        let (plan, code, port) = (newcomer.plan, newcomer.code(), newcomer.port.clone());
        // Each newcomer starts where the last one stopped, which spreads the load over all survivors.
        let turn = plan.helpers.iter().copied().cycle().skip(newcomer.rank * code.data());
        let helpers: Vec<_> = turn.take(code.data()).collect();
        let fetch = move |helper, rows| port.download_frames(helper, rows);
        Self {
            downloads: Downloads::start(scope, &helpers, runs, fetch),
            solver: code.solver(&helpers, wanted),
            wanted: wanted.iter().map(|&shard| plan.coding.shard(shard)).collect(),
        }
    }

    /// The next run, which is `rows`, of each wanted shard.
    pub fn decode(&self, rows: Range<u64>) -> Result<Vec<Frames>, Failure> {
        let downloaded = self.downloads.next()?;
        let mut sources: Vec<_> = downloaded.iter().map(Frames::blocks).collect();
        let mut decoded: Vec<_> =
            self.wanted.iter().map(|_| Buffer::new(count(&rows) * FRAME)).collect();
        let mut sinks: Vec<_> = decoded.iter_mut().map(|frames| frames.chunks_mut(FRAME)).collect();
        let (mut known, mut wanted) = (Vec::new(), Vec::new());
        for row in rows.clone() {
            known.splice(.., sources.iter_mut().filter_map(Iterator::next));
            wanted.splice(
                ..,
                sinks.iter_mut().filter_map(Iterator::next).map(|frame| &mut frame[..BLOCK]),
            );
            self.solver.solve(row, &known, &mut wanted);
        }
        let stamp = |(shard, frames)| Frames::stamp(shard, rows.clone(), frames);
        Ok(self.wanted.iter().zip(decoded).map(stamp).collect())
    }
}
