//! The `ioctl` calls behind `lsattr` and `chattr`.
//!
//! The kernel passes these flags on and does not act on them, so the filesystem enforces them.

use fuser::Errno;

use super::caller::Caller;
use super::context::Context;
use super::convert::errno;
use crate::fs::{Ino, Kind, Protection};

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;

/// `FS_IOC_FSGETXATTR` and `FS_IOC_FSSETXATTR`, whose structure begins with the flags.
const EXTENDED: usize = 28;
const GET_EXTENDED: u32 = libc::_IOR::<[u8; EXTENDED]>(b'X' as u32, 31) as u32;
const SET_EXTENDED: u32 = libc::_IOW::<[u8; EXTENDED]>(b'X' as u32, 32) as u32;

/// The bits for immutable and append-only, in each of the two.
const FLAG_BITS: [u32; 2] = [0x10, 0x20];
const EXTENDED_BITS: [u32; 2] = [0x08, 0x10];

impl Context {
    /// Returns the bytes of the answer.
    pub fn ioctl(
        &self,
        caller: Caller,
        ino: Ino,
        command: u32,
        input: &[u8],
    ) -> Result<Vec<u8>, Errno> {
        match command {
            GET_FLAGS => self.flags(ino, FLAG_BITS, size_of::<u32>()),
            GET_EXTENDED => self.flags(ino, EXTENDED_BITS, EXTENDED),
            SET_FLAGS => self.set_flags(caller, ino, FLAG_BITS, input.get(..4).unwrap_or(input)),
            SET_EXTENDED => self.set_flags(caller, ino, EXTENDED_BITS, input),
            _ => Err(Errno::ENOTTY),
        }
    }

    fn flags(
        &self,
        ino: Ino,
        [immutable, append_only]: [u32; 2],
        length: usize,
    ) -> Result<Vec<u8>, Errno> {
        let set = self.fs().attributes(ino).map_err(errno)?.protection;
        let bits =
            (immutable * u32::from(set.immutable)) | (append_only * u32::from(set.append_only));
        let mut answer = bits.to_ne_bytes().to_vec();
        answer.resize(length, 0);
        Ok(answer)
    }

    fn set_flags(
        &self,
        caller: Caller,
        ino: Ino,
        [immutable, append_only]: [u32; 2],
        input: &[u8],
    ) -> Result<Vec<u8>, Errno> {
        let (&bits, rest) = input.split_first_chunk().ok_or(Errno::EINVAL)?;
        let (bits, inode) = (u32::from_ne_bytes(bits), self.fs().attributes(ino).map_err(errno)?);
        let wanted =
            Protection { immutable: bits & immutable != 0, append_only: bits & append_only != 0 };
        if bits & !(immutable | append_only) != 0 || rest.iter().any(|&byte| byte != 0) {
            return Err(Errno::EOPNOTSUPP);
        } else if wanted == inode.protection {
            return Ok(Vec::new());
        } else if !caller.is_root() {
            // Before Linux 5.13 the kernel does not check this.
            return Err(Errno::EPERM);
        } else if inode.kind() == Kind::File {
            // Pages that are dirty now would be refused later.
            self.pages().flush(ino, 0..u64::MAX)?;
        }
        self.changed(self.fs().protect(ino, wanted)).map(|()| Vec::new()).map_err(errno)
    }
}
