//! A bucket that refuses writes for lack of room.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::proxy::Fault;
use super::server::Prefix;
use crate::member::contract::{JOURNAL, Place, claimed, formatted, label, names, noise, shard};
use crate::member::{Error, Member, Name, SECTOR};

const BALLAST: u64 = 128 << 10;

/// Each deletion makes room for one write.
fn fill(place: &Prefix, refusal: Fault) {
    let has_room = AtomicBool::new(false);
    place.link.set(move |request| {
        has_room.fetch_or(request.starts_with("POST"), SeqCst);
        if request.starts_with("PUT") && !has_room.swap(false, SeqCst) {
            refusal
        } else {
            Fault::None
        }
    });
}

fn pieces(place: &Prefix) -> usize {
    place.keys().iter().filter(|key| key.contains("/ballast.")).count()
}

#[test]
fn ballast_makes_room_for_a_deletion_and_comes_back() {
    for refusal in [
        Fault::Code(403, "QuotaExceeded"),
        Fault::Code(400, "XMinioAdminBucketQuotaExceeded"),
        Fault::Status(507),
    ] {
        let place = Prefix::vacant();
        let member = formatted(&place);
        member.put(Name::Root, b"root").unwrap();
        member.hold_ballast(BALLAST).unwrap();
        assert_eq!((member.probe().unwrap().space, names(&*member)), (None, vec![Name::Root]));
        fill(&place, refusal);
        assert_eq!(member.append(JOURNAL, 0, &[1; SECTOR]), Err(Error::Full));
        assert_eq!(member.put(shard(1), &noise(1, 1 << 20)), Err(Error::Full));
        assert_eq!((pieces(&place), member.probe().unwrap().space.unwrap().free), (4, 0));

        (1..4).for_each(|id| member.put(shard(id), b"nodes").unwrap());
        assert_eq!(member.put(shard(4), b"nodes"), Err(Error::Full));
        member.put(Name::Root, b"the last piece is for the root").unwrap();

        place.link.set(|_| Fault::None);
        member.delete(shard(1)).unwrap();
        member.hold_ballast(BALLAST).unwrap();
        assert_eq!((pieces(&place), member.probe().unwrap().space), (4, None));
        member.hold_ballast(0).unwrap();
        assert_eq!(pieces(&place), 0);
    }
}

#[test]
fn a_full_bucket_can_be_claimed_and_is_full_for_all_its_prefixes() {
    let place = Prefix::vacant();
    formatted(&place).hold_ballast(4 * BALLAST).unwrap();
    fill(&place, Fault::Code(403, "QuotaExceeded"));
    claimed(&place, 2).put(Name::Root, b"root").unwrap();
    assert!(place.connect().probe().unwrap().space.is_some());
}

#[test]
fn what_the_journal_holds_can_be_sealed_at_the_quota() {
    let place = Prefix::vacant();
    let (member, bytes) = (formatted(&place), noise(1, 150 * SECTOR));
    member.append(JOURNAL, 0, &bytes).unwrap();
    fill(&place, Fault::Status(507));
    member.put(shard(1), &bytes).unwrap();
    member.put(Name::Root, b"root").unwrap();
}

#[test]
fn prefixes_in_one_bucket_lend_each_other_ballast() {
    let place = Prefix::vacant();
    let lender = formatted(&place);
    lender.hold_ballast(BALLAST).unwrap();
    let borrower = place.open_beside("0");
    borrower.format(&label(1), &Default::default(), None).unwrap();
    borrower.put(Name::Root, b"while there is room").unwrap();
    fill(&place, Fault::Status(507));
    borrower.put(Name::Root, b"root").unwrap();
    assert_eq!(pieces(&place), 3);
}
