//! What the process behind a call may do. FUSE sends its user and its group; its other groups and
//! its capabilities come from /proc.

use fuser::Request;

const CAP_FSETID: u64 = 1 << 4;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Whether a file keeps its setuid and setgid bits when the caller changes it. The capability counts
/// only for root, since anybody can have it in a user namespace of their own.
pub fn may_keep_setid(request: &Request) -> bool {
    let capabilities = || u64::from_str_radix(status(request, "CapEff:")?.trim(), 16).ok();
    is_root(request) && capabilities().is_none_or(|held| held & CAP_FSETID != 0)
}

/// Whether the caller may keep a setgid bit for `gid`.
pub fn may_keep_setgid(request: &Request, gid: u32) -> bool {
    let lists = |groups: String| groups.split_whitespace().any(|group| group.parse() == Ok(gid));
    request.gid() == Some(gid)
        || may_keep_setid(request)
        || status(request, "Groups:").is_some_and(lists)
}

/// None for a process that the daemon cannot see.
fn status(request: &Request, field: &str) -> Option<String> {
    // The process's name is in there too, and need not be UTF-8.
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| Some(line.strip_prefix(field)?.into()))
}
