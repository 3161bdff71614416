//! Whether everything will fit: the import, played through on the disks' free bytes. Arithmetic only.
//!
//! The final space does not tell. A file needs room before its source frees any, and what is
//! written while a disk is full gets a narrower code, which costs more for good.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use serde::{Deserialize, Serialize};

/// This many of a disk's largest files are played one by one, and the rest in even steps.
const LARGE_FILES: usize = 256;
const STEPS: f64 = 32_768.0;
const LEAST_STEP: f64 = 256.0 * 1024.0;

/// For checksums, padding, and the room that members keep for metadata.
const OVERHEAD: f64 = 1.0 + 1.0 / 128.0;

/// What moving a file does: bytes in the volume, and bytes on its disk.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost {
    pub takes: u64,
    pub frees: u64,
}

/// What is to come from one filesystem.
#[derive(Clone, Default)]
pub struct Load {
    /// Bytes that are written before any file, and those that free nothing and so come last.
    pub first: u64,
    pub last: u64,
    small: Cost,
    large: BinaryHeap<Reverse<Cost>>,
}

/// A filesystem with members on it, or one server or bucket.
#[derive(Clone)]
pub struct Disk {
    pub members: usize,
    /// Free bytes beyond the members' reserves. It is negative inside those.
    pub spare: f64,
}

#[derive(Clone)]
pub struct Model {
    pub disks: Vec<Disk>,
    pub data: usize,
    pub parity: usize,
    /// Whether segments get narrower as disks fill up.
    pub narrows: bool,
    /// As the daemon gives them.
    pub free_bytes: u64,
}

impl Load {
    pub fn add(&mut self, cost: Cost) {
        self.large.push(Reverse(cost));
        if self.large.len() > LARGE_FILES
            && let Some(Reverse(least)) = self.large.pop()
        {
            self.small.takes = self.small.takes.saturating_add(least.takes);
            self.small.frees = self.small.frees.saturating_add(least.frees);
        }
    }

    fn takes(&self) -> f64 {
        let large: f64 = self.large.iter().map(|cost| cost.0.takes as f64).sum();
        self.first as f64 + self.small.takes as f64 + large + self.last as f64
    }

    /// Takes the next step off the load, the smallest files first.
    fn pop(&mut self, step: f64) -> Option<Cost> {
        if self.small == Cost::default() {
            return self.large.pop().map(|cost| cost.0);
        }
        let part = |bytes: u64| (bytes as f64 * (step / self.small.takes as f64)).ceil() as u64;
        let Cost { takes, frees } = self.small;
        let next = match takes as f64 <= step {
            true => self.small,
            false => Cost { takes: part(takes).min(takes), frees: part(frees).min(frees) },
        };
        self.small = Cost { takes: takes - next.takes, frees: frees - next.frees };
        Some(next)
    }
}

impl Model {
    /// The order of the import: the fullest disk first, and last what frees room for no member.
    pub fn fullest_first(&self, a: Option<usize>, b: Option<usize>) -> std::cmp::Ordering {
        let spare = |disk: Option<usize>| {
            let disk = disk.and_then(|disk| self.disks.get(disk));
            disk.map_or(f64::INFINITY, |disk| disk.spare / disk.members as f64)
        };
        spare(a).total_cmp(&spare(b))
    }

    /// The bytes that would be left over, if not all fit. Each load has the disk that it frees.
    pub fn shortfall(&self, mut loads: Vec<(Option<usize>, Load)>) -> Option<u64> {
        let mut left: f64 = loads.iter().map(|load| load.1.takes()).sum();
        let (step, mut model) = ((left / STEPS).max(LEAST_STEP), self.clone());
        // The daemon knows more: room that it has promised away, and room that is coming back.
        let unknown = self.free_bytes as f64 - self.room();
        model.write(-unknown, self.coarse_step());
        let mut credit = unknown.max(0.0);
        let mut take = |model: &mut Self, bytes: u64| {
            let (mut after, coded) = (model.clone(), bytes as f64 * OVERHEAD);
            let fits = after.write(coded - credit, step) >= coded - credit;
            if fits {
                (*model, credit, left) = (after, (credit - coded).max(0.0), left - bytes as f64);
            }
            fits
        };

        let mut fits = loads.iter().all(|load| take(&mut model, load.1.first));
        let mut next: Vec<_> = loads.iter_mut().map(|load| load.1.pop(step)).collect();
        while fits && next.iter().any(Option::is_some) {
            let mut order: Vec<_> =
                (0..loads.len()).filter_map(|at| Some((at, next[at]?))).collect();
            order.sort_by(|a, b| model.fullest_first(loads[a.0].0, loads[b.0].0));
            let taken = order.into_iter().find(|(_, cost)| take(&mut model, cost.takes));
            fits = taken.is_some();
            if let Some((at, cost)) = taken {
                if let Some(disk) = loads[at].0.and_then(|disk| model.disks.get_mut(disk)) {
                    disk.spare += cost.frees as f64;
                }
                next[at] = loads[at].1.pop(step);
            }
        }
        let fits = fits && loads.iter().all(|load| take(&mut model, load.1.last));
        (!fits).then_some(left as u64)
    }

    fn room(&self) -> f64 {
        self.clone().write(f64::INFINITY, self.coarse_step())
    }

    fn coarse_step(&self) -> f64 {
        (self.disks.iter().map(|disk| disk.spare.max(0.0)).sum::<f64>() / 1024.0).max(LEAST_STEP)
    }

    /// Returns how much has fitted. Each `step` goes to the members with the most room, which
    /// comes to the same as the shares of `pool::placement`.
    fn write(&mut self, bytes: f64, step: f64) -> f64 {
        let (shards, mut written) = (self.data + self.parity, 0.0);
        // No disk gets more shards than may be lost, if the members allow for that.
        let apart: usize = self.disks.iter().map(|disk| disk.members.min(self.parity)).sum();
        let most = if apart >= shards { self.parity } else { shards };
        while written < bytes {
            let mut places = Vec::new();
            for (at, disk) in self.disks.iter().enumerate().filter(|it| it.1.spare >= 1.0) {
                places
                    .extend((1..=disk.members.min(most)).map(|nth| (disk.spare / nth as f64, at)));
            }
            places.sort_by(|a, b| b.0.total_cmp(&a.0));
            places.truncate(shards);
            let is_enough = places.len() == shards || self.narrows && places.len() > self.parity;
            let Some(&(least, _)) = places.last().filter(|_| is_enough) else { break };
            let data = (places.len() - self.parity) as f64;
            let piece = step.min(least * data).min(bytes - written).max(1.0);
            places.iter().for_each(|&(_, at)| self.disks[at].spare -= piece / data);
            // Always onwards, also where the sum is too large to count single bytes.
            written = (written + piece).max(written.next_up());
        }
        written
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::pool::Placement;

    const GB: u64 = 1_000_000_000;

    fn model(spare: &[u64], data: usize, narrows: bool) -> Model {
        let disks = spare.iter().map(|&it| Disk { members: 1, spare: (it * GB) as f64 }).collect();
        let model = Model { disks, data, parity: 1, narrows, free_bytes: 0 };
        Model { free_bytes: model.room() as u64, ..model }
    }

    fn loads(disks: usize, files: u64, size: u64) -> Vec<(Option<usize>, Load)> {
        let mut load = Load::default();
        (0..files).for_each(|_| load.add(Cost { takes: size * GB, frees: size * GB }));
        (0..disks).map(|disk| (Some(disk), load.clone())).collect()
    }

    #[test]
    fn it_finds_the_room_that_placement_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        for narrows in [true, false].repeat(10) {
            let sizes: Vec<_> = (0..random.usize(4..9)).map(|_| random.u64(500..9000)).collect();
            let data = if narrows { sizes.len() - 1 } else { 2 };
            let bytes: Vec<_> = sizes.iter().map(|size| size * GB).collect();
            let real = Placement::imagined(Code::new(data, 1).unwrap(), narrows, &bytes).room();
            let ratio = model(&sizes, data, narrows).room() / real as f64;
            assert!((0.99..1.01).contains(&ratio), "{ratio} on {sizes:?}");
        }
    }

    #[test]
    fn full_disks_fit_only_by_moving_and_with_a_disk_for_parity() {
        let with_parity = model(&[50, 50, 50, 1050], 3, true);
        assert_eq!(with_parity.shortfall(loads(3, 1000, 1)), None);
        let copying = loads(3, 1000, 1).into_iter().map(|load| (None, load.1)).collect();
        assert!(with_parity.shortfall(copying).is_some());
        assert!(model(&[50, 50, 50], 2, true).shortfall(loads(3, 1000, 1)).is_some());
    }

    #[test]
    fn a_file_needs_room_beside_its_source() {
        assert!(model(&[50, 50, 50, 1050], 3, true).shortfall(loads(3, 1, 1000)).is_some());
    }

    #[test]
    fn a_fixed_code_cannot_begin_with_a_full_disk() {
        assert_eq!(model(&[0, 50, 50, 1050], 3, true).shortfall(loads(3, 1000, 1)), None);
        assert!(model(&[0, 50, 50, 1050], 3, false).shortfall(loads(3, 1000, 1)).is_some());
    }
}
