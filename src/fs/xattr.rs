//! Extended attributes as they are stored.

use super::{Error, Ino, Inode, Result, keys};
use crate::store::{Txn, View};

const CAPABILITY: &[u8] = b"security.capability";

/// The kernel passes no longer value, and no longer list of names.
pub(super) const MAX_VALUE: usize = 64 << 10;

/// The limit for one file. Names count sixteen times, which keeps their list within the kernel's.
const MAX_TOTAL: usize = 16 * MAX_VALUE;

pub(super) fn get(
    view: &View<'_>,
    ino: Ino,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Vec<u8>>> {
    if inode.xattr_bytes == 0 { Ok(None) } else { Ok(view.get(&keys::xattrs(ino).bytes(name))?) }
}

pub(super) fn names(view: &View<'_>, ino: Ino, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    if inode.xattr_bytes == 0 {
        return Ok(Vec::new());
    }
    view.scan(keys::xattrs(ino), &keys::xattrs(ino))
        .map(|entry| entry.map(|(name, ())| name).map_err(Error::from))
        .collect()
}

/// What those that are stored count against the limit.
pub(super) fn count(view: &View<'_>, ino: Ino) -> Result<u32> {
    let entries = view.scan::<Vec<u8>>(keys::xattrs(ino), &keys::xattrs(ino));
    let costs = entries.map(|entry| Ok(entry.map(|(name, value)| cost(&name, &value))?));
    Ok(costs.sum::<Result<usize>>()? as u32)
}

fn cost(name: &[u8], value: &[u8]) -> usize {
    MAX_TOTAL / MAX_VALUE * (name.len() + 1) + value.len()
}

/// Sets or removes a value. The caller saves the inode.
pub(super) fn set(
    txn: &mut Txn<'_>,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let old = get(&txn.view(), ino, inode, name)?;
    let cost = |value: Option<&[u8]>| value.map_or(0, |value| cost(name, value));
    let total = (inode.xattr_bytes as usize).saturating_sub(cost(old.as_deref())) + cost(value);
    if total > MAX_TOTAL {
        return Err(Error::TooManyAttributes);
    }
    inode.xattr_bytes = total as u32;
    match value {
        Some(value) => txn.put(&keys::xattrs(ino).bytes(name), &value),
        None if old.is_some() => txn.delete(&keys::xattrs(ino).bytes(name)),
        None => {}
    }
    Ok(())
}

/// A file loses its capabilities when its bytes or its owner change.
pub(super) fn drop_capability(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode) -> Result<()> {
    set(txn, ino, inode, CAPABILITY, None)
}
