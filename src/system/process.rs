//! Another process, held by a descriptor, so that a later one with its id is never taken for it.

use std::os::fd::OwnedFd;
use std::time::Duration;
use std::{fmt, io};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

pub struct Process {
    id: Pid,
    handle: OwnedFd,
}

impl Process {
    pub fn open(id: Pid) -> io::Result<Self> {
        Ok(Self { id, handle: pidfd_open(id, PidfdFlags::empty())? })
    }

    pub fn kill(&self) -> io::Result<()> {
        match pidfd_send_signal(&self.handle, Signal::KILL) {
            Err(Errno::SRCH) => Ok(()),
            sent => Ok(sent?),
        }
    }

    /// Whether all its threads have ended in time. Only the last one closes the files, and /proc
    /// shows a zombie as soon as the first has ended.
    pub fn ends_within(&self, limit: Duration) -> io::Result<bool> {
        let limit = Timespec::try_from(limit).map_err(io::Error::other)?;
        let mut ended = [PollFd::new(&self.handle, PollFlags::IN)];
        Ok(retry_on_intr(|| poll(&mut ended, Some(&limit)))? > 0)
    }
}

impl fmt::Display for Process {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "process {}", self.id.as_raw_nonzero())
    }
}
