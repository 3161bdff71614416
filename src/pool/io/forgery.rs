//! Finds the blocks of an encrypted row that pass their checksums and are still not what was written.
//!
//! A data block proves itself by its tag. Parity has none, so it is right if data that is decoded
//! from it proves itself. That takes at most 70 tries, however wide the code is.

use super::SegmentIo;
use crate::code::{BLOCK, ShardIndex};
use crate::member;
use crate::member::shard::{FRAME, Layout};
use crate::pool::crypto::BlockCipher;
use crate::pool::segment::{Segment, ShardSet};

pub struct Audit {
    /// Every block as it was written, if enough are sound to tell.
    pub truth: Option<Vec<Vec<u8>>>,
    pub forged: ShardSet,
}

pub fn forged() -> member::Error {
    member::Error::Damaged("a block passes its checksum, and is not authentic".into())
}

/// `blocks` are by shard index.
pub fn audit(cipher: &BlockCipher, layout: Layout, row: u64, blocks: &[Option<&[u8]>]) -> Audit {
    let code = layout.code();
    let is_padding = |index| layout.position(index, row) >= layout.length();
    let is_authentic = |index, block: &[u8]| match is_padding(index) {
        true => block.iter().all(|&byte| byte == 0),
        false => cipher.decrypt(layout.position(index, row) / BLOCK, block, 0, &mut []),
    };
    let present: Vec<_> = code.indexes().filter_map(|it| Some((it, blocks[it.get()]?))).collect();
    let (data, parity) = present.split_at(present.partition_point(|it| it.0.get() < code.data()));
    let (sound, forged): (Vec<_>, Vec<_>) =
        data.iter().copied().partition(|it| is_authentic(it.0, it.1));

    let try_with = |chosen: u32| {
        let parity = parity.iter().enumerate().filter(|(at, _)| chosen >> at & 1 == 1);
        let (known, from): (Vec<ShardIndex>, Vec<&[u8]>) =
            sound.iter().chain(parity.map(|it| it.1)).copied().unzip();
        let wanted: Vec<_> = code.indexes().filter(|index| !known.contains(index)).collect();
        let mut found = vec![vec![0; BLOCK]; wanted.len()];
        let mut outputs: Vec<_> = found.iter_mut().map(Vec::as_mut_slice).collect();
        code.solver(&known, &wanted).solve(row, &from, &mut outputs);
        let mut all: Vec<_> = wanted.into_iter().zip(found).collect();
        let is_right = all.iter().all(|it| it.0.get() >= code.data() || is_authentic(it.0, &it.1));
        all.extend(known.into_iter().zip(from.into_iter().map(<[u8]>::to_vec)));
        all.sort_by_key(|it| it.0);
        is_right.then(|| all.into_iter().map(|it| it.1).collect::<Vec<_>>())
    };
    let is_enough = |chosen: &u32| chosen.count_ones() as usize + sound.len() == code.data();
    let truth = (0..1 << parity.len()).filter(is_enough).find_map(try_with);
    let forged = match &truth {
        Some(truth) => {
            present.iter().filter(|it| it.1 != truth[it.0.get()]).map(|it| it.0).collect()
        }
        None => forged.into_iter().map(|it| it.0).collect(),
    };
    Audit { truth, forged }
}

impl SegmentIo {
    /// The shards with a forged block. `shards` has the frames of each, as far as they are sound.
    pub fn find_forged(
        &self,
        segment: &Segment,
        shards: &[Vec<u8>],
    ) -> Vec<(ShardIndex, member::Error)> {
        let Ok(Some(cipher)) = self.cipher(segment) else { return Vec::new() };
        let of_row = |row: u64| {
            let block = row as usize * FRAME..row as usize * FRAME + BLOCK;
            let blocks: Vec<_> = shards.iter().map(|frames| frames.get(block.clone())).collect();
            audit(&cipher, segment.layout(), row, &blocks).forged
        };
        let all =
            (0..segment.layout().rows()).fold(ShardSet::default(), |all, row| all | of_row(row));
        all.iter().map(|index| (index, forged())).collect()
    }
}
