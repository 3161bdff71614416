//! Makes a new pool, or opens one and decides whether this mount may try to write.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::changes::check_new_members;
use super::claim::RecoveryPoint;
use super::discover::{Discovery, Visit, discover};
use super::quorum::{Answer, has_quorum};
use super::record::{Extras, MemberRecord, PendingJobs, Root};
use super::replay::{self, Replay};
use super::{
    Catalog, Depth, Error, MemberState, Membership, Pool, Prober, Result, Roots, Scheme, SegmentIo,
    Settings, departures, health,
};
use crate::code::Code;
use crate::member::{
    self, Access, Address, Contents, Epoch, Identity, JournalId, MemberId, Probe, SegmentId,
    VolumeId,
};

/// A pool that has been found but not yet written to.
pub struct Opened {
    pub pool: Arc<Pool>,
    /// The store's part of the newest root.
    pub contents: Vec<u8>,
    pub journal: Vec<Vec<u8>>,
    pub warnings: Vec<String>,
    pub point: RecoveryPoint,
    /// Why newer changes may lie beyond that point. A mount does not write while there is a doubt.
    pub doubt: Option<Error>,
}

/// A volume that is to be made.
pub struct Blueprint {
    pub code: Code,
    pub scheme: Scheme,
    pub members: Vec<Address>,
    pub fast: Vec<Address>,
    pub properties: Vec<(String, String)>,
}

impl Pool {
    /// Labels the members. The volume exists once the first root is written.
    pub fn create(settings: Settings, blueprint: &Blueprint) -> Result<Arc<Self>> {
        let (&Blueprint { code, scheme, .. }, voters) = (blueprint, blueprint.members.len());
        let addresses = &[&blueprint.members[..], &blueprint.fast].concat();
        if voters < code.shards() {
            return Err(Error::Refused(format!(
                "a {code} code needs {} members, and {voters} were given",
                code.shards()
            )));
        }
        check_new_members(&[], addresses)?;
        let visits =
            settings.each(addresses.iter().collect(), |address| Visit::new(&settings, address));
        // An attempt that failed halfway has left labels and nothing else. Carry on from it.
        let begun = visits
            .first()
            .and_then(|visit| visit.unused(&settings, &[]))
            .map(|identity| identity.volume);
        let volume = begun.unwrap_or_else(|| {
            VolumeId(fastrand::Rng::with_seed(!settings.seed).u128(..).to_le_bytes())
        });
        let mut members = Vec::new();
        for (member, visit) in (1..).map(MemberId).zip(visits) {
            let record = visit.new_record(&settings, Identity { volume, member }, &[])?;
            members.push((MemberRecord { fast: members.len() >= voters, ..record }, Some(visit)));
        }
        let slot = scheme.encrypted.then(|| settings.keyring.generate(volume)).transpose()?;
        let root = Root {
            volume,
            id: JournalId::default(),
            code,
            members: Vec::new(),
            next_member: MemberId(members.len() as u32 + 1),
            journal: Vec::new(),
            next_segment: SegmentId(1),
            jobs: PendingJobs {
                scrubbed_at: settings.clock().wall().as_secs(),
                ..PendingJobs::default()
            },
            contents: Vec::new(),
            scheme,
            extras: Extras { slot, ..Extras::default() },
        };
        let pool = Self::assemble(settings, addresses, &root, members);
        let members = pool.members();
        let new: Vec<_> = members.iter().map(|member| &**member).collect();
        pool.placement().check_sites(&new)?;
        pool.begin_epoch(Epoch::default());
        pool.format(&new)?;
        pool.check_online(&new)?;
        pool.prober.probe(Depth::Full);
        pool.roots.set_properties(&blueprint.properties)?;
        Ok(pool)
    }

    /// Reads the newest root and its journal. It writes nothing.
    pub fn open(settings: Settings, named: &[Address]) -> Result<Opened> {
        Self::open_with(settings, named, &[])
    }

    /// `new_disks` are members whose homes a person has changed since the root was written.
    pub(super) fn open_with(
        settings: Settings,
        named: &[Address],
        new_disks: &[MemberRecord],
    ) -> Result<Opened> {
        let Discovery { mut root, mut members, mut warnings } = discover(&settings, named)?;
        root.extras.slot.iter().try_for_each(|slot| settings.keyring.confirm(root.volume, slot))?;
        let departed = departures::since(&settings, &root);
        for (record, _) in &mut members {
            let is_it =
                |new: &&MemberRecord| (new.id, &new.address) == (record.id, &record.address);
            if let Some(new) = new_disks.iter().find(is_it) {
                record.home = new.home.clone();
            }
        }
        let visits =
            || members.iter().filter_map(|(record, visit)| Some((record.id, visit.as_ref()?)));
        let rooted: BTreeSet<_> = visits()
            .filter(|(_, visit)| matches!(visit.root, Some(Ok(_))))
            .map(|(id, _)| id)
            .collect();
        let epochs = visits().filter_map(|(_, visit)| match &visit.probe {
            Ok(Probe { contents: Contents::Member { label: Some(label), .. }, .. })
                if visit.root.is_some() =>
            {
                Some(label.epoch)
            }
            _ => None,
        });
        let epochs = epochs.filter(|epoch| epoch.is_plausible(root.id.epoch));
        let newest =
            epochs.chain(departed.iter().map(|it| it.root.epoch)).fold(root.id.epoch, Epoch::max);
        members.sort_by_key(|(record, _)| record.id);
        let answers: Vec<_> = members.iter().map(answer).collect();

        let pool = Self::assemble(settings, named, &root, members);
        let quorum = has_quorum(root.code, &pool.members(), &answers);
        pool.prober.probe(Depth::Quick);
        let Replay { records: journal, proves_root: acknowledged, doubt, .. } =
            replay::read(&pool.settings, &pool.members(), &root, &rooted);
        let outdated = departed.map(|it| Error::Unavailable {
            what: format!("{} has left the volume, which has gone on elsewhere", it.address),
            absent: it.successors.iter().map(Address::to_string).collect(),
        });
        let mut doubt = outdated.or(doubt).or_else(|| {
            (!quorum).then(|| {
                pool.members().unavailable(
                    "too few members answer to be sure that this is the newest state of the volume"
                        .into(),
                )
            })
        });
        if pool.settings.accept_rollback && pool.roots.access() == Access::Write {
            warnings.extend(
                doubt.take().map(|it| format!("giving up any newer state, as asked: {it}")),
            );
            pool.membership.give_up_absent();
        }
        let (contents, records) = (std::mem::take(&mut root.contents), journal.len());
        let accept_rollback = pool.settings.accept_rollback;
        let point =
            RecoveryPoint { epoch: newest, root, rooted, records, acknowledged, accept_rollback };
        Ok(Opened { pool, contents, journal, warnings, point, doubt })
    }

    fn assemble(
        settings: Settings,
        named: &[Address],
        root: &Root,
        members: Vec<(MemberRecord, Option<Visit>)>,
    ) -> Arc<Self> {
        let member = |(record, visit): (MemberRecord, Option<Visit>)| {
            let vacancy = visit.as_ref().and_then(Visit::vacancy);
            let site = vacancy.filter(|site| site.is_at(&record.home)).cloned();
            let unnamed = "the volume has moved, and this member was not named";
            let queue = visit.map_or(Err(member::Error::Refused(unnamed.into())), |it| it.queue);
            let mut member = MemberState::new(record, queue, settings.clock().steady());
            member.site = site.unwrap_or_default();
            member
        };
        let members = members.into_iter().map(member).collect();
        let membership = Arc::new(Membership::new(&settings, root, members));
        let catalog = Arc::new(Catalog::new(root.next_segment));
        let roots = Arc::new(Roots::new(&settings, root, membership.clone(), catalog.clone()));
        let io =
            Arc::new(SegmentIo::new(&settings, membership.clone(), catalog.clone(), roots.clone()));
        let prober =
            Prober::new(&settings, membership.clone(), catalog.clone(), roots.clone(), io.clone())
                .into();
        let named = Mutex::new(named.into());
        let pool = Arc::new(Self { membership, catalog, roots, io, prober, settings, named });
        let weak = Arc::downgrade(&pool);
        pool.settings.dispatcher.ask_before_giving_up(move || {
            weak.upgrade().is_some_and(|pool| {
                health::needs_late_members(
                    &pool.members(),
                    &pool.catalog,
                    !pool.roots.is_read_only(),
                )
            })
        });
        pool
    }
}

fn answer((record, visit): &(MemberRecord, Option<Visit>)) -> Answer {
    let Some(visit) = visit else { return Answer::Silent };
    match (&visit.root, visit.vacancy()) {
        (Some(root), _) => Answer::of(root.as_ref().map(|root| root.id)),
        (None, Some(site)) if site.is_at(&record.home) => Answer::Blank,
        _ => Answer::Silent,
    }
}
