//! The two ways in which other systems repair, kept to compare with.

use std::ops::Range;
use std::thread;

use super::Failure;
use super::decoder::{Decoder, rows_at_once};
use super::newcomer::Newcomer;
use crate::code::ShardIndex;
use crate::member::shard::windows;

/// Each newcomer downloads k shards and decodes its own.
pub fn individual(newcomer: &mut Newcomer, rows: Range<u64>) -> Result<(), Failure> {
    decode_for(&[newcomer.me()], newcomer, rows)
}

/// The first newcomer downloads k shards, decodes all lost ones, and sends the others theirs.
pub fn forward(newcomer: &mut Newcomer, rows: Range<u64>) -> Result<(), Failure> {
    if newcomer.rank == 0 {
        return decode_for(&newcomer.lost.clone(), newcomer, rows);
    }
    for window in windows(rows, rows_at_once(newcomer.code())) {
        let frames = newcomer.port.receive_frames(newcomer.lost[0], window)?;
        newcomer.store(frames);
    }
    Ok(())
}

fn decode_for(
    shards: &[ShardIndex],
    newcomer: &mut Newcomer,
    rows: Range<u64>,
) -> Result<(), Failure> {
    let windows = windows(rows, rows_at_once(newcomer.code()));
    thread::scope(|scope| {
        let decoder = Decoder::start(scope, newcomer, windows.clone(), shards);
        for window in windows {
            for (&shard, frames) in shards.iter().zip(decoder.decode(window)?) {
                if shard == newcomer.me() {
                    newcomer.store(frames);
                } else {
                    newcomer.port.send(shard, frames.into_bytes())?;
                }
            }
        }
        Ok(())
    })
}
