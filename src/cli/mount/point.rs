//! The mount point: whether it can be used, and keeping the members clear of it.

use std::io;
use std::path::{Path, PathBuf};

use crate::cli::mounted::Mounted;
use crate::cli::{Failure, Result};
use crate::member::Address;
use crate::system::mounts;

/// Clears away what a crashed daemon has left there, and returns the resolved path.
pub fn prepare(typed: &Path, named: &[Address], may_be_missing: bool) -> Result<PathBuf> {
    while let Some(mounted) = Mounted::at(typed)? {
        if !mounted.is_stale() {
            return Err(Failure::new(format!(
                "a volume is already mounted at {}",
                mounted.point().display()
            )));
        }
        mounted.clear()?;
    }
    let point = mounts::resolve(typed).map_err(Failure::at(typed.display()))?;
    named.iter().try_for_each(|address| check_outside(&point, address))?;
    match std::fs::metadata(&point) {
        Ok(status) if status.is_dir() => Ok(point),
        Ok(_) => {
            Err(Failure::new(format!("the mount point {} is not a directory", point.display())))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound && may_be_missing => Ok(point),
        Err(error) => Err(Failure::new(format!(
            "cannot use the mount point {}: {error}; make it, or pass --create",
            point.display()
        ))),
    }
}

/// A member under the mount point would make the daemon wait for itself.
pub fn check_outside(point: &Path, member: &Address) -> Result<()> {
    let point = Address::Directory(point.into());
    if point.contains(member) || member.contains(&point) {
        return Err(Failure::usage(format!(
            "the mount point {point} and the member {member} must not lie inside one another"
        )));
    }
    Ok(())
}
