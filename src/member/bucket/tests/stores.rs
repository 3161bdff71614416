//! The ways in which stores differ: how they spell a condition, and how they ask for less traffic.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::cost;
use super::proxy::Fault;
use super::server::Prefix;
use crate::member::contract::{IDENTITY, Place, claimed, formatted, label, shard};
use crate::member::{Access, Error, Name};

#[test]
fn a_store_that_wants_bare_tags_gets_them() {
    let place = Prefix::vacant();
    place.link.set(|_| Fault::BareTags);
    formatted(&place).put(Name::Root, b"first").unwrap();
    let member = claimed(&place, 2);
    assert_eq!(member.read_all(Name::Root).unwrap(), b"first");
    assert_eq!(cost(&place, || member.put(Name::Root, b"second").unwrap()), ["PUT"]);
}

#[test]
fn a_store_that_ignores_bare_tags_is_refused() {
    let place = Prefix::vacant();
    drop(formatted(&place));
    place.link.set(|_| Fault::IgnoreBareTags);
    let member = place.connect();
    member.attach(IDENTITY, Access::Write).unwrap();
    let claim = member.claim(&label(2));
    assert!(matches!(claim, Err(Error::Refused(why)) if why.contains("conditional writes")));
}

/// So many tries do not fit into the patience for a member that the volume can spare.
#[test]
fn a_needed_member_outlasts_a_long_run_of_failures() {
    let place = Prefix::vacant();
    let (member, tries) = (formatted(&place), AtomicUsize::new(0));
    member.set_needed(true);
    let faults = [Fault::Code(503, "SlowDown"), Fault::LoseRequest, Fault::Status(429)];
    place.link.set(move |request| {
        let count = request.contains(".shard").then(|| tries.fetch_add(1, SeqCst));
        count.filter(|&count| count < 15).map_or(Fault::None, |count| faults[count % 3])
    });
    member.put(shard(1), b"patient").unwrap();
}
