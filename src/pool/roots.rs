//! This mount as the writer: its epoch, its roots, and the jobs that a root hands on to the next mount.
//!
//! Whatever a root records marks the root dirty when it changes, so no caller has to.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::catalog::Catalog;
use super::compression::Level;
use super::crypto::Passphrase;
use super::error::{Error, Result};
use super::journal::Journal;
use super::membership::{MemberState, Membership};
use super::properties::Properties;
use super::record::{Extras, PendingJobs, Root};
use super::scheme::{Feature, Format, Scheme};
use super::segment::SegmentRecord;
use super::settings::Settings;
use crate::member::queue::Class;
use crate::member::{
    Access, Epoch, Identity, JournalId, Label, MemberId, Name, SegmentId, VolumeId,
};

pub struct Roots {
    volume: VolumeId,
    settings: Settings,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    state: Mutex<State>,
}

struct State {
    /// What this mount is asked to do. With `Write` it may still be unable to.
    access: Access,
    /// `None` unless this mount writes.
    epoch: Option<Epoch>,
    /// The last root that this mount tried to write.
    checkpoint: u64,
    /// The members of the last durable root, and how many of them had to take it.
    listed: BTreeSet<MemberId>,
    quorum: usize,
    jobs: PendingJobs,
    extras: Extras,
    /// What this mount uses in place of the properties that the volume keeps.
    overrides: Vec<(String, String)>,
    /// The features that a durable root of this mount has named.
    usable: BTreeSet<Feature>,
    /// Counts the changes to `jobs` and `extras`, and other reasons for a new root.
    revision: u64,
    /// What the last durable root of this epoch has recorded.
    recorded: Option<Recorded>,
    random: fastrand::Rng,
}

#[derive(Clone, Copy, PartialEq)]
struct Recorded {
    revision: u64,
    members: u64,
    returns: u64,
}

impl State {
    fn properties(&self) -> Properties {
        let mut properties = self.extras.properties.clone();
        for (name, value) in &self.overrides {
            properties.set(name, value).expect("overrides are valid");
        }
        properties
    }

    fn features(&self, scheme: Scheme) -> BTreeSet<Feature> {
        let compression = self.properties().compression.filter(|_| scheme.has_classes());
        let called_for = scheme.features().chain(compression.map(|_| Feature::Compression));
        self.extras.features.iter().copied().chain(called_for).collect()
    }
}

impl Roots {
    pub(super) fn new(
        settings: &Settings,
        root: &Root,
        membership: Arc<Membership>,
        catalog: Arc<Catalog>,
    ) -> Self {
        let state = Mutex::new(State {
            access: settings.access,
            epoch: None,
            checkpoint: 0,
            listed: membership.snapshot().iter().map(|member| member.id).collect(),
            quorum: root.code.data(),
            jobs: root.jobs,
            extras: root.extras.clone(),
            overrides: Vec::new(),
            usable: BTreeSet::new(),
            revision: 0,
            recorded: None,
            random: fastrand::Rng::with_seed(settings.seed),
        });
        Self { volume: root.volume, settings: settings.clone(), membership, catalog, state }
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    pub fn access(&self) -> Access {
        self.state.lock().access
    }

    pub fn is_read_only(&self) -> bool {
        self.epoch().is_none()
    }

    /// Fails unless this mount is the writer of k members, which is enough to bring in more.
    pub fn check_claimed(&self) -> Result<()> {
        self.epoch().ok_or(Error::ReadOnly)?;
        self.membership.snapshot().check_enough()
    }

    /// Fails unless this mount is the writer, and enough members take writes.
    pub fn check_writable(&self) -> Result<()> {
        self.epoch().ok_or(Error::ReadOnly)?;
        self.membership.snapshot().check_writable(None)
    }

    /// Whether the members or the pending jobs have changed since the last root.
    pub fn is_dirty(&self) -> bool {
        let state = self.state.lock();
        state.recorded != Some(self.to_record(&state))
    }

    /// Whether a member has returned since the last root. It protects nothing new until it has the
    /// next one, and takes the journal.
    pub fn awaits_members(&self) -> bool {
        self.state.lock().recorded.is_some_and(|it| it.returns != self.membership.returns())
    }

    /// Whether the last root lists all the members of a segment, so that a journal may refer to it.
    pub fn lists(&self, segment: &SegmentRecord) -> bool {
        let state = self.state.lock();
        segment.shards.iter().all(|(id, _)| state.listed.contains(id))
    }

    pub fn jobs(&self) -> PendingJobs {
        self.state.lock().jobs
    }

    pub fn properties(&self) -> Properties {
        self.state.lock().properties()
    }

    /// Those that the next root names.
    pub fn features(&self) -> BTreeSet<Feature> {
        self.state.lock().features(self.membership.snapshot().scheme())
    }

    /// How to compress new data: not at all, until a durable root has named the feature.
    pub fn compression(&self) -> Option<Level> {
        let state = self.state.lock();
        state.properties().compression.filter(|_| state.usable.contains(&Feature::Compression))
    }

    /// These hold for this mount only, and must be valid.
    pub fn override_properties(&self, pairs: Vec<(String, String)>) {
        let mut state = self.state.lock();
        state.revision += u64::from(!pairs.is_empty());
        state.overrides = pairs;
    }

    /// Sets all of these, or none.
    pub fn set_properties(&self, pairs: &[(String, String)]) -> Result<()> {
        self.change_extras(|extras| {
            let set = |(name, value): &(String, String)| extras.properties.set(name, value);
            pairs.iter().try_for_each(set).map_err(Error::Refused)
        })
    }

    /// Without the overrides.
    pub fn kept_properties(&self) -> Properties {
        self.state.lock().extras.properties.clone()
    }

    /// What the layers above want the next mount to know of their jobs.
    pub fn history(&self) -> String {
        self.state.lock().extras.history.clone()
    }

    pub fn set_history(&self, history: String) {
        let mut state = self.state.lock();
        state.revision += u64::from(history != state.extras.history);
        state.extras.history = history;
    }

    /// Has every root from the next on name it.
    pub fn announce(&self, feature: Feature) -> Result<()> {
        self.change_extras(|extras| {
            extras.features.insert(feature);
            Ok(())
        })
    }

    /// It holds from the next root on.
    pub fn set_passphrase(&self, passphrase: &Passphrase) -> Result<()> {
        let slot = self.settings.keyring.slot_for(self.volume, passphrase)?;
        self.change_extras(|extras| {
            extras.slot = Some(slot);
            Ok(())
        })
    }

    pub fn set_rebalance(&self, rebalance: bool) {
        self.change_jobs(|jobs| jobs.rebalance = rebalance);
    }

    /// A scrub that is under way goes on.
    pub fn begin_scrub(&self) {
        self.change_jobs(|jobs| jobs.scrub_from = jobs.scrub_from.or(Some(SegmentId::default())));
    }

    pub fn rewind_scrub(&self) {
        self.change_jobs(|jobs| jobs.scrub_from = jobs.scrub_from.and(Some(SegmentId::default())));
    }

    pub fn advance_scrub(&self, next: SegmentId) {
        self.change_jobs(|jobs| jobs.scrub_from = jobs.scrub_from.map(|from| from.max(next)));
    }

    pub fn end_scrub(&self) {
        let now = self.settings.clock().wall().as_secs();
        self.change_jobs(|jobs| (jobs.scrub_from, jobs.scrubbed_at) = (None, now));
    }

    /// Puts a new root on every member that takes writes, and returns its journal, which starts
    /// with `carried`. All that those two refer to must be durable. After an error the new root may
    /// or may not be found by the next mount, but for [`Error::NotCarried`], after which it is not.
    pub fn write(&self, contents: Vec<u8>, carried: Option<&[u8]>) -> Result<Journal> {
        self.check_writable()?;
        let mut state = self.state.lock();
        state.checkpoint += 1;
        let id =
            JournalId { epoch: state.epoch.ok_or(Error::ReadOnly)?, checkpoint: state.checkpoint };
        // Only a success makes the root clean again.
        state.revision += 1;
        let (recorded, jobs, mut extras) =
            (self.to_record(&state), state.jobs, state.extras.clone());
        drop(state);

        let mut journal =
            Journal::new(self.volume, id, self.membership.clone(), self.settings.keyring.clone());
        if carried.is_some_and(|record| !journal.carry(record)) {
            journal.holders().iter().for_each(|&id| self.doubt(id));
            return Err(Error::NotCarried);
        }
        let (members, code) = (self.membership.snapshot(), journal.code());
        extras.features = self.state.lock().features(members.scheme());
        let root = Root {
            volume: self.volume,
            id,
            code,
            members: members.iter().map(|member| member.record()).collect(),
            next_member: members.next_id(),
            journal: journal.holders().to_vec(),
            next_segment: self.catalog.next_id(),
            jobs,
            contents,
            scheme: members.scheme(),
            extras,
        };
        let stored = self.store(members.all(), root.encode(&self.settings.keyring));

        // A mount that finds only the last root knows only its members and its quorum.
        let (now, mut state) = (self.membership.snapshot(), self.state.lock());
        let votes = || members.voters().filter(|member| stored.contains(&member.id));
        let known = votes().filter(|member| state.listed.contains(&member.id)).count();
        if known < state.quorum {
            return Err(now.too_few(known, state.quorum));
        } else if votes().count() < code.data() {
            return Err(now.too_few(votes().count(), code.data()));
        }
        // Members may have turned out to be gone.
        now.check_writable(None)?;
        assert_eq!(state.checkpoint, id.checkpoint, "two roots were written at once");
        state.listed = members.iter().map(|member| member.id).collect();
        (state.quorum, state.recorded) = (code.data(), Some(recorded));
        state.extras.features.extend(&root.extras.features);
        state.usable = root.extras.features;
        drop(state);
        self.catalog.retire_journals_before(id);
        if root.scheme.format == Format::Announced {
            self.membership.advance_format(Format::Classes);
        }
        if !journal.holders().iter().all(|id| stored.contains(id)) {
            journal.close();
        }
        Ok(journal)
    }

    pub(super) fn epoch(&self) -> Option<Epoch> {
        self.state.lock().epoch
    }

    /// The last root that this mount tried to write.
    pub(super) fn last(&self) -> Option<JournalId> {
        let state = self.state.lock();
        Some(JournalId { epoch: state.epoch?, checkpoint: state.checkpoint })
    }

    /// Until it has, the next mount could go on from another root.
    pub(super) fn has_written(&self) -> bool {
        self.state.lock().recorded.is_some()
    }

    pub(super) fn quorum(&self) -> usize {
        self.state.lock().quorum
    }

    pub(super) fn identity(&self, member: MemberId) -> Identity {
        Identity { volume: self.volume, member }
    }

    pub(super) fn label(&self, member: MemberId) -> Option<Label> {
        let (identity, holder) = (self.identity(member), self.settings.holder.clone());
        let subfolders = self.membership.snapshot().scheme().has_classes();
        Some(Label { identity, epoch: self.epoch()?, holder, subfolders })
    }

    /// The clock and chance keep epochs apart even between mounts that never heard of each other.
    pub(super) fn draw_epoch(&self, after: Epoch) -> Epoch {
        let base = after.0.max(self.settings.clock().wall().as_nanos() as u64);
        Epoch(base.saturating_add(self.state.lock().random.u64(1..1 << 24)))
    }

    /// With `None`, this mount stops being the writer.
    pub(super) fn set_epoch(&self, epoch: Option<Epoch>) {
        let mut state = self.state.lock();
        assert!(epoch.is_none() || state.access == Access::Write, "a reader has drawn an epoch");
        (state.epoch, state.recorded) = (epoch, None);
        drop(state);
        self.membership.health_changed();
    }

    pub(super) fn set_access(&self, access: Access) {
        self.state.lock().access = access;
        self.membership.health_changed();
    }

    /// Takes over what a newer root says.
    pub(super) fn adopt(&self, newer: &Self) {
        let (mut ours, theirs) = (self.state.lock(), newer.state.lock());
        assert!(ours.epoch.is_none(), "the writer has taken over another root");
        (ours.jobs, ours.quorum, ours.listed) = (theirs.jobs, theirs.quorum, theirs.listed.clone());
        ours.extras = theirs.extras.clone();
    }

    /// Returns the members that have taken the root.
    fn store(&self, members: &[Arc<MemberState>], bytes: Vec<u8>) -> BTreeSet<MemberId> {
        let bytes: Arc<[u8]> = bytes.into();
        let calls = members.iter().filter_map(|member| {
            let bytes = bytes.clone();
            Some((
                member,
                member.online()?.submit(Class::Journal, move |io| io.put(Name::Root, &bytes)),
            ))
        });
        let calls: Vec<_> = calls.collect();
        let stored = calls.into_iter().filter_map(|(member, ticket)| {
            self.membership.check_write(member, ticket.wait()).map(|()| member.id)
        });
        stored.collect()
    }

    fn doubt(&self, id: MemberId) {
        self.membership.get(id).iter().for_each(|member| self.membership.doubt(member));
    }

    fn change_jobs(&self, change: impl FnOnce(&mut PendingJobs)) {
        let mut state = self.state.lock();
        let before = state.jobs;
        change(&mut state.jobs);
        state.revision += u64::from(state.jobs != before);
    }

    fn change_extras(&self, change: impl FnOnce(&mut Extras) -> Result<()>) -> Result<()> {
        self.check_writable()?;
        let mut state = self.state.lock();
        let mut extras = state.extras.clone();
        change(&mut extras)?;
        state.revision += u64::from(extras != state.extras);
        state.extras = extras;
        Ok(())
    }

    fn to_record(&self, state: &State) -> Recorded {
        let (members, returns) = (self.membership.revision(), self.membership.returns());
        Recorded { revision: state.revision, members, returns }
    }
}
