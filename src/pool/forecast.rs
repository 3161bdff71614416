//! What a change of the members or the code would move. It refuses what the change would refuse,
//! and writes nothing.

use serde::{Deserialize, Serialize};

use super::{Error, Group, MemberState, Pool, Replacement, Result, SegmentClass};
use crate::code::Code;
use crate::member::{Address, MemberId};

/// Bytes a second, as of one spinning disk.
const DISK_SPEED: u64 = 100 << 20;

/// In bytes of new shards.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Forecast {
    pub copied: u64,
    pub rebuilt: u64,
    /// Whole segments, in another code.
    pub recoded: u64,
    /// The setting `repair-rate`, if that is what limits it.
    pub rate: Option<u64>,
    pub seconds: u64,
}

impl Pool {
    pub fn forecast_add(&self, addresses: &[Address], fast: bool) -> Result<Forecast> {
        let new = self.prepare(addresses)?;
        if fast {
            self.check_upgraded("a fast member")?;
            let recoded =
                raw(self.catalog.length_of(SegmentClass::Metadata), self.placement().tree_code());
            return Ok(self.timed(Forecast { recoded, ..Forecast::default() }, 1));
        }
        let (placement, takers) = (self.placement(), self.members().takers());
        let stored = self.catalog.stored_bytes_of(|class| class == SegmentClass::Data);
        let held = |member: &MemberState| stored.get(&member.id).copied().unwrap_or(0) as f64;
        let free = |member: &MemberState| placement.spare_bytes(member) as f64;
        let old = || takers.iter().map(|member| &**member);
        let total: f64 = old().map(held).sum();
        // A member takes one shard of a segment at most.
        let groups = self.catalog.groups();
        let data = groups.iter().filter(|group| group.sample.class == SegmentClass::Data);
        let most = data.map(|group| group.shard_bytes).sum::<u64>() as f64;
        let taken = |share: &dyn Fn(&MemberState) -> f64| {
            new.iter().map(|it| share(it).clamp(0.0, most)).sum()
        };
        let copied: f64 = if self.members().scheme().follows_members {
            // The free space is levelled, at the height where what is given is what is taken.
            let given =
                |level: f64| old().map(|it| (level - free(it)).clamp(0.0, held(it))).sum::<f64>();
            let (mut low, mut high) = (0.0, new.iter().map(free).fold(0.0, f64::max));
            for _ in 0..60 {
                let level = f64::midpoint(low, high);
                *if given(level) < taken(&|it| free(it) - level) { &mut low } else { &mut high } =
                    level;
            }
            given(low)
        } else {
            let all: f64 = old().chain(&new).map(free).sum::<f64>() + total;
            taken(&|it| total * free(it) / all.max(1.0))
        };
        Ok(self.timed(Forecast { copied: copied as u64, ..Forecast::default() }, 1))
    }

    pub fn forecast_replace(&self, pairs: &[Replacement]) -> Result<Forecast> {
        let old = pairs.iter().map(|(old, _)| self.member_at(old)).collect::<Result<Vec<_>>>()?;
        let moving = || pairs.iter().zip(&old).filter(|((old, new), _)| old != new);
        let new = self.prepare(&moving().map(|(pair, _)| pair.1.clone()).collect::<Vec<_>>())?;
        self.check_room(moving().map(|(_, old)| old).zip(&new))?;
        let (stored, mut forecast) = (self.catalog.stored_bytes(), Forecast::default());
        for ((from, to), member) in pairs.iter().zip(&old) {
            let bytes = stored.get(&member.id).copied().unwrap_or(0);
            match member.state().is_readable() {
                true => forecast.copied += if from == to { 0 } else { bytes },
                false => forecast.rebuilt += bytes,
            }
        }
        Ok(self.timed(forecast, old.iter().filter(|it| !it.state().is_readable()).count()))
    }

    /// Of several members, only whether the data fits without each alone is checked.
    pub fn forecast_remove(&self, addresses: &[Address]) -> Result<Forecast> {
        let leaving = addresses.iter().map(|it| self.member_at(it)).collect::<Result<Vec<_>>>()?;
        leaving.iter().try_for_each(|member| self.code_without(member).map(drop))?;
        let (members, mut forecast) = (self.members(), Forecast::default());
        let leaves = |id: MemberId| leaving.iter().any(|member| member.id == id);
        let staying = members.takers().iter().filter(|member| !leaves(member.id)).count();
        let (parity, follows) = (self.code().parity(), members.scheme().follows_members);
        if staying < if follows { parity + 1 } else { self.code().shards() } {
            return Err(Error::Refused(format!("{staying} members would be too few")));
        }
        for Group { sample, length, shard_bytes, .. } in self.catalog.groups() {
            let (code, lacking) = (sample.code(), members.lacking(&sample));
            let moving: Vec<_> = sample.placement().filter(|it| leaves(it.1)).collect();
            if code.shards() > staying && !moving.is_empty() {
                let parity = code.parity().min(staying - 1);
                forecast.recoded +=
                    raw(length, Code::new(staying - parity, parity).unwrap_or(code));
                continue;
            }
            for (index, _) in moving {
                *if lacking.contains(index) {
                    &mut forecast.rebuilt
                } else {
                    &mut forecast.copied
                } += shard_bytes;
            }
        }
        Ok(self.timed(forecast, 1))
    }

    pub fn forecast_reshape(&self, code: Code, follows_members: bool) -> Result<Forecast> {
        let code = self.check_reshape(code, follows_members)?;
        let differs =
            |old: Code| if follows_members { old.parity() != code.parity() } else { old != code };
        let groups = self.catalog.groups();
        let data = groups
            .iter()
            .filter(|it| it.sample.class == SegmentClass::Data && differs(it.sample.code()));
        let recoded = data.map(|group| raw(group.length, code)).sum();
        Ok(self.timed(Forecast { recoded, ..Forecast::default() }, 1))
    }

    /// Shards are copied one at a time, and rebuilt on all `newcomers` at once. A segment that is
    /// coded again is read, and then written, on all its members.
    fn timed(&self, forecast: Forecast, newcomers: usize) -> Forecast {
        let Forecast { copied, rebuilt, recoded, .. } = forecast;
        let busiest =
            copied + rebuilt / newcomers.max(1) as u64 + 2 * recoded / self.code().shards() as u64;
        let (all, unlimited) = (copied + rebuilt + recoded, busiest.div_ceil(DISK_SPEED));
        let rate =
            self.roots.properties().repair_rate.filter(|&rate| all.div_ceil(rate) > unlimited);
        Forecast { rate, seconds: rate.map_or(unlimited, |rate| all.div_ceil(rate)), ..forecast }
    }
}

fn raw(length: u64, code: Code) -> u64 {
    length / code.data() as u64 * code.shards() as u64
}
