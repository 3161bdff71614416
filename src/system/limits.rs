//! What a daemon asks of the kernel for itself, and keeps from the commands that it runs.

use std::ffi::{OsStr, OsString};

use rustix::process::{Resource, Rlimit, configure_io_flusher_behavior, getrlimit, setrlimit};

pub struct Limits {
    /// The soft limit on descriptors, if it has been raised.
    old_descriptors: Option<u64>,
}

impl Limits {
    /// Only the threads that are started later inherit it.
    ///
    /// The kernel frees memory by writing dirty pages to the daemon. As an I/O flusher, the daemon
    /// is never made to wait for those writes when it needs memory to carry them out.
    pub fn raise() -> Self {
        super::memory::limit_heaps();
        let old = getrlimit(Resource::Nofile);
        let raised = setrlimit(Resource::Nofile, Rlimit { current: old.maximum, ..old })
            .inspect_err(|error| log::warn!("cannot raise the limit on open files: {error}"));
        // It takes CAP_SYS_RESOURCE, which users and most containers lack.
        if let Err(error) = configure_io_flusher_behavior(true) {
            log::debug!("not running as an I/O flusher: {error}");
        }
        Self { old_descriptors: raised.ok().and(old.current) }
    }

    /// The same shell command, under the old limit on descriptors. Programs that use `select`, or
    /// close every possible descriptor, depend on a low one.
    pub fn with_old_limit(&self, command: &OsStr) -> OsString {
        let lower = self.old_descriptors.map(|limit| format!("ulimit -Sn {limit}; "));
        let mut script = OsString::from(lower.unwrap_or_default());
        script.push(command);
        script
    }
}
