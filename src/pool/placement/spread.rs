//! Which members get a segment's shards, and how much fits. Arithmetic only.
//!
//! Picture the free space as n columns of equal height, one for each shard index. A member can
//! fill at most one column's worth, and a host or device only a few. The greatest height that can
//! be filled gives both the usable space and each member's share of new shards.

use crate::code::{Code, MAX_DATA};
use crate::member::Site;

/// A member as placement sees it. Members on one device each carry that device's bytes.
#[derive(Clone, Debug)]
pub struct Bin {
    pub site: Site,
    pub bytes: f64,
}

pub struct Spread {
    /// Indexes into the bins, by host and then by device.
    hosts: Vec<Vec<Device>>,
    bins: usize,
    columns: usize,
    per_host: usize,
    per_device: usize,
}

struct Device {
    members: Vec<usize>,
    bytes: f64,
}

/// How wide a segment may be. If the members let a whole host or device be lost at the volume's own
/// code, no segment gives that up to be wider.
#[derive(Clone, Copy)]
pub struct Widths {
    usual: Code,
    per_host: usize,
    per_device: usize,
}

impl Widths {
    pub fn on(usual: Code, all: &[Bin]) -> Self {
        let (spread, parity, any) = (Spread::new(usual, all), usual.parity(), usize::MAX);
        let is_kept = |&(host, device): &(usize, usize)| {
            spread.slots(host, device) >= spread.columns.max(parity + 1)
        };
        let limits = [(parity, parity), (any, parity)].into_iter().find(is_kept);
        let (per_host, per_device) = limits.unwrap_or((any, any));
        Self { usual, per_host, per_device }
    }

    /// `None` if these bins are too few.
    pub fn widest(self, bins: &[Bin]) -> Option<Code> {
        let shards = Spread::new(self.usual, bins).slots(self.per_host, self.per_device);
        Code::new(shards.checked_sub(self.usual.parity())?.min(MAX_DATA), self.usual.parity()).ok()
    }
}

/// The bytes of segments that fit. If the code `narrows` as the bins fill, that is all of them but the
/// m largest, which no layout with m parity shards can beat.
pub fn room(code: Code, narrows: bool, mut bins: Vec<Bin>) -> u64 {
    if !narrows {
        return Spread::new(code, &bins).height() as u64 * code.data() as u64;
    }
    let (widths, mut room, mut crumb) = (Widths::on(code, &bins), 0.0, 1.0);
    for _ in 0..bins.len() {
        bins.retain(|bin| bin.bytes >= crumb);
        let Some(code) = widths.widest(&bins) else { break };
        let spread = Spread::new(code, &bins);
        let (height, shares) = (spread.height(), spread.shares());
        for device in spread.hosts.iter().flatten() {
            let taken = device.members.iter().map(|&bin| shares[bin]).sum::<f64>() * height;
            device.members.iter().for_each(|&bin| bins[bin].bytes -= taken);
        }
        room += height * code.data() as f64;
        crumb = f64::max(crumb, height * 1e-7);
    }
    room as u64
}

impl Spread {
    /// With fewer bins than shards, each bin gets one.
    pub fn new(code: Code, bins: &[Bin]) -> Self {
        let mut order: Vec<usize> = (0..bins.len()).collect();
        order.sort_by_key(|&bin| (&bins[bin].site.host, bins[bin].site.device));
        let device =
            |members: &[usize]| Device { members: members.to_vec(), bytes: bins[members[0]].bytes };
        let host = |members: &[usize]| {
            members
                .chunk_by(|&a, &b| bins[a].site.device == bins[b].site.device)
                .map(device)
                .collect()
        };
        let hosts =
            order.chunk_by(|&a, &b| bins[a].site.host == bins[b].site.host).map(host).collect();
        let columns = code.shards().min(bins.len());
        let mut spread =
            Self { hosts, bins: bins.len(), columns, per_host: columns, per_device: columns };
        // A limit is worth the space that it costs only if losing the whole domain is then survivable.
        let least = |fits: &dyn Fn(usize) -> bool| {
            (1..=code.parity()).find(|&limit| fits(limit)).unwrap_or(columns)
        };
        spread.per_host = least(&|limit| spread.slots(limit, columns) >= columns);
        spread.per_device = least(&|limit| spread.slots(spread.per_host, limit) >= columns);
        spread
    }

    fn slots(&self, per_host: usize, per_device: usize) -> usize {
        let on = |host: &Vec<Device>| {
            host.iter().map(|device| device.members.len().min(per_device)).sum::<usize>()
        };
        self.hosts.iter().map(|host| on(host).min(per_host)).sum()
    }

    /// Whether a segment with shards at `others` may have one more at `site`.
    pub fn allows(&self, others: &[Site], site: &Site) -> bool {
        let on_host = others.iter().filter(|other| other.host == site.host);
        on_host.clone().count() < self.per_host
            && on_host.filter(|other| other.device == site.device).count() < self.per_device
    }

    /// The bytes that each shard index can take in all. k times this is the usable space.
    pub fn height(&self) -> f64 {
        let (mut low, mut high) =
            (0.0, self.hosts.iter().flatten().map(|device| device.bytes).sum::<f64>());
        for _ in 0..80 {
            let middle = (low + high) / 2.0;
            let filled: f64 = self.hosts.iter().map(|host| self.host_share(host, middle)).sum();
            *(if filled >= self.columns as f64 - 1e-9 { &mut low } else { &mut high }) = middle;
        }
        low
    }

    fn device_share(&self, device: &Device, height: f64) -> f64 {
        (device.bytes / height).min(device.members.len().min(self.per_device) as f64)
    }

    fn host_share(&self, host: &[Device], height: f64) -> f64 {
        host.iter()
            .map(|device| self.device_share(device, height))
            .sum::<f64>()
            .min(self.per_host as f64)
    }

    /// For each bin, the fraction of segments that should have a shard there. Bins must not be empty.
    pub fn shares(&self) -> Vec<f64> {
        let (height, mut shares) = (self.height(), vec![0.0; self.bins]);
        for host in &self.hosts {
            let wanted: f64 = host.iter().map(|device| self.device_share(device, height)).sum();
            for device in host {
                let share =
                    self.device_share(device, height) * self.host_share(host, height) / wanted;
                device
                    .members
                    .iter()
                    .for_each(|&bin| shares[bin] = share / device.members.len() as f64);
            }
        }
        shares
    }

    /// Picks the bins for the `turn`th segment. The shares are laid end to end, domain by domain,
    /// and a comb with teeth one apart falls on them: no domain gets more than its share rounded up.
    pub fn pick(&self, turn: u64) -> Vec<usize> {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let shares = self.shares();
        // Kept off the edges, where rounding could drop a tooth.
        let offset = (turn.wrapping_mul(GOLDEN) as f64 / u64::MAX as f64).clamp(1e-6, 1.0 - 1e-6);
        let (mut picked, mut passed, mut edge) = (Vec::new(), Vec::new(), 0.0);
        for &bin in self.hosts.iter().flatten().flat_map(|device| &device.members) {
            edge += shares[bin];
            if edge > offset + picked.len() as f64 { &mut picked } else { &mut passed }.push(bin);
        }
        picked.into_iter().chain(passed).take(self.columns).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bins(members: &[(&str, u64, f64)]) -> Vec<Bin> {
        let bin = |&(host, device, bytes): &(&str, u64, f64)| Bin {
            site: Site { host: host.into(), device, ..Site::default() },
            bytes,
        };
        members.iter().map(bin).collect()
    }

    fn disks(sizes: &[f64]) -> Vec<Bin> {
        bins(&sizes.iter().zip(0..).map(|(&size, device)| ("a", device, size)).collect::<Vec<_>>())
    }

    #[test]
    fn height_is_the_best_possible() {
        let code = Code::new(4, 2).unwrap();
        let height = |bins: &[Bin]| Spread::new(code, bins).height().round();
        assert_eq!(height(&disks(&[100.0, 100.0, 100.0, 100.0, 100.0, 40.0])), 40.0);
        assert_eq!(height(&disks(&[900.0, 100.0, 100.0, 100.0, 100.0, 50.0, 50.0])), 100.0);
        assert_eq!(height(&bins(&[("a", 1, 600.0); 6])), 100.0);
    }

    #[test]
    fn a_code_that_narrows_holds_all_disks_but_the_largest() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (parity, count) = (random.usize(1..4), random.usize(4..20));
            let mut sizes: Vec<_> =
                (0..count).map(|_| f64::from(random.u32(1..25)) * 1e12).collect();
            let held = room(Code::new(count - parity, parity).unwrap(), true, disks(&sizes));
            sizes.sort_by(f64::total_cmp);
            let best: f64 = sizes[..count - parity].iter().sum();
            assert!((held as f64 / best - 1.0).abs() < 1e-5, "{held} on {sizes:?}");
        }
    }

    #[test]
    fn a_code_widens_only_as_far_as_a_host_may_be_lost() {
        let on = |hosts: &[&'static str], with_room: usize| {
            let members: Vec<_> =
                hosts.iter().zip(0..).map(|(&host, at)| (host, at, 1.0)).collect();
            let bins = bins(&members);
            Widths::on(Code::new(4, 2).unwrap(), &bins)
                .widest(&bins[..with_room.min(bins.len())])
                .map(Code::data)
        };
        assert_eq!(on(&["a", "a", "a", "b", "b", "c", "c"], 7), Some(4));
        assert_eq!(on(&["a", "a", "a", "b", "b", "c", "c"], 5), Some(2));
        assert_eq!(on(&["a", "a", "a", "b", "b", "c", "c"], 3), None);
        assert_eq!(on(&["a", "a", "b", "b", "c", "c", "d"], 7), Some(5));
        assert_eq!(on(&["a"; 8], 8), Some(6));
        assert_eq!(on(&["a"; 2], 2), None);
    }

    #[test]
    fn filling_unequal_members_wastes_little() {
        let code = Code::new(4, 2).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let mut members = disks(
                &(0..random.usize(6..12)).map(|_| random.u32(100..800).into()).collect::<Vec<_>>(),
            );
            let (best, mut placed) = (Spread::new(code, &members).height(), 0);
            while Spread::new(code, &members).height() >= 2.0 {
                let picked = Spread::new(code, &members).pick(placed);
                assert_eq!(picked.iter().collect::<std::collections::HashSet<_>>().len(), 6);
                picked
                    .iter()
                    .for_each(|&bin| members[bin].bytes = (members[bin].bytes - 1.0).max(1e-3));
                placed += 1;
            }
            assert!((0.97..1.01).contains(&(placed as f64 / best)), "{placed} of {best}");
        }
    }

    #[test]
    fn no_host_gets_more_shards_than_it_must() {
        let members = bins(&[
            ("a", 1, 900.0),
            ("a", 2, 900.0),
            ("a", 3, 900.0),
            ("a", 4, 900.0),
            ("b", 1, 50.0),
            ("b", 2, 70.0),
            ("c", 1, 80.0),
            ("c", 2, 10.0),
            ("c", 3, 30.0),
        ]);
        let spread = Spread::new(Code::new(4, 2).unwrap(), &members);
        for turn in 0..200 {
            let mut hosts: Vec<_> =
                spread.pick(turn).iter().map(|&bin| &*members[bin].site.host).collect();
            hosts.sort();
            assert_eq!(hosts, ["a", "a", "b", "b", "c", "c"]);
        }
    }
}
