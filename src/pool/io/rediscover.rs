//! Makes the records of segments again from their shards, whose headers say what they are.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Rows, SegmentIo, write};
use crate::code::{BLOCK, ShardIndex};
use crate::member::queue::Class;
use crate::member::shard::{Coding, Digest, HEADER, Layout};
use crate::member::{self, Member, MemberId, Name, SegmentId, SegmentKey};
use crate::pool::compression::{self, Compressed};
use crate::pool::crypto::Encrypted;
use crate::pool::error::{Error, Result};
use crate::pool::membership::MemberState;
use crate::pool::packing::Packing;
use crate::pool::scheme::Feature;
use crate::pool::segment::{Segment, SegmentClass, SegmentRecord, ShardSet};
use crate::pool::settings::Evidence;

/// Stands for the member of a shard that was not found. No member has this id.
const NOBODY: MemberId = MemberId(0);

type Found = Vec<(ShardIndex, MemberId)>;

impl SegmentIo {
    /// Those of these segments that have left enough behind. What is to be written needs the
    /// shards' digests, which takes a read of each segment.
    pub fn rediscover(
        &self,
        ids: &BTreeSet<SegmentId>,
        class: SegmentClass,
        evidence: Evidence,
    ) -> Result<Vec<Segment>> {
        let mut found: BTreeMap<SegmentId, BTreeMap<SegmentKey, Found>> = BTreeMap::new();
        let members = self.membership.snapshot();
        for member in members.iter() {
            let Some(io) = member.readable(Class::Background) else { continue };
            let mut from = ids.first().copied();
            while let Some(start) = from {
                let page = io.list(start).map_err(|error| Error::member(&member.address, error))?;
                for name in page.names {
                    if let Name::Shard(key, index) = name
                        && ids.contains(&key.id)
                    {
                        found
                            .entry(key.id)
                            .or_default()
                            .entry(key)
                            .or_default()
                            .push((index, member.id));
                    }
                }
                from = page.next.and_then(|next| ids.range(next..).next().copied());
            }
        }
        let mut segments = Vec::new();
        for editions in found.into_values() {
            let editions =
                editions.into_iter().map(|(key, found)| self.edition(key, class, &found, evidence));
            let editions = editions.filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
            segments.extend(self.choose_edition(editions, evidence).transpose()?);
        }
        // A member that is out, or was meanwhile, may have what seems to be gone.
        let now = self.membership.snapshot();
        let has_stayed =
            |it: &Arc<MemberState>| members.get(it.id).is_some_and(|old| old.since == it.since);
        let is_sure = evidence.has_heard(&members) && now.iter().all(has_stayed);
        if !is_sure && !ids.is_empty() && evidence != Evidence::Unreadable {
            return Err(now.unavailable("the records of some segments cannot be made again".into()));
        }
        Ok(segments)
    }

    /// `None` if no header can be read, or nothing says how it is packed.
    fn edition(
        &self,
        key: SegmentKey,
        class: SegmentClass,
        found: &Found,
        evidence: Evidence,
    ) -> Result<Option<Segment>> {
        let mut layouts = Vec::new();
        for &(index, id) in found {
            let Some(member) = self.membership.get(id) else {
                continue;
            };
            let (io, mut header) = (member.io(Class::Background), [0; HEADER]);
            let read = io.ok_or(member::Error::Missing);
            match read.and_then(|io| io.read(Name::Shard(key, index), 0, &mut header)) {
                Ok(_) => {}
                Err(_) if evidence == Evidence::Unreadable || !layouts.is_empty() => {}
                Err(member::Error::Io(_)) if evidence == Evidence::ReadErrors => {}
                Err(error) => return Err(Error::member(&member.address, error)),
            }
            let is_it = |it: &Coding| (it.volume, it.key) == (self.roots.volume(), key);
            layouts.extend(Coding::from_header(&header).filter(is_it).map(|coding| coding.layout));
        }
        let votes = |layout: &&Layout| layouts.iter().filter(|other| other == layout).count();
        let Some(&layout) = layouts.iter().max_by_key(votes) else { return Ok(None) };
        let mut shards = vec![(NOBODY, Digest::default()); layout.code().shards()];
        for &(index, id) in found {
            if shards.iter().all(|it| it.0 != id)
                && let Some((holder, _)) = shards.get_mut(index.get()).filter(|it| it.0 == NOBODY)
            {
                *holder = id;
            }
        }
        let (suspect, packing) = Default::default();
        let record = SegmentRecord { key, layout, shards, suspect, lacking_since: 0, packing };
        self.find_packing(Segment::new(self.roots.volume(), class, record)?, evidence)
    }

    /// The first block says it. Its member may lie, so it is also decoded from the others.
    fn find_packing(&self, bare: Segment, evidence: Evidence) -> Result<Option<Segment>> {
        let with = |packing: Packing, suspect: ShardSet| {
            let record = SegmentRecord { packing, suspect, ..bare.record() };
            Segment::new(self.roots.volume(), bare.class, record)
        };
        let (first, sound) = (ShardIndex(0), ShardSet::default());
        let attempt = |suspect: ShardSet| {
            let source = with(Packing::default(), suspect).ok()?;
            let mut rows = Rows::new(self, &source, 0..1, Class::Background);
            rows.gather([(first, 0)].into_iter());
            let encrypted = Encrypted::from_first_block(rows.block(first, 0)?);
            let encrypted = self.settings.keyring.key().and(encrypted);
            let segment = with(Packing { compressed: None, encrypted }, sound).ok()?;
            let mut head = vec![0; compression::HEAD.min(segment.length())];
            self.read(&segment, 0, &mut head).ok()?;
            let compressed = Compressed::from_head(self.roots.volume(), bare.id(), &head);
            with(Packing { compressed, encrypted }, sound).ok()
        };
        if let Some(segment) = attempt(sound).or_else(|| attempt(first.into())) {
            return Ok(Some(segment));
        }
        let may_be_forged = self.settings.keyring.key().is_some() && evidence > Evidence::Checksums;
        if evidence != Evidence::Unreadable
            && !may_be_forged
            && !self.is_lost(&bare, 0..1, evidence)
        {
            let what = format!("the start of segment {} cannot be read", bare.id());
            return Err(self.membership.snapshot().unavailable(what));
        }
        // To take a packed segment for a plain one would give wrong bytes.
        let is_plain = self.roots.features().iter().all(|&it| it == Feature::Classes);
        is_plain.then(|| with(Packing::default(), sound)).transpose()
    }

    /// Coding a segment again leaves two editions with the same bytes. But ids also repeat after a
    /// crash, and of two editions that differ, neither is taken.
    fn choose_edition(
        &self,
        mut editions: Vec<Segment>,
        evidence: Evidence,
    ) -> Option<Result<Segment>> {
        let members = self.membership.snapshot();
        editions.sort_by_key(|it| {
            let margin = it.code().parity() as isize - members.lacking(it).len() as isize;
            (margin >= 0, it.filled(), margin)
        });
        let best = editions.pop().filter(|best| editions.iter().all(|it| self.agree(best, it)))?;
        if evidence == Evidence::Unreadable {
            return Some(Ok(best));
        }
        let (length, mut record) = (best.packing().payload_length(best.layout()), best.record());
        match self.whole_payload(&best).and_then(|bytes| Ok((bytes, self.cipher(&best)?))) {
            Ok((bytes, cipher)) => {
                let digests = write::digests(best.coding, cipher.as_ref(), &bytes);
                record.shards.iter_mut().zip(digests).for_each(|(shard, digest)| shard.1 = digest);
            }
            Err(error) if !self.is_lost(&best, 0..length, evidence) => {
                return Some(Err(error));
            }
            // No shard can be proved without its digest, so compaction moves what can be read.
            Err(_) => record.suspect = best.code().indexes().collect(),
        }
        Some(Segment::new(self.roots.volume(), best.class, record))
    }

    /// As far as both can be read.
    fn agree(&self, a: &Segment, b: &Segment) -> bool {
        let length = a.length();
        let block = |segment: &Segment, start: usize| {
            let mut bytes = vec![0; BLOCK.min(length - start)];
            self.read(segment, start, &mut bytes).ok().map(|()| bytes)
        };
        // One that has been cleaned has zeros for bytes that were dead.
        let is_cleaned = |segment: &Segment, byte: u8| byte == 0 && segment.filled() < length;
        let is_same = |(x, y): (u8, u8)| x == y || is_cleaned(a, x) || is_cleaned(b, y);
        let agree_at = |start| {
            let both = block(b, start).and_then(|theirs| Some((block(a, start)?, theirs)));
            both.is_none_or(|(ours, theirs)| ours.into_iter().zip(theirs).all(is_same))
        };
        length == b.length() && (0..length).step_by(BLOCK).all(agree_at)
    }
}
