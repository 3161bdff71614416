//! Which members share a filesystem with which sources, and the room that they have now.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::Path;

use super::room::{Disk, Model};
use super::sources::mount_of;
use super::tree::Tree;
use crate::code::Code;
use crate::daemon::control::Request;
use crate::daemon::mounted::Mounted;
use crate::pool::{Placement, RESERVE, State, UNLIMITED};
use crate::system::paths::inspect;
use crate::volume::{Condition, MemberStatus, Status};

pub struct Disks {
    mounted: Mounted,
    /// The number of each member's disk, by its address.
    members: HashMap<String, usize>,
    /// The filesystem of each disk, or the address of a member that is no directory.
    names: Vec<String>,
    reserve: f64,
    /// The members that have had no room, and have not been well since.
    full: RefCell<HashSet<String>>,
}

pub fn status(mounted: &Mounted) -> io::Result<Status> {
    let status = mounted.connect().and_then(|mut it| it.call(&Request::Status { fresh: true }));
    status.map_err(|failure| io::Error::other(failure.message))
}

impl Disks {
    pub fn new(mounted: Mounted, status: &Status) -> io::Result<Self> {
        let (mut members, mut names, mut sizes) = (HashMap::new(), Vec::new(), Vec::new());
        for member in status.members.iter().filter(|member| takes_data(member)) {
            let path = Path::new(&member.address);
            // An address that is not UTF-8 arrives altered, and then leads nowhere.
            let (name, size) = if path.has_root() && inspect(path, Path::try_exists)? {
                let space = inspect(path, |path| Ok(rustix::fs::statvfs(path)?))?;
                (filesystem(path)?, space.f_blocks.saturating_mul(space.f_frsize))
            } else {
                let free = member.free_bytes.unwrap_or(UNLIMITED);
                (member.address.clone(), free.saturating_add(member.stored_bytes))
            };
            let disk = names.iter().position(|known| *known == name).unwrap_or(names.len());
            names.extend((disk == names.len()).then_some(name));
            members.insert(member.address.clone(), disk);
            sizes.push((disk, size.min(UNLIMITED)));
        }
        let sharing = |disk| members.values().filter(|&&it| it == disk).count().max(1) as u64;
        let sizes: Vec<_> = sizes.iter().map(|&(disk, size)| size / sharing(disk)).collect();
        let code = Code::new(status.data, status.parity).map_err(io::Error::other)?;
        let shard = Placement::imagined(code, true, &sizes).working_bytes() / code.data();
        let reserve = RESERVE as f64 * shard as f64;
        Ok(Self { mounted, members, names, reserve, full: RefCell::default() })
    }

    /// Whether a new copy may need every member that is left. A member that is only full does not
    /// count: moving is what cures that, and it then catches up.
    pub fn lack_redundancy(&self, status: &Status) -> bool {
        let mut full = self.full.borrow_mut();
        for member in &status.members {
            if is_full(member, self.reserve) {
                full.insert(member.address.clone());
            } else if member.state == State::Online {
                full.remove(&member.address);
            }
        }
        let is_out = |member: &MemberStatus| match member.state {
            State::Online => false,
            State::Failing => !full.contains(&member.address),
            State::Lost | State::Offline | State::Foreign => true,
        };
        status.state == Condition::Unavailable
            || status.can_lose == 0 && status.members.iter().any(is_out)
    }

    /// The numbers of the sources on each filesystem, with its disk if it has members.
    pub fn share_out(&self, sources: &[Tree]) -> io::Result<Vec<(Option<usize>, Vec<usize>)>> {
        let mut shares: Vec<(String, Vec<usize>)> = Vec::new();
        for (number, source) in sources.iter().enumerate() {
            let name = filesystem(&source.path)?;
            match shares.iter_mut().find(|share| share.0 == name) {
                Some(share) => share.1.push(number),
                None => shares.push((name, vec![number])),
            }
        }
        let disk = |name: String| self.names.iter().position(|known| *known == name);
        Ok(shares.into_iter().map(|(name, sources)| (disk(name), sources)).collect())
    }

    pub fn status(&self) -> io::Result<Status> {
        status(&self.mounted)
    }

    pub fn model(&self) -> io::Result<Model> {
        let (status, mut disks) = (self.status()?, Vec::new());
        disks.resize(self.names.len(), Disk { members: 0, spare: 0.0 });
        for member in &status.members {
            if let Some(disk) = self.members.get(&member.address).map(|&disk| &mut disks[disk]) {
                let free = member.free_bytes.unwrap_or(UNLIMITED).min(UNLIMITED);
                disk.members += 1;
                disk.spare = free as f64 - self.reserve * disk.members as f64;
            }
        }
        let Status { mut data, parity, follows_members: narrows, free_bytes, .. } = status;
        // A member that is full for now is left out of the width that the status gives.
        if narrows && status.members.iter().any(|it| takes_data(it) && it.state != State::Online) {
            data = self.members.len().saturating_sub(parity).max(data);
        }
        Ok(Model { disks, data, parity, narrows, free_bytes })
    }
}

fn is_full(member: &MemberStatus, reserve: f64) -> bool {
    member.free_bytes.is_some_and(|free| (free as f64) < reserve)
}

fn takes_data(member: &MemberStatus) -> bool {
    member.state.is_readable() && !member.fast && !member.leaving
}

/// By the table of mounts, since each subvolume of btrfs shows `stat` a device of its own.
fn filesystem(path: &Path) -> io::Result<String> {
    Ok(mount_of(path)?.map(|mount| mount.device).unwrap_or_default())
}
