//! How far the segments are from loss.

use super::catalog::Catalog;
use super::groups::Group;
use super::membership::Members;
use super::segment::Segment;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    pub segments: u64,
    /// Segments without all their shards.
    pub lacking: u64,
    pub lacking_bytes: u64,
    /// Segments with fewer than k shards within reach.
    pub unreadable: u64,
    /// Segments with fewer than k sound shards. Unless a repair can make them whole row by row,
    /// some of their bytes are lost.
    pub unsound: u64,
    /// Files that have lost something with a node of the tree. The pool knows of none.
    pub damaged_files: u64,
    /// How many more members may go.
    pub can_lose: usize,
}

impl Health {
    pub fn of(members: &Members, catalog: &Catalog) -> Self {
        let code = members.code();
        let can_lose = members.takers().len().min(code.shards()).saturating_sub(code.data());
        let mut health = Self { can_lose, ..Self::default() };
        for Group { sample, count, shard_bytes, .. } in catalog.groups() {
            let (absent, parity) = (members.absent(&sample), sample.code().parity());
            let lacking = (absent | sample.suspect()).len();
            health.segments += count;
            health.lacking += count * u64::from(lacking > 0);
            health.lacking_bytes += lacking as u64 * shard_bytes;
            health.unreadable += count * u64::from(absent.len() > parity);
            health.unsound += count * u64::from(lacking > parity);
            health.can_lose = health.can_lose.min(parity.saturating_sub(lacking));
        }
        health
    }
}

/// Whether some read or write that works now would fail without the members that are late.
pub fn needs_late_members(members: &Members, catalog: &Catalog, writes: bool) -> bool {
    let rest = members.without_late();
    let is_needed_by = |segment: &Segment| {
        let parity = segment.code().parity();
        rest.lacking(segment).len() > parity && members.lacking(segment).len() <= parity
    };
    (writes && members.check_writable(None).is_ok() && rest.check_writable(None).is_err())
        || (members.check_readable().is_ok()
            && rest.check_readable().is_err()
            && catalog.count() == 0)
        || catalog.any(is_needed_by)
}
