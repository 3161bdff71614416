//! A mount that is superseded, at each moment at which that could do harm.

use std::sync::Arc;

use parking_lot::Mutex;

use super::proxy::Fault;
use super::server::Prefix;
use crate::member::bucket::head::LEASE;
use crate::member::contract::{IDENTITY, JOURNAL, Place, claimed, formatted, label, names, shard};
use crate::member::{Access, Error, Member, Name, Result, SECTOR};
use crate::system::in_parallel;

/// The prefix for a mount to which every lease has run out, although its holder runs on.
fn after_the_lease(place: &Prefix) -> Prefix {
    let later = place.elsewhere();
    later.link.set(|_| Fault::Later(LEASE));
    later
}

type Change = fn(&dyn Member) -> Result<()>;

const CHANGES: [Change; 6] = [
    |old| old.put(Name::Root, b"old"),
    |old| old.delete(Name::Root),
    |old| old.append(JOURNAL, SECTOR as u64, &[2; SECTOR]),
    |old| old.delete(Name::Journal(JOURNAL)),
    |old| old.delete(shard(1)),
    |old| old.claim(&label(1)),
];

/// The successor claims while the old mount's first request is already on the wire.
#[test]
fn a_superseded_mount_changes_nothing_that_matters() {
    for change in CHANGES {
        let place = Prefix::vacant();
        let (old, later) = (formatted(&place), after_the_lease(&place));
        old.append(JOURNAL, 0, &[1; SECTOR]).unwrap();
        let new = later.connect();
        let overtaker = Mutex::new(Some(new.clone()));
        place.link.set(move |_| {
            let mut overtaker = overtaker.lock();
            if let Some(new) = overtaker.take() {
                new.attach(IDENTITY, Access::Write).unwrap();
                new.claim(&label(2)).unwrap();
                new.put(shard(1), b"new").unwrap();
                new.put(Name::Root, b"new").unwrap();
            }
            Fault::None
        });
        assert_eq!(change(&*old), Err(Error::Fenced));

        assert!(CHANGES.iter().all(|change| change(&*old) == Err(Error::Fenced)));
        assert_eq!(old.put(shard(2), b"old"), Err(Error::Fenced));
        assert_eq!(old.attach(IDENTITY, Access::Write), Err(Error::Fenced));
        drop(old);
        assert_eq!(names(&*new), [Name::Root, Name::Journal(JOURNAL), shard(1)]);
        assert_eq!(new.read_all(Name::Root).unwrap(), b"new");
        assert_eq!(
            place.connect().attach(IDENTITY, Access::Write),
            Err(Error::Busy("mount 2".into()))
        );
    }
}

#[test]
fn a_superseded_mount_stays_out_after_a_wipe() {
    let place = Prefix::vacant();
    let (old, later) = (formatted(&place), after_the_lease(&place));
    drop(claimed(&later, 2));
    assert_eq!(old.put(Name::Root, b"old"), Err(Error::Fenced));
    place.wipe();
    assert_eq!(old.format(&label(1), &Default::default(), None), Err(Error::Fenced));
}

#[test]
fn a_mount_that_wakes_before_the_claim_keeps_the_member() {
    let place = Prefix::vacant();
    let (old, later) = (formatted(&place), after_the_lease(&place));
    let new = later.connect();
    new.attach(IDENTITY, Access::Write).unwrap();
    old.put(Name::Root, b"awake").unwrap();
    assert_eq!(new.claim(&label(2)), Err(Error::Busy("mount 1".into())));
    old.append(JOURNAL, 0, &[1; SECTOR]).unwrap();
}

#[test]
fn of_mounts_that_race_exactly_one_claims() {
    let place = Prefix::vacant();
    drop(formatted(&place));
    for epoch in 2..12 {
        let rivals: Vec<Arc<dyn Member>> = (0..4).map(|_| place.connect()).collect();
        rivals.iter().for_each(|rival| rival.attach(IDENTITY, Access::Write).unwrap());
        let mut results = in_parallel(rivals.iter().collect(), |rival| rival.claim(&label(epoch)));
        results.retain(|result| *result != Err(Error::Fenced));
        assert_eq!(results, [Ok(())]);
    }
}

#[test]
fn an_idle_mount_renews_its_lease() {
    let place = Prefix::vacant();
    let _member = formatted(&place);
    let (renewed, renewal) = std::sync::mpsc::channel();
    place.link.set(move |request| {
        renewed.send(request.to_owned()).unwrap();
        Fault::None
    });
    let request = renewal.recv_timeout(3 * LEASE).unwrap();
    assert!(request.starts_with("PUT") && request.contains("/label "), "{request}");
    place.link.set(|_| Fault::None);
}
