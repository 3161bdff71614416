//! Bounds rewriting: a region of a large file is put in order only after the user has written about
//! as much to it as that costs, less what compaction has moved of it since.

use super::{Ino, Inode, Result, keys};
use crate::store::{Key, Txn, View};

pub const REGION: u64 = if cfg!(test) { 64 << 10 } else { 64 << 20 };

/// A smaller file is never put in order.
pub const LARGE: u64 = REGION / 16;

/// Whether `credit` pays for writing `bytes` again. A little less than all will do.
pub fn covers(credit: u64, bytes: u64) -> bool {
    credit >= bytes - bytes / 10
}

/// For a write that is about to happen. True if the file is large, and so has credit.
pub fn earn(txn: &mut Txn<'_>, ino: Ino, inode: &Inode, offset: u64, bytes: u64) -> Result<bool> {
    let end = offset + bytes;
    if inode.size.max(end) < LARGE {
        return Ok(false);
    } else if inode.size < LARGE {
        change(txn, ino, 0, |_| inode.stored)?;
    }
    for region in offset / REGION..end.div_ceil(REGION) {
        let within = end.min((region + 1) * REGION) - offset.max(region * REGION);
        // More would only buy a second rewrite of the same bytes.
        change(txn, ino, region, |credit| credit.saturating_add(within).min(2 * REGION))?;
    }
    Ok(true)
}

pub fn spend(txn: &mut Txn<'_>, ino: Ino, region: u64, bytes: u64) -> Result<()> {
    change(txn, ino, region, |credit| credit.saturating_sub(bytes))
}

/// The first region from this one on that has credit, of this file or a later one, with its credit.
pub fn next(view: &View<'_>, ino: Ino, region: u64) -> Result<Option<(Ino, u64, u64)>> {
    let Some(entry) = view.scan(keys::credits(), &key(ino, region)).next() else { return Ok(None) };
    let (key, credit) = entry?;
    let (ino, region) = Key::split_number(&key)?;
    Ok(Some((Ino(ino), Key::split_number(region)?.0, credit)))
}

fn change(txn: &mut Txn<'_>, ino: Ino, region: u64, to: impl FnOnce(u64) -> u64) -> Result<()> {
    let key = key(ino, region);
    let old = txn.view().get::<u64>(&key)?;
    match (old, to(old.unwrap_or(0))) {
        (None, 0) => {}
        (None, new) => txn.insert(&key, &new),
        (Some(_), 0) => txn.delete(&key),
        (Some(old), new) if old == new => {}
        (Some(_), new) => txn.put(&key, &new),
    }
    Ok(())
}

fn key(ino: Ino, region: u64) -> Key {
    keys::credits().number(ino.0).number(region)
}
