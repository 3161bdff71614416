//! A writer that renews its lease only when another mount asks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::cost;
use super::proxy::Fault;
use super::server::Prefix;
use crate::member::bucket::head::LEASE;
use crate::member::contract::{IDENTITY, Place, formatted, label, shard};
use crate::member::{Access, Error, Label, Member, Name};

/// It has an old head to all who come through the second prefix.
fn idle_writer() -> (Arc<dyn Member>, Prefix, Prefix) {
    let place = Prefix::vacant();
    let (writer, later) = (formatted(&place), place.elsewhere());
    writer.claim(&Label { subfolders: true, ..label(1) }).unwrap();
    writer.put(Name::Root, b"root").unwrap();
    later.link.set(|_| Fault::Later(LEASE));
    (writer, place, later)
}

#[test]
fn an_idle_writer_only_reads() {
    let (_writer, place, _) = idle_writer();
    let (seen, requests) = std::sync::mpsc::channel();
    place.link.set(move |request| {
        seen.send(request.to_owned()).unwrap();
        Fault::None
    });
    let request = requests.iter().find(|request| !request.starts_with("HEAD")).unwrap();
    assert!(request.starts_with("GET") && request.contains("/label "), "{request}");
    place.link.set(|_| Fault::None);
}

#[test]
fn an_idle_writer_answers_a_knock() {
    let (writer, _place, later) = idle_writer();
    let (knocked, prober) = (AtomicBool::new(false), writer.clone());
    later.link.set(move |request| {
        if knocked.fetch_or(request.starts_with("PUT"), SeqCst) {
            prober.probe().unwrap();
            return Fault::None;
        }
        Fault::Later(LEASE)
    });
    let answer = later.connect().attach(IDENTITY, Access::Write);
    assert_eq!(answer, Err(Error::Busy("mount 1".into())));
    assert_eq!(writer.read_all(Name::Root).unwrap(), b"root");
    writer.put(shard(1), b"still the writer").unwrap();
}

#[test]
fn a_writer_that_does_not_answer_is_superseded() {
    let (old, place, later) = idle_writer();
    place.link.set(|_| Fault::Status(403));
    let new = later.connect();
    let reading = || assert!(matches!(new.attach(IDENTITY, Access::Read), Err(Error::Busy(_))));
    assert_eq!(cost(&later, reading), ["GET"]);
    new.attach(IDENTITY, Access::Write).unwrap();
    new.claim(&label(2)).unwrap();
    assert_eq!(new.read_all(Name::Root).unwrap(), b"root");
    place.link.set(|_| Fault::None);
    assert_eq!(old.put(shard(1), b"old"), Err(Error::Fenced));
}
