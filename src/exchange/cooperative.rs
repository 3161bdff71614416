//! Cooperative repair with d = k, after Shum, "Cooperative Regenerating Codes for Distributed
//! Storage Systems" (2011).
//!
//! The r newcomers split the rows into r parts. Newcomer u downloads only part u, from k helpers,
//! and so can decode that part of all r lost shards. Then the newcomers trade parts. Each receives
//! (k + r - 1)/r of a shard, where on its own it would need k.
//!
//! The split is made anew in every window of rows, so memory is bounded, each shard is stored in
//! order, and the downloads for later windows go on during the exchange.

use std::ops::Range;
use std::thread;

use super::Failure;
use super::decoder::{Decoder, rows_at_once};
use super::newcomer::Newcomer;
use crate::member::shard::windows;

pub fn rebuild(newcomer: &mut Newcomer, rows: Range<u64>) -> Result<(), Failure> {
    let (lost, u) = (newcomer.lost.clone(), newcomer.rank);
    let r = lost.len() as u64;
    let windows = windows(rows, r * rows_at_once(newcomer.code()));
    let part = move |window: &Range<u64>, u: usize| {
        let edge = |u| window.start + (window.end - window.start) * u as u64 / r;
        edge(u)..edge(u + 1)
    };

    thread::scope(|scope| {
        let my_parts = windows.clone().map(move |window| part(&window, u));
        let decoder = Decoder::start(scope, newcomer, my_parts, &lost);
        for window in windows {
            // Phase 1: download part u from k helpers, and decode that part of every lost shard.
            let mut decoded = decoder.decode(part(&window, u))?;

            // Phase 2: keep our own, send each other newcomer its own, and receive our other parts.
            let mut mine = Some(decoded.remove(u));
            for ((_, peer), theirs) in newcomer.peers().zip(decoded) {
                newcomer.port.send(peer, theirs.into_bytes())?;
            }
            for (v, &peer) in lost.iter().enumerate() {
                let frames = match mine.take_if(|_| v == u) {
                    Some(frames) => frames,
                    None => newcomer.port.receive_frames(peer, part(&window, v))?,
                };
                newcomer.store(frames);
            }
        }
        Ok(())
    })
}
