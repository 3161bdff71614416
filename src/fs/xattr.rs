//! Extended attributes.

use super::{Error, Filesystem, Ino, Inode, MAX_NAME, Result, acl, keys};
use crate::store::{Txn, View};

const CAPABILITY: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// The kernel passes no longer value, and no longer list of names.
const MAX_VALUE: usize = 64 << 10;

/// The limit for one file. Names count sixteen times, which keeps their list within the kernel's.
const MAX_TOTAL: usize = 16 * MAX_VALUE;

#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    pub must_exist: bool,
    pub must_not_exist: bool,
    /// The caller is not in the file's group, so an ACL from it costs the file its setgid bit.
    pub drop_setgid: bool,
}

impl Filesystem {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.store
            .read(|view| get(view, ino, &Inode::load(view, ino)?, name))?
            .ok_or(Error::NoAttribute)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.store.read(|view| names(view, ino, &Inode::load(view, ino)?))
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        check_name(name)?;
        if value.len() > MAX_VALUE {
            return Err(Error::Range);
        }
        self.admit(value.len() as u64)?;
        let now = self.now();
        self.update(ino, |txn, inode| {
            inode.ctime = now;
            match get(&txn.view(), ino, inode, name)? {
                Some(_) if how.must_not_exist => Err(Error::Exists),
                None if how.must_exist => Err(Error::NoAttribute),
                _ if acl::is_acl(name) => acl::set(txn, ino, inode, name, value, how.drop_setgid),
                _ => set(txn, ino, inode, name, Some(value)),
            }
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let now = self.now();
        self.update(ino, |txn, inode| {
            if get(&txn.view(), ino, inode, name)?.is_none() && !acl::is_acl(name) {
                return Err(Error::NoAttribute);
            }
            inode.ctime = now;
            set(txn, ino, inode, name, None)
        })
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        Err(Error::Range)
    } else if NAMESPACES.contains(&name) {
        Err(Error::Invalid)
    } else if acl::is_acl(name) || NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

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

/// Sets or removes a value. The caller saves the inode.
pub(super) fn set(
    txn: &mut Txn<'_>,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let old = get(&txn.view(), ino, inode, name)?;
    let cost = |value: Option<&[u8]>| {
        value.map_or(0, |value| MAX_TOTAL / MAX_VALUE * (name.len() + 1) + value.len())
    };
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
