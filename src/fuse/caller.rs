//! What the process behind a call may do. FUSE sends its user and its group; its other groups and
//! its capabilities come from /proc.

use fuser::Request;

const CAP_FSETID: u64 = 1 << 4;

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// Whether a file keeps its setuid and setgid bits when the caller changes it. The capability
    /// counts only for root, since anybody can have it in a user namespace of their own.
    pub fn may_keep_setid(self) -> bool {
        let capabilities = || u64::from_str_radix(self.status("CapEff:")?.trim(), 16).ok();
        self.is_root() && capabilities().is_none_or(|held| held & CAP_FSETID != 0)
    }

    /// Whether the caller may keep a setgid bit for `gid`.
    pub fn may_keep_setgid(self, gid: u32) -> bool {
        let lists =
            |groups: String| groups.split_whitespace().any(|group| group.parse() == Ok(gid));
        self.gid == Some(gid) || self.may_keep_setid() || self.status("Groups:").is_some_and(lists)
    }

    /// None for a process that the daemon cannot see.
    fn status(self, field: &str) -> Option<String> {
        // The process's name is in there too, and need not be UTF-8.
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).ok()?;
        String::from_utf8_lossy(&status)
            .lines()
            .find_map(|line| Some(line.strip_prefix(field)?.into()))
    }
}
