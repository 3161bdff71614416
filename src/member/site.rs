//! Where a member is: what it shares its fate and its space with, and which disk it belongs on.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::system::drives::Drive;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub host: String,
    /// Equal for members of one host that draw on the same free space.
    pub device: u64,
    /// Equal for members of one host that fail together, as the partitions of one disk do.
    pub drive: u64,
    /// For people to tell which disk it is. Nothing is decided by them.
    pub disks: Arc<[Drive]>,
    pub home: Home,
    /// The mount shows only one directory of its filesystem, as a container's volumes do.
    pub bind_mount: bool,
    pub read_only: bool,
    /// Not even the directory above the member exists.
    pub parent_missing: bool,
}

/// What a volume records of a member's disk, to tell a deleted directory from one whose disk is
/// absent. A bucket has no mount point.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    pub mount_point: OsString,
    /// `None` where an older mount or shard server did not say. A root keeps it in its appendix.
    #[serde(skip)]
    pub location: Option<Location>,
}

/// Names one directory, however it is mounted and whatever path leads to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub filesystem: String,
    /// From the top of that filesystem.
    pub path: OsString,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    /// What the member holds as ballast, beside `free`. `None` if it cannot hold any.
    pub ballast: Option<u64>,
}

impl Site {
    /// Takes over what a probe has found. A dead disk leaves sysfs while its filesystem still answers
    /// from memory, and that is just when its serial number is needed.
    pub fn update(&mut self, mut found: Self) {
        let is_known = |disk: &Drive| self.disks.iter().any(|known| disk.adds_nothing_to(known));
        if found.home == self.home && found.disks.iter().all(is_known) {
            found.disks = self.disks.clone();
        }
        *self = found;
    }

    /// Whether this is the place that `home` records, so that finding it empty proves a loss.
    pub fn is_at(&self, home: &Home) -> bool {
        match (&home.location, &self.home.location) {
            (Some(recorded), found) => found.as_ref() == Some(recorded),
            // A bind mount has the same mount point whether or not there is a disk behind it.
            (None, _) => home.mount_point == self.home.mount_point && !self.bind_mount,
        }
    }

    /// Whether `other` is this very directory or lies inside it.
    pub fn contains(&self, other: &Self) -> bool {
        let locations = self.home.location.as_ref().zip(other.home.location.as_ref());
        (&self.host, self.device) == (&other.host, other.device)
            && locations.is_some_and(|(outer, inner)| {
                outer.filesystem == inner.filesystem
                    && Path::new(&inner.path).starts_with(&outer.path)
            })
    }

    /// Whether this filesystem holds the mount point of the disk that `home` records, as a system
    /// disk does. Paths lead here when that disk is not mounted, or is misspelt.
    pub fn is_beneath(&self, home: &Home) -> bool {
        let (ours, theirs) = (Path::new(&self.home.mount_point), Path::new(&home.mount_point));
        ours.is_absolute() && ours != theirs && theirs.starts_with(ours)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site(mount_point: &str, filesystem: &str, path: &str, bind_mount: bool) -> Site {
        let location = Some(Location { filesystem: filesystem.into(), path: path.into() });
        Site {
            home: Home { mount_point: mount_point.into(), location },
            bind_mount,
            ..Site::default()
        }
    }

    #[test]
    fn a_home_is_a_directory_of_a_filesystem_wherever_that_is_mounted() {
        let home = site("/disk1", "data", "/m", false).home;
        assert!(site("/renamed", "data", "/m", false).is_at(&home));
        assert!(!site("/disk1", "system", "/m", false).is_at(&home));
        assert!(!site("/disk1", "data", "/mnt/disk1/m", true).is_at(&home));
    }

    #[test]
    fn a_disk_is_remembered_until_another_takes_its_place() {
        let on = |filesystem, disks: &[(&str, Option<&str>)]| Site {
            disks: disks.iter().map(|&(device, serial)| Drive::new(device, None, serial)).collect(),
            ..site("/disk1", filesystem, "/m", false)
        };
        let known = on("data", &[("sda", Some("A")), ("sdb", Some("B"))]);
        let after = |found: &Site| {
            let mut site = known.clone();
            site.update(found.clone());
            site
        };
        for faded in [on("data", &[]), on("data", &[("sda", None)])] {
            assert_eq!(after(&faded), known);
        }
        for new in [on("new", &[]), on("data", &[("sda", Some("C"))]), on("data", &[("sdc", None)])]
        {
            assert_eq!(after(&new), new);
        }
    }

    #[test]
    fn a_mount_point_alone_vouches_for_no_bind_mount() {
        let home = Home { mount_point: "/disk1".into(), location: None };
        assert!(site("/disk1", "data", "/m", false).is_at(&home));
        assert!(!site("/disk1", "system", "/mnt/disk1/m", true).is_at(&home));
        assert!(!site("/", "system", "/disk1/m", false).is_at(&home));
    }
}
