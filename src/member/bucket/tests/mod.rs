//! Bucket members on a real server: the contract, then what only a bucket has.

mod fencing;
mod idling;
mod proxy;
mod quota;
mod server;
mod stores;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::journal::piece_key;
use super::store::PAGE_KEYS;
use crate::member::contract::{
    IDENTITY, JOURNAL, Place, claimed, formatted, label, names, noise, shard,
};
use crate::member::{Access, Contents, Error, Member, Name, SECTOR};
use crate::system::in_parallel;
use proxy::Fault;
use server::{BUCKET, KEY_ID, Prefix, SECRET};

mod contract {
    crate::member::contract::contract!(super::Prefix);
}

/// The methods of the requests that `work` makes, but for the store's own signs of life.
fn cost<T>(place: &Prefix, work: impl FnOnce() -> T) -> Vec<String> {
    place.link.take_requests();
    work();
    let method = |line: &String| {
        if line.contains("list-type") { "LIST" } else { &line[..line.find(' ').unwrap()] }.into()
    };
    place.link.take_requests().iter().map(method).filter(|method| method != "HEAD").collect()
}

#[test]
fn requests_are_as_few_as_the_docs_say() {
    let place = Prefix::vacant();
    assert!(cost(&place, || place.connect()).is_empty());
    let member = formatted(&place);
    // The first change of the head finds out how the store wants its condition.
    member.claim(&label(1)).unwrap();
    assert_eq!(cost(&place, || member.probe().unwrap()), ["GET"]);
    assert_eq!(cost(&place, || member.append(JOURNAL, 0, &[1; SECTOR]).unwrap()), ["PUT", "GET"]);
    assert_eq!(cost(&place, || member.put(shard(1), b"shard").unwrap()), ["PUT", "GET"]);
    assert_eq!(cost(&place, || member.put(Name::Root, b"root").unwrap()), ["PUT"]);
    assert_eq!(cost(&place, || member.read(shard(1), 1, &mut [0; 2]).unwrap()), ["GET"]);
    assert_eq!(cost(&place, || member.list(crate::member::SegmentId(0)).unwrap()), ["LIST", "GET"]);
    assert_eq!(cost(&place, || member.delete(shard(1)).unwrap()), ["GET", "POST"]);
    drop(member);

    let read_only = cost(&place, || {
        let reader = place.connect();
        reader.attach(IDENTITY, Access::Read).unwrap();
        (reader.probe().unwrap(), reader.read_all(Name::Root).unwrap())
    });
    assert_eq!(read_only, ["GET"; 3]);
}

#[test]
fn listings_go_on_past_the_first_page() {
    let place = Prefix::vacant();
    let member = formatted(&place);
    let (folder, count) = (place.store().folder(&IDENTITY.folder()), PAGE_KEYS + 20);
    let whole = noise(1, count * SECTOR);
    in_parallel((0..4).collect(), |first| {
        for (index, piece) in whole.chunks(SECTOR).enumerate().skip(first).step_by(4) {
            folder
                .put(&piece_key(JOURNAL, (index * SECTOR) as u64), piece.to_vec().into())
                .unwrap();
        }
    });
    // Its name sorts after all the pieces.
    let last = shard(0xf << 36);
    member.put(last, b"x").unwrap();

    let requests = cost(&place, || assert_eq!(names(&*member), [Name::Journal(JOURNAL), last]));
    assert_eq!(requests.iter().filter(|method| *method == "LIST").count(), 2);
    assert!(member.read_all(Name::Journal(JOURNAL)).unwrap() == whole);
    member.delete(Name::Journal(JOURNAL)).unwrap();
    assert_eq!(place.keys().len(), 2);
}

#[test]
fn a_missing_piece_reads_as_zeros_and_a_stray_one_is_damage() {
    let place = Prefix::vacant();
    let member = formatted(&place);
    (0..3).for_each(|piece| member.append(JOURNAL, piece * SECTOR as u64, &[7; SECTOR]).unwrap());
    let folder = place.store().folder(&IDENTITY.folder());
    folder.delete(&[piece_key(JOURNAL, SECTOR as u64)]).unwrap();
    assert!(
        member.read_all(Name::Journal(JOURNAL)).unwrap()
            == [[7; SECTOR], [0; SECTOR], [7; SECTOR]].concat()
    );
    folder.put(&piece_key(JOURNAL, u64::MAX), "far away".into()).unwrap();
    assert!(matches!(member.read_all(Name::Journal(JOURNAL)), Err(Error::Damaged(_))));
}

#[test]
fn prefixes_that_begin_alike_are_apart() {
    let place = Prefix::vacant();
    drop(formatted(&place.beside("0")));
    assert_eq!(place.connect().probe().unwrap().contents, Contents::Vacant);
}

#[test]
fn passing_faults_are_retried() {
    use Fault::*;
    for fault in
        [Status(503), Status(500), Status(429), Status(409), LoseRequest, LoseAnswer, CutAnswer]
    {
        let (place, bytes, count) = (Prefix::vacant(), noise(2, 300_000), AtomicUsize::new(0));
        place.link.set(
            move |_| if count.fetch_add(1, Ordering::Relaxed) % 2 == 0 { fault } else { None },
        );
        let member = formatted(&place);
        member.put(shard(1), &bytes).unwrap();
        member.put(Name::Root, b"root").unwrap();
        member.append(JOURNAL, 0, &[1; SECTOR]).unwrap();
        let mut buffer = vec![0; 200_000];
        assert_eq!(member.read(shard(1), 77, &mut buffer), Ok(200_000));
        assert!(buffer == bytes[77..200_077]);
        member.delete(shard(1)).unwrap();
        drop(member);
        assert_eq!(names(&*claimed(&place.elsewhere(), 2)), [Name::Root, Name::Journal(JOURNAL)]);
    }
}

#[test]
fn a_dead_store_is_unreachable_until_it_is_back() {
    in_parallel(vec![Fault::Status(503), Fault::LoseRequest, Fault::Hang], |fault| {
        let place = Prefix::vacant();
        let member = formatted(&place);
        place.link.set(move |_| fault);
        let result = member.put(shard(1), &noise(3, 5 << 20));
        assert!(matches!(result, Err(Error::Unreachable(_))), "{result:?}");
        place.link.set(|_| Fault::None);
        member.put(shard(2), b"back").unwrap();
    });
}

#[test]
fn a_slow_upload_outlasts_the_wait_for_a_dead_store() {
    let place = Prefix::vacant();
    let member = formatted(&place);
    place.link.set(|request| {
        if request.contains(".shard") {
            std::thread::sleep(Duration::from_secs(7));
        }
        Fault::None
    });
    member.put(shard(1), &noise(4, 1 << 20)).unwrap();
    assert_eq!(
        place.link.take_requests().iter().filter(|request| request.contains(".shard")).count(),
        1
    );
}

#[test]
fn refusals_name_the_next_step_and_no_key() {
    let place = Prefix::vacant();
    let refusal = |bucket, secret| match place
        .open(bucket, secret)
        .and_then(|member| member.probe())
    {
        Err(Error::Refused(message)) if !message.contains(KEY_ID) && !message.contains(secret) => {
            message
        }
        other => panic!("{other:?}"),
    };
    assert!(refusal("no-such-bucket", SECRET).contains("create the bucket"));
    assert!(refusal("a bucket?", SECRET).contains("letters"));
    assert!(refusal(BUCKET, "mistyped").contains("AWS_SECRET_ACCESS_KEY"));
    assert!(matches!(place.beside("/../up").open(BUCKET, SECRET), Err(Error::Refused(_))));
    for (status, advice) in [(403, "AWS_ACCESS_KEY_ID"), (301, "AWS_REGION")] {
        place.link.set(move |_| Fault::Status(status));
        assert_eq!(cost(&place, || assert!(refusal(BUCKET, SECRET).contains(advice))), ["LIST"]);
    }
}

#[test]
fn a_full_store_says_so() {
    let place = Prefix::vacant();
    let member = formatted(&place);
    place
        .link
        .set(|request| if request.contains(".shard") { Fault::Status(507) } else { Fault::None });
    assert_eq!(member.put(shard(1), b"x"), Err(Error::Full));
}

#[test]
fn a_store_that_ignores_conditions_is_refused_and_left_empty() {
    let place = Prefix::vacant();
    place.link.set(|_| Fault::IgnoreConditions);
    let member = place.connect();
    let result = member.format(&label(1), &Default::default(), None);
    assert!(
        matches!(result, Err(Error::Refused(message)) if message.contains("conditional writes"))
    );
    assert!(member.put(shard(1), b"x").is_err());
    assert_eq!(place.keys(), [""; 0]);
}
