//! Aligned repair: the two phases of cooperative repair, with d = k + 1 helpers that send sums.
//! It moves r(k + r)/(r + 1) shards in all. The algebra is in [`Aligned`].

use std::ops::Range;
use std::thread;

use super::download::Downloads;
use super::message::{Frames, Symbols, count};
use super::newcomer::Newcomer;
use super::{Failure, cooperative};
use crate::code::{Aligned, BLOCK};
use crate::member::Error;
use crate::member::shard::{FRAME, windows};
use crate::system::Buffer;

/// Short periods are taken several at a time, so that requests do not become small.
const LEAST_WINDOW: u64 = 64;

pub fn rebuild(newcomer: &mut Newcomer, rows: Range<u64>) -> Result<(), Failure> {
    let Some(aligned) = Aligned::new(newcomer.code(), &newcomer.plan.helpers, &newcomer.lost)
    else {
        let error = Error::Refused("the plan's helpers cannot serve an aligned repair".into());
        return Err(Failure::Newcomer(newcomer.me(), error));
    };
    // A row past the last whole period may have no partner.
    let tail = rows.end - rows.end % newcomer.code().period();
    rebuild_periods(newcomer, &aligned, rows.start..tail)?;
    cooperative::rebuild(newcomer, tail..rows.end)
}

fn rebuild_periods(
    newcomer: &mut Newcomer,
    aligned: &Aligned,
    rows: Range<u64>,
) -> Result<(), Failure> {
    let (me, u, port) = (newcomer.me(), newcomer.rank, newcomer.port.clone());
    let (shard, fold, solver) =
        (newcomer.plan.coding.shard(me), aligned.fold(u), aligned.solver(u));
    let windows = windows(rows, newcomer.code().period().max(LEAST_WINDOW));

    thread::scope(|scope| {
        let fetch = |helper, rows| port.download_sums(helper, rows, fold);
        let downloads = Downloads::start(scope, aligned.helpers(u), windows.clone(), fetch);
        for window in windows {
            let len = count(&window) * fold.width();
            let mut frames = Buffer::new(count(&window) * FRAME);
            let mut blocks: Vec<_> =
                frames.chunks_mut(FRAME).map(|frame| &mut frame[..BLOCK]).collect();
            let mut for_peers: Vec<_> = newcomer.peers().map(|_| Symbols::new(len)).collect();

            // Phase 1: the helpers' sums give our slices 0 and u, and a sum for each other newcomer.
            let sums = downloads.next()?;
            let sums: Vec<_> = sums.iter().map(|sums| &sums[..]).collect();
            let mut bodies: Vec<_> = for_peers.iter_mut().map(Symbols::body).collect();
            solver.solve(&sums, &mut blocks, &mut bodies);

            // Phase 2: trade those sums. The one from newcomer v, less our slice 0, is our slice v.
            for ((_, peer), theirs) in newcomer.peers().zip(for_peers) {
                port.send(peer, theirs.seal())?;
            }
            for (v, peer) in newcomer.peers() {
                aligned.fold(v).unfold(me, &port.receive_sums(peer, len)?, &mut blocks);
            }
            newcomer.store(Frames::stamp(&shard, window, frames));
        }
        Ok(())
    })
}
