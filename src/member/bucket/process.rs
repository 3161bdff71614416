//! Names a process, so that the next mount on the same machine can see at once that it has died.

use std::fs;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Process {
    /// The boot and the namespace within which `id` means something.
    realm: String,
    id: u32,
}

impl Process {
    /// `None` without `/proc`.
    pub fn current() -> Option<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
        Some(Self {
            realm: format!("{} {}", boot.trim(), namespace.display()),
            id: std::process::id(),
        })
    }

    /// False whenever that cannot be known from here. The name guards against an id that is used again.
    pub fn runs_here(&self) -> bool {
        let name = |id: u32| fs::read(format!("/proc/{id}/comm")).ok();
        let is_alike = |ours: Self| {
            ours.realm == self.realm && name(self.id).is_some_and(|it| Some(it) == name(ours.id))
        };
        Self::current().is_some_and(is_alike) && !self.is_gone()
    }

    /// False whenever that cannot be known from here.
    pub fn is_gone(&self) -> bool {
        let here = Self::current().is_some_and(|current| current.realm == self.realm);
        let Some(pid) = self.id.try_into().ok().and_then(Pid::from_raw).filter(|_| here) else {
            return false;
        };
        // A dead daemon keeps its id until it is reaped, which in a container may be never.
        let unreaped = |stat: String| {
            stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('Z'))
        };
        test_kill_process(pid) == Err(Errno::SRCH)
            || fs::read_to_string(format!("/proc/{}/stat", self.id)).is_ok_and(unreaped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dead_process_of_this_machine_is_gone() {
        let mut child = std::process::Command::new("true").spawn().unwrap();
        child.wait().unwrap();
        let current = Process::current().unwrap();
        assert!(!current.is_gone());
        assert!(Process { id: child.id(), ..current }.is_gone());
        assert!(!Process { id: child.id(), realm: "another machine".into() }.is_gone());
    }
}
