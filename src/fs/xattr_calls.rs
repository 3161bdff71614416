//! The calls for extended attributes, ACLs among them.

use super::xattr::{MAX_VALUE, get, names, set};
use super::{Error, Filesystem, Ino, Inode, MAX_NAME, Result, acl};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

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
        self.read_at(ino, |view, ino| get(view, ino, &Inode::load(view, ino)?, name))?
            .ok_or(Error::NoAttribute)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.read_at(ino, |view, ino| names(view, ino, &Inode::load(view, ino)?))
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        check_name(name)?;
        if value.len() > MAX_VALUE {
            return Err(Error::Range);
        }
        self.admit(value.len() as u64)?;
        let now = self.now();
        self.update(ino, |txn, inode| {
            inode.protection.check_change()?;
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
            inode.protection.check_change()?;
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
