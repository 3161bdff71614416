//! Makes a new pool, or opens one and decides whether this mount may try to write.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock};

use super::claim::Basis;
use super::discover::{Discovery, Visit, discover};
use super::journal::Replay;
use super::membership::check_new_members;
use super::quorum::{Answer, has_quorum};
use super::root::{MemberRecord, Root};
use super::{Catalog, Chores, Error, Pool, Result, Roster, Seat, Settings, State};
use crate::code::Code;
use crate::member::{
    Access, Address, Contents, Epoch, Identity, JournalId, MemberId, Probe, SegmentId, VolumeId,
};

/// A pool that has been found but not yet written to.
pub struct Opened {
    pub pool: Arc<Pool>,
    /// The store's part of the newest root.
    pub contents: Vec<u8>,
    pub journal: Vec<Vec<u8>>,
    pub warnings: Vec<String>,
    pub basis: Basis,
    /// Why newer changes may lie beyond the basis. A mount does not write while there is a doubt.
    pub doubt: Option<Error>,
}

impl Pool {
    /// Labels the members. The volume exists once the first root is written.
    pub fn create(settings: Settings, code: Code, addresses: &[Address]) -> Result<Arc<Self>> {
        if addresses.len() < code.shards() {
            return Err(Error::Refused(format!(
                "a {code} code needs {} members, and {} were given",
                code.shards(),
                addresses.len()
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
            members.push((
                visit.new_record(&settings, Identity { volume, member }, &[])?,
                Some(visit),
            ));
        }
        let root = Root {
            volume,
            id: JournalId::default(),
            code,
            members: Vec::new(),
            next_member: MemberId(members.len() as u32 + 1),
            journal: Vec::new(),
            next_segment: SegmentId(1),
            chores: Chores { scrubbed_at: settings.clock.wall().as_secs(), ..Chores::default() },
            contents: Vec::new(),
        };
        let pool = Self::assemble(settings, addresses, &root, members);
        pool.check_sites(&pool.seats())?;
        pool.draw_epoch(Epoch::default());
        pool.seats().iter().try_for_each(|seat| pool.format(seat))?;
        pool.look(true);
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
        let Discovery { mut root, mut members, mut warnings, departed } =
            discover(&settings, named)?;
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
        let newest =
            epochs.chain(departed.iter().map(|it| it.root.epoch)).fold(root.id.epoch, Epoch::max);
        let quorum = has_quorum(root.code, &members.iter().map(answer).collect::<Vec<_>>());

        let pool = Self::assemble(settings, named, &root, members);
        pool.look(false);
        let Replay { records: journal, doubt, .. } = pool.read_journal(&root, &rooted);
        let outdated = departed.map(|it| Error::Unavailable {
            what: format!("{} has left the volume, which has gone on elsewhere", it.address),
            absent: it.successors.iter().map(Address::to_string).collect(),
        });
        let mut doubt = outdated.or(doubt).or_else(|| {
            (!quorum).then(|| {
                pool.unavailable(
                    "too few members answer to be sure that this is the newest state of the volume"
                        .into(),
                )
            })
        });
        if pool.settings.accept_rollback && pool.access() == Access::Write {
            warnings.extend(
                doubt.take().map(|it| format!("giving up any newer state, as asked: {it}")),
            );
            for seat in pool.seats() {
                let out = seat.state() != State::Online;
                seat.seen.lock().given_up = out;
            }
        }
        let (contents, records) = (std::mem::take(&mut root.contents), journal.len());
        let accept_rollback = pool.settings.accept_rollback;
        let basis = Basis { epoch: newest, root, rooted, records, accept_rollback };
        Ok(Opened { pool, contents, journal, warnings, basis, doubt })
    }

    fn assemble(
        settings: Settings,
        named: &[Address],
        root: &Root,
        members: Vec<(MemberRecord, Option<Visit>)>,
    ) -> Arc<Self> {
        let seat = |(record, visit): (MemberRecord, Option<Visit>)| {
            let vacancy = visit.as_ref().and_then(Visit::vacancy);
            let site = vacancy.filter(|site| site.is_at(&record.home)).cloned();
            let (member, reason) = match visit.map(|visit| visit.member) {
                Some(Ok(member)) => (Some(member), String::new()),
                Some(Err(error)) => (None, error.to_string()),
                None => (None, "the volume has moved, and this member was not named".into()),
            };
            let seat = Seat::new(record, member, reason, settings.clock.steady());
            seat.set_in_root();
            seat.seen.lock().site = site.unwrap_or_default();
            (seat.id, Arc::new(seat))
        };
        let seats = members.into_iter().map(seat).collect();
        Arc::new(Self {
            volume: root.volume,
            named: Mutex::new(named.into()),
            access: Mutex::new(settings.access),
            epoch: AtomicU64::new(0),
            roster: RwLock::new(Roster {
                code: root.code,
                quorum: root.code.data(),
                seats,
                next_member: root.next_member,
            }),
            catalog: Catalog::default(),
            chores: Mutex::new(root.chores),
            checkpoint: AtomicU64::new(0),
            next_segment: AtomicU64::new(root.next_segment.0),
            random: Mutex::new(fastrand::Rng::with_seed(settings.seed)),
            revision: AtomicU64::new(0),
            durable_revision: Mutex::new(None),
            upsets: AtomicU64::new(0),
            stock_taken_at: Mutex::new(None),
            sweeping: Mutex::new(()),
            settings,
        })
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
