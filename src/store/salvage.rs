//! Goes on without nodes of the tree that are lost, and makes again what the rest implies.
//!
//! The nodes are taken for empty, and the keys are made consistent on a copy of the state. That
//! takes the place of the state in one step, and only a checkpoint can make it durable. So a crash
//! finds all of a salvage, or none of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::RwLockUpgradableReadGuard;

use super::checkpoint::Turn;
use super::key::{OWNER, SEGMENT, SNAPSHOT, USAGE};
use super::tree::{LostKeys, Pointer};
use super::{Key, Span, State, Store, Txn, View};
use crate::member::SegmentId;
use crate::pool::{Error, Evidence, Feature, Result, SegmentClass};
use crate::system::text::count;

/// A salvage reads the whole tree, so one that has to wait is not tried for each call.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// What the store must know of its user's keys.
#[derive(Clone, Copy)]
pub struct Schema {
    /// The keys that start with this are linked to spans, and no others are.
    pub linked: u8,
    /// Makes the keys consistent again.
    pub repair: fn(&mut Txn<'_>, &Salvage) -> Result<()>,
}

pub struct Salvage {
    pub lost: LostKeys,
    /// Every linked key that is lost, in order. Empty if that is not known of them all.
    pub strays: Vec<Stray>,
    pub now: Duration,
}

/// A key that is lost, and was linked to some start of `at_most`.
pub struct Stray {
    pub key: Vec<u8>,
    pub at_most: Span,
}

impl Store {
    /// Looks for lost nodes, and gives them up. False if there are none.
    pub fn salvage(&self, evidence: Evidence) -> Result<bool> {
        let turn = &mut *self.checkpoints.lock();
        self.settle(turn);
        self.salvage_in(turn, evidence, false)
    }

    #[cfg(test)]
    pub fn nodes(&self) -> Vec<(Pointer, Vec<Vec<u8>>)> {
        self.tree.nodes(self.state.read().tree.top.unwrap())
    }

    /// It changes whenever keys have changed by other means than transactions.
    pub fn salvages(&self) -> u64 {
        self.salvages.load(Relaxed)
    }

    /// Why it must not be written, if it shows a guess.
    pub(super) fn improvisation(&self) -> Option<Error> {
        self.state.read().improvised.then(|| {
            Error::Refused(
                "some metadata cannot be read, so files may seem damaged or absent. Bring back any \
                 members that are away; or mount with --accept-rollback to give that metadata up"
                    .into(),
            )
        })
    }

    pub(super) fn is_lost(&self, pointer: Pointer) -> bool {
        self.pool.prober.finish_listings();
        self.tree.is_lost(pointer, Evidence::Checksums)
    }

    /// For a node that could not be read. True if the tree now does without it.
    pub(super) fn salvage_if_lost(&self, turn: &mut Turn, pointer: Pointer) -> bool {
        let (now, tree) = (self.pool.clock().steady(), self.state.read().tree.clone());
        if tree.lost.contains(&pointer.span)
            || turn.salvage_put_off.is_some_and(|at| now < at + RETRY_AFTER)
            || !self.is_lost(pointer)
        {
            return false;
        }
        let salvaged = self.salvage_in(turn, Evidence::Checksums, false);
        let salvaged =
            salvaged.inspect_err(|error| log::error!("cannot salvage the metadata: {error}"));
        turn.salvage_put_off = (!matches!(salvaged, Ok(true))).then(|| self.pool.clock().steady());
        turn.salvage_put_off.is_none()
    }

    /// Readers go on meanwhile, and writers wait.
    pub(super) fn salvage_in(
        &self,
        turn: &mut Turn,
        evidence: Evidence,
        opening: bool,
    ) -> Result<bool> {
        let improvised = evidence == Evidence::Unreadable;
        assert!(
            !improvised || self.pool.roots.is_read_only(),
            "a writer gives up what it cannot reach"
        );
        let (mut commits, state) = (self.commits.lock(), self.state.upgradable_read());
        let (tree, lost) = self.tree.find_lost(&state.tree, evidence)?;
        let nodes = lost.nodes();
        if nodes == 0 && !opening {
            return Ok(false);
        }
        let (recent, frozen) = (state.recent.clone(), state.frozen.clone());
        let mut draft = State { recent, frozen, tree, ..State::default() };
        if opening {
            self.load_catalog(&mut draft)?;
            self.rediscover_kept(&draft.snapshots, &lost, evidence)?;
        }
        let mut txn = Txn::new(self, &mut draft, None);
        let salvage = self.account_for_links(&mut txn, lost, evidence)?;
        (self.schema.repair)(&mut txn, &salvage)?;
        let mut counts = self.count_links(&mut txn, &salvage.lost)?;

        let mut state = RwLockUpgradableReadGuard::upgrade(state);
        // Later, a segment without a count may be one that is about to be linked to.
        let found = self.pool.catalog.select(|it| opening && it.class == SegmentClass::Data);
        for id in state.usage.ids().chain(found.map(|it| it.id())) {
            counts.entry(id).or_default();
        }
        for (id, live) in counts {
            let (known, is_lost) =
                (state.usage.get(id), |kind| salvage.lost.contains(&Key::new(kind).number(id.0)));
            if known.map(i64::from) != Some(live) || live == 0 || is_lost(USAGE) {
                state.usage.adjust(id, live - i64::from(known.unwrap_or(0)));
            }
            if is_lost(SEGMENT) {
                self.pool.catalog.touch(id);
            }
        }
        (state.recent, state.tree) = (draft.recent, draft.tree);
        if opening {
            if salvage.lost.under(&[SNAPSHOT])
                && self.pool.roots.features().contains(&Feature::Snapshots)
            {
                log::error!(
                    "snapshots may have been lost with the metadata; see `mendfs snapshot list`"
                );
            }
            state.snapshots = draft.snapshots;
            state.share();
            let shared = self.pool.catalog.range(..state.snapshots.boundary());
            shared
                .filter(|it| it.class == SegmentClass::Data)
                .for_each(|it| state.usage.keep_all(&it));
        }
        self.record_snapshots(&mut state);
        state.improvised |= improvised && nodes > 0;
        commits.close_journal();
        (commits.unsaved, turn.failed) = (true, true);
        self.salvages.fetch_add(1, Relaxed);
        self.wants_checkpoint.notify();
        log::error!(
            "{} of the metadata cannot be read; what the rest implies has been made again",
            count(nodes as u64, "node")
        );
        Ok(true)
    }

    /// Finds the segments that keys refer to and the catalog has lost. What refers to one that
    /// cannot be found is lost too.
    fn account_for_links(
        &self,
        txn: &mut Txn<'_>,
        mut lost: LostKeys,
        evidence: Evidence,
    ) -> Result<Salvage> {
        let mut strays = strays(&txn.view(), &lost)?;
        strays
            .iter()
            .for_each(|it| txn.delete(&Key::owner(it.at_most.segment, it.at_most.offset, &it.key)));
        let is_unknown = |span: Span| !span.is_lost() && self.log.pin(span).is_err();
        let mut unplaced = Vec::new();
        for link in self.links(&txn.view()) {
            unplaced.extend(Some(link?).filter(|&(_, span)| is_unknown(span)));
        }
        let spans = unplaced.iter().map(|it| it.1).chain(strays.iter().map(|it| it.at_most));
        let unknown: BTreeSet<_> =
            spans.filter(|&it| is_unknown(it)).map(|it| it.segment).collect();
        for segment in self.pool.io.rediscover(&unknown, SegmentClass::Data, evidence)? {
            self.pool.catalog.install(segment.into());
        }

        unplaced.retain(|&(_, span)| is_unknown(span));
        unplaced.iter().for_each(|(key, span)| txn.unlink(key, *span));
        if lost.under(&[OWNER])
            || !unplaced.is_empty()
            || strays.iter().any(|it| is_unknown(it.at_most))
        {
            strays.clear();
        }
        for Stray { at_most, .. } in &mut strays {
            let length = self.pool.catalog.get(at_most.segment).map(|it| it.length() as u32);
            at_most.length =
                at_most.length.min(length.unwrap_or(u32::MAX).saturating_sub(at_most.offset));
        }
        strays.sort_by(|a, b| a.key.cmp(&b.key));
        lost.add(unplaced.into_iter().map(|(key, _)| key).collect());
        Ok(Salvage { lost, strays, now: self.pool.clock().wall() })
    }

    /// The live bytes of each segment. It also puts back the keys that lead from there to their owners.
    fn count_links(&self, txn: &mut Txn<'_>, lost: &LostKeys) -> Result<BTreeMap<SegmentId, i64>> {
        let (mut counts, mut unowned) = (BTreeMap::new(), Vec::new());
        for link in self.links(&txn.view()) {
            let (key, span) = link?;
            if !span.is_lost() {
                *counts.entry(span.segment).or_default() += i64::from(span.length);
            }
            let owner = Key::owner(span.segment, span.offset, &key);
            unowned.extend(lost.contains(&owner).then_some((owner, key)));
        }
        unowned.iter().for_each(|(owner, key)| txn.put(owner, key));
        Ok(counts)
    }

    fn links<'a>(
        &self,
        view: &View<'a>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, Span)>> + use<'a> {
        let kind = self.schema.linked;
        let entries = view.scan(Key::new(kind), &[kind]);
        entries.map(move |entry| entry.map(|(rest, span)| ([&[kind], &rest[..]].concat(), span)))
    }
}

/// Each reaches at most to the next bytes of its segment that have an owner.
fn strays(view: &View<'_>, lost: &LostKeys) -> Result<Vec<Stray>> {
    let mut strays: Vec<Stray> = Vec::new();
    for entry in view.scan::<Vec<u8>>(Key::new(OWNER), &[OWNER]) {
        let (place, key) = entry?;
        let (segment, rest) = Key::split_number(&place)?;
        let (segment, offset) = (SegmentId(segment), Key::split_number(rest)?.0 as u32);
        if let Some(Stray { at_most, .. }) =
            strays.last_mut().filter(|it| it.at_most.segment == segment)
        {
            at_most.length = at_most.length.min(offset.saturating_sub(at_most.offset));
        }
        if lost.contains(&key) && view.get::<Span>(&key)?.is_none() {
            strays.push(Stray { key, at_most: Span { segment, offset, length: u32::MAX } });
        }
    }
    Ok(strays)
}
