//! `mount -o remount`: changes the kernel's flags and the daemon's access together.
//!
//! The kernel must never hold a change that the daemon would refuse. So the kernel is the first to
//! become read-only, and the last to become writable.

use rustix::io::Errno;
use rustix::mount::MountFlags;

use super::{Failure, Result};
use crate::daemon::control::Request;
use crate::daemon::mounted::Mounted;
use crate::fuse;
use crate::member::Access;
use crate::system::writeback;

/// Takes `ro`, `nosuid`, `nodev` and `noexec` from `wanted`. If it fails, they stay as they were.
pub fn remount(mounted: &Mounted, wanted: &fuse::Options) -> Result<()> {
    let before = current(mounted);
    if mounted.has_old_daemon() {
        return match wanted.read_only == before.read_only {
            true => set_flags(mounted, wanted),
            false => Err(Failure::new(
                "the daemon is from before the upgrade, and cannot change between ro and rw; unmount the volume and mount it again",
            )),
        };
    }
    let mut daemon = mounted.connect()?;
    if wanted.read_only {
        // This fails while a file is open for writing, so no page can become dirty after it.
        set_flags(mounted, wanted)?;
        let stopped = daemon.call::<()>(&Request::Sync).and_then(|()| {
            writeback::await_queue(mounted.device());
            daemon.call(&Request::Remount(Access::Read))
        });
        stopped.or_else(|failure| {
            set_flags(mounted, &before)?;
            Err(because("not remounted, because some changes cannot be saved", failure))
        })
    } else {
        daemon.call::<()>(&Request::Remount(Access::Write)).map_err(|failure| {
            because("not remounted, because the volume cannot be written", failure)
        })?;
        set_flags(mounted, wanted).or_else(|failure| {
            if before.read_only {
                daemon.call::<()>(&Request::Remount(Access::Read))?;
            }
            Err(failure)
        })
    }
}

/// `mount -o remount,ro`, for an unmount that has failed.
pub fn read_only(mounted: &Mounted) -> Result<()> {
    let mut wanted = current(mounted);
    wanted.read_only = true;
    remount(mounted, &wanted)
}

/// Whether the option asks for something that a remount cannot give.
pub fn cannot_apply(mounted: &Mounted, option: &str) -> bool {
    let mut options = fuse::Options::default();
    let is_known = options.set(option).is_ok();
    (options.read_only, options.suid, options.dev, options.noexec) = Default::default();
    !mounted.has_option(option) && (!is_known || options != fuse::Options::default())
}

fn current(mounted: &Mounted) -> fuse::Options {
    let mut options = fuse::Options::default();
    options.read_only = mounted.has_option("ro");
    options.suid = !mounted.has_option("nosuid");
    options.dev = !mounted.has_option("nodev");
    options.noexec = mounted.has_option("noexec");
    options
}

/// With no flag for access times, the kernel keeps those that the mount has.
fn set_flags(mounted: &Mounted, options: &fuse::Options) -> Result<()> {
    let mut flags = MountFlags::empty();
    flags.set(MountFlags::RDONLY, options.read_only);
    flags.set(MountFlags::SYNCHRONOUS, mounted.has_option("sync"));
    flags.set(MountFlags::NOSUID, !options.suid);
    flags.set(MountFlags::NODEV, !options.dev);
    flags.set(MountFlags::NOEXEC, options.noexec);
    rustix::mount::mount_remount(mounted.point(), flags, "").map_err(|error| {
        let advice = match error {
            Errno::BUSY => "; close the files that are open for writing, or have been deleted",
            Errno::PERM => "; only root may remount",
            _ => "",
        };
        Failure::new(format!("cannot remount {}: {error}{advice}", mounted.point().display()))
    })
}

fn because(outcome: &str, failure: Failure) -> Failure {
    Failure { message: format!("{outcome}: {}", failure.message), ..failure }
}
