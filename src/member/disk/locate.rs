//! Finds out which filesystem and which disk a path leads to. Its spelling does not tell.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, StatVfs, StatVfsMountFlags, StatxFlags};
use rustix::io::Errno;

use super::Place;
use super::open::open;
use crate::code::checksum;
use crate::member::{Home, Location, Site, Space};
use crate::system::drives::{Drive, Inventory};
use crate::system::host_name;
use crate::system::mounts::{self, Mount};

const BTRFS: u32 = 0x9123_683e;
const XFS: u32 = 0x5846_5342;
const ZFS: u32 = 0x2fc1_2fc1;

/// `struct btrfs_ioctl_fs_info_args`, the larger of the two that a UUID is read from.
type BtrfsInfo = [u64; 128];

/// The request, and the offset of the UUID in its answer.
const BTRFS_IOC_FS_INFO: (libc::Ioctl, usize) = (libc::_IOR::<BtrfsInfo>(0x94, 31), 16);
const XFS_IOC_FSGEOMETRY_V1: (libc::Ioctl, usize) = (libc::_IOR::<[u64; 14]>(0x58, 100), 64);

/// Everything is asked of one descriptor, so a disk that comes or goes meanwhile cannot be mixed
/// up with the one beneath it.
pub fn place(path: &Path) -> io::Result<Place> {
    let path = mounts::resolve(path)?;
    let (missing, nearest) = nearest(&path)?;
    let kind = rustix::fs::fstatfs(&nearest)?.f_type as u32;
    let uuid = match kind {
        BTRFS => uuid(&nearest, BTRFS_IOC_FS_INFO)?,
        XFS => uuid(&nearest, XFS_IOC_FSGEOMETRY_V1)?,
        _ => None,
    };
    // Read first, so that a commit meanwhile makes those bytes count twice and not never.
    let uncounted = uuid.filter(|_| kind == BTRFS).map_or(0, uncommitted_on_btrfs);
    let (usage, mount) = (rustix::fs::fstatvfs(&nearest)?, mount_of(&nearest, &path)?);
    let device = match &mount {
        // The datasets of one pool share its space.
        Some(mount) if kind == ZFS => {
            1 << 63 | u64::from(checksum(mount.source.split('/').next().unwrap_or("").as_bytes()))
        }
        // `stat` gives each btrfs subvolume a device of its own; the table gives the one beneath.
        Some(mount) if let Some(device) = device_number(&mount.device) => device,
        _ => nearest.metadata()?.dev(),
    };
    let source = mount.as_ref().map_or("", |mount| &mount.source);
    let filesystem = format!("{kind:x}:{}", identify(uuid, &usage, device, source));
    let drive = drive(source).unwrap_or(device);
    let disks = disks(uuid.filter(|_| kind == BTRFS), device, drive).into();

    // The root of a chroot is not in the table.
    let (point, root) = mount.map_or(("/".into(), "/".into()), |mount| (mount.point, mount.root));
    let inside: PathBuf = root.iter().chain(path.strip_prefix(&point).unwrap_or(&path)).collect();
    let location = Some(Location { filesystem, path: inside.into() });
    let site = Site {
        host: host_name(),
        device,
        drive,
        disks,
        home: Home { mount_point: point.into(), location },
        bind_mount: root != Path::new("/"),
        read_only: usage.f_flag.contains(StatVfsMountFlags::RDONLY),
        parent_missing: missing > 1,
    };
    let bytes = |blocks: u64| blocks.saturating_mul(usage.f_frsize);
    let free = bytes(usage.f_bavail).saturating_sub(uncounted);
    let space = Space { total: bytes(usage.f_blocks), free, ballast: None };
    let mut pinned = PathBuf::from(format!("/proc/self/fd/{}", nearest.as_raw_fd()));
    pinned.extend(path.iter().skip(path.iter().count() - missing));
    Ok(Place { site, space, path: pinned, _anchor: Some(nearest.into()) })
}

/// btrfs counts data as free space until its next commit, up to 30 s after an `fsync`.
fn uncommitted_on_btrfs(uuid: u128) -> u64 {
    let uuid = spell(uuid);
    let counter = |name: &str| {
        let text = fs::read_to_string(format!("/sys/fs/btrfs/{uuid}/allocation/data/{name}"));
        text.ok()?.trim().parse::<u64>().ok()
    };
    ["bytes_may_use", "bytes_reserved"].into_iter().filter_map(counter).sum()
}

/// As sysfs does.
fn spell(uuid: u128) -> String {
    let hex = format!("{uuid:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// `drive` is the second choice, since the name in the table of mounts can pass to another disk.
fn disks(btrfs: Option<u128>, device: u64, drive: u64) -> Vec<Drive> {
    let inventory = Inventory::of_this_machine();
    match btrfs {
        Some(uuid) => inventory.beneath_btrfs(&spell(uuid)),
        None if rustix::fs::major(device) != 0 => inventory.beneath_device(device),
        None => inventory.beneath_device(drive),
    }
}

/// The last part of `path` that exists, and how many parts after it do not.
fn nearest(path: &Path) -> io::Result<(usize, File)> {
    for (missing, known) in path.ancestors().enumerate() {
        match open(known, OFlags::PATH | OFlags::NOFOLLOW) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
            opened => return Ok((missing, opened?)),
        }
    }
    Err(ErrorKind::NotFound.into())
}

fn mount_of(file: &File, path: &Path) -> io::Result<Option<Mount>> {
    let id = match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID) {
        Ok(status) if status.stx_mask & StatxFlags::MNT_ID.bits() != 0 => Some(status.stx_mnt_id),
        // Before Linux 5.8, the deepest mount above the path is the best guess.
        Ok(_) | Err(Errno::NOSYS) => None,
        Err(error) => return Err(error.into()),
    };
    let mut table = mounts::list()?;
    table.retain(|mount| path.starts_with(&mount.point) && id.is_none_or(|id| id == mount.id));
    Ok(table.into_iter().max_by_key(|mount| mount.point.as_os_str().len()))
}

/// What names a filesystem across boots. The fsid of most is made from their UUID, but that of
/// btrfs differs between subvolumes, and some give their device number, which may change.
fn identify(uuid: Option<u128>, usage: &StatVfs, device: u64, source: &str) -> String {
    match uuid {
        Some(uuid) => format!("{uuid:032x}"),
        None if usage.f_fsid != 0 && usage.f_fsid != device => format!("{:016x}", usage.f_fsid),
        None => source.into(),
    }
}

/// `None` unless `file` is a directory that this user may read.
fn uuid(file: &File, (request, offset): (libc::Ioctl, usize)) -> io::Result<Option<u128>> {
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let directory = match rustix::fs::openat(file, ".", flags, Mode::empty()) {
        Err(Errno::ACCESS | Errno::NOTDIR) => return Ok(None),
        opened => opened?,
    };
    let mut answer = [0u8; size_of::<BtrfsInfo>()];
    // SAFETY: the descriptor is open, and `answer` is as long as either request says it writes.
    if unsafe { libc::ioctl(directory.as_raw_fd(), request, answer.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(answer[offset..].first_chunk().copied().map(u128::from_be_bytes))
}

/// The whole disk beneath a partition, or beneath a mapping that has only one.
fn drive(source: &str) -> Option<u64> {
    let number = fs::metadata(Some(source).filter(|path| path.starts_with("/dev/"))?).ok()?.rdev();
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    let mut node = fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok()?;
    loop {
        let beneath: Vec<_> = fs::read_dir(node.join("slaves")).into_iter().flatten().collect();
        match &beneath[..] {
            [Ok(only)] => node = fs::canonicalize(only.path()).ok()?,
            _ if node.join("partition").exists() => node = node.parent()?.into(),
            _ => return device_number(&fs::read_to_string(node.join("dev")).ok()?),
        }
    }
}

fn device_number(text: &str) -> Option<u64> {
    let (major, minor) = text.trim().split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}
