//! The helper's work: it answers requests, and keeps nothing between them.

use std::ops::Range;

use bytes::Bytes;

use super::message::{Frames, MAX_ROWS, Request, Symbols, count};
use crate::code::{Fold, ShardIndex};
use crate::member::shard::{Coding, FRAME};
use crate::member::{Error, Member, Result};
use crate::system::Buffer;

/// Answers from shard `me`, which `member` holds. The request need not be trusted.
pub fn help(
    member: &dyn Member,
    coding: Coding,
    me: ShardIndex,
    request: &Request,
) -> Result<Bytes> {
    let (shard, code) = (coding.shard(me), coding.layout.code());
    let read = |rows: &Range<u64>| {
        if rows.start > rows.end
            || rows.end > coding.layout.rows()
            || rows.end - rows.start > MAX_ROWS
        {
            let rule = format!("ask for at most {MAX_ROWS} of its {} rows", coding.layout.rows());
            return Err(Error::Refused(format!(
                "cannot send rows {rows:?} of {}: {rule}",
                shard.name()
            )));
        }
        let mut frames = Buffer::new(count(rows) * FRAME);
        shard.fetch(member, rows.start, &mut frames)?;
        Ok(frames.freeze())
    };
    match request {
        // Frames carry their own proof, so the newcomer's check covers the disk and the link.
        Request::Frames { rows } => read(rows),
        Request::Sums { rows, lost, newcomer } => {
            let whole = rows.start % code.period() == 0 && rows.end % code.period() == 0;
            let fold =
                Fold::new(code, lost, *newcomer).filter(|_| whole && lost.len() < code.parity());
            let fold = fold.ok_or_else(|| {
                Error::Refused(format!(
                    "{code} has no aligned repair of rows {rows:?} for {} lost shards",
                    lost.len()
                ))
            })?;
            let frames = Frames::verify(&shard, rows.clone(), read(rows)?)?;
            let blocks: Vec<_> = frames.blocks().collect();
            let mut sums = Symbols::new(count(rows) * fold.bytes_from(me));
            fold.fold(me, &blocks, sums.body());
            Ok(sums.seal())
        }
    }
}
