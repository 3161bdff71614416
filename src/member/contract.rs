//! What every kind of member must do. A kind implements [`Place`], and `contract!` turns each
//! check below into a test of it.

use std::fs;
use std::sync::Arc;

use super::{
    Access, Contents, Directory, Epoch, Error, Identity, JournalId, Label, Member, MemberId, Name,
};
use super::{Page, SECTOR, SegmentId, SegmentKey, VolumeId};
use crate::code::ShardIndex;

/// Somewhere that a member can be, and what others can do to it behind its back.
pub trait Place {
    /// A new, empty place.
    fn vacant() -> Self;
    /// The place as one more mount sees it.
    fn connect(&self) -> Arc<dyn Member>;
    /// Removes all that it holds.
    fn wipe(&self);
    /// Makes or overwrites the file at a relative path.
    fn plant(&self, path: &str, bytes: &[u8]);
}

macro_rules! contract {
    ($place:ty) => {
        $crate::member::contract::contract!(
            $place:
            formatting_makes_a_vacant_place_a_member,
            a_foreign_place_is_left_alone,
            objects_read_back_whole_and_in_ranges,
            an_upload_shows_only_once_committed,
            a_journal_is_its_pieces_in_order,
            deleted_objects_are_gone,
            a_listing_goes_on_from_any_segment_wherever_shards_lie,
            a_writer_keeps_others_out_until_it_goes,
            readers_share_and_change_nothing,
            an_older_epoch_cannot_claim,
            a_damaged_label_is_written_again,
            a_wiped_member_is_vacant_and_can_be_made_again,
            many_threads_write_at_once
        );
    };
    ($place:ty: $($check:ident),+) => {
        $(#[test]
        fn $check() {
            $crate::member::contract::$check(&<$place as $crate::member::contract::Place>::vacant());
        })+
    };
}
pub(crate) use contract;

pub const IDENTITY: Identity = Identity { volume: VolumeId([7; 16]), member: MemberId(3) };
pub const JOURNAL: JournalId = JournalId { epoch: Epoch(1), checkpoint: 1 };

pub fn label(epoch: u64) -> Label {
    Label {
        identity: IDENTITY,
        epoch: Epoch(epoch),
        holder: format!("mount {epoch}"),
        subfolders: false,
    }
}

pub fn shard(id: u64) -> Name {
    Name::Shard(SegmentKey { id: SegmentId(id), edition: 9 }, ShardIndex(2))
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn names(member: &dyn Member) -> Vec<Name> {
    let mut names = Vec::new();
    let mut keep = |page| {
        names.extend(page);
        Ok(())
    };
    member.list_all(&mut keep).unwrap();
    names.sort();
    names
}

/// Formats the place, at epoch 1.
pub fn formatted(place: &impl Place) -> Arc<dyn Member> {
    let member = place.connect();
    member.format(&label(1), &member.probe().unwrap().site.home, None).unwrap();
    member
}

pub fn claimed(place: &impl Place, epoch: u64) -> Arc<dyn Member> {
    let member = place.connect();
    member.attach(IDENTITY, Access::Write).unwrap();
    member.claim(&label(epoch)).unwrap();
    member
}

fn contents(member: &dyn Member) -> Contents {
    member.probe().unwrap().contents
}

fn labelled(epoch: u64) -> Contents {
    Contents::Member { identity: IDENTITY, label: Some(label(epoch)) }
}

pub fn formatting_makes_a_vacant_place_a_member(place: &impl Place) {
    let member = place.connect();
    let home = member.probe().unwrap().site.home;
    assert_eq!(member.attach(IDENTITY, Access::Write), Err(Error::Missing));
    let elsewhere = super::Home { mount_point: "/elsewhere".into(), location: None };
    assert!(matches!(member.format(&label(1), &elsewhere, None), Err(Error::Refused(_))));
    assert_eq!(contents(&*member), Contents::Vacant);

    member.format(&label(1), &home, None).unwrap();
    assert_eq!((contents(&*member), contents(&*place.connect())), (labelled(1), labelled(1)));
    assert_eq!(names(&*member), []);
    assert!(matches!(member.format(&label(2), &home, None), Err(Error::Refused(_))));
    drop(member);
    let other = Identity { member: MemberId(4), ..IDENTITY };
    assert_eq!(place.connect().attach(other, Access::Write), Err(Error::Missing));
}

pub fn a_listing_goes_on_from_any_segment_wherever_shards_lie(place: &impl Place) {
    let (member, ids) = (formatted(place), (1..200).step_by(3));
    ids.clone().step_by(4).for_each(|id| member.put(shard(id), b"old").unwrap());
    member.claim(&Label { subfolders: true, ..label(1) }).unwrap();
    ids.clone().for_each(|id| member.put(shard(id), b"new").unwrap());
    assert_eq!(names(&*member), ids.clone().map(shard).collect::<Vec<_>>());
    for from in [1, 31, 32, 33, 100, 199, 200] {
        let Page { mut names, next } = member.list(SegmentId(from)).unwrap();
        names.sort();
        let within = ids.clone().filter(|&id| id >= from && next.is_none_or(|next| id < next.0));
        assert_eq!(names, within.map(shard).collect::<Vec<_>>());
    }
    for id in ids {
        let mut bytes = [0; 4];
        assert_eq!((member.read(shard(id), 0, &mut bytes), &bytes), (Ok(3), b"new\0"));
        member.delete(shard(id)).unwrap();
    }
    assert_eq!(names(&*member), []);
}

pub fn a_foreign_place_is_left_alone(place: &impl Place) {
    place.plant("holiday.jpg", b"sand");
    let member = place.connect();
    let before = member.probe().unwrap();
    assert!(matches!(&before.contents, Contents::Foreign(entry) if entry.contains("holiday.jpg")));
    assert!(matches!(member.format(&label(1), &before.site.home, None), Err(Error::Refused(_))));
    assert!(member.put(shard(1), b"x").is_err());
    assert_eq!(contents(&*member), before.contents);
}

pub fn objects_read_back_whole_and_in_ranges(place: &impl Place) {
    let (member, bytes) = (formatted(place), noise(1, 9_000_001));
    let mut upload = member.create(shard(1)).unwrap();
    bytes.chunks(700_001).for_each(|chunk| upload.write(chunk).unwrap());
    upload.commit().unwrap();
    member.put(shard(2), b"").unwrap();
    member.put(Name::Root, b"the root").unwrap();

    let end = bytes.len();
    for (offset, length) in
        [(0, end), (0, 1), (5, 0), (4099, 300_000), (end - 10, 100), (end, 8), (end + 99, 8)]
    {
        let mut buffer = vec![0; length];
        let count = member.read(shard(1), offset as u64, &mut buffer).unwrap();
        assert!(
            buffer[..count] == bytes[offset.min(end)..end.min(offset + length)],
            "{length} bytes at {offset}"
        );
    }
    assert_eq!(member.read(shard(2), 0, &mut [0; 8]), Ok(0));
    assert_eq!(member.read(Name::Root, 4, &mut [0; 8]), Ok(4));
    assert_eq!(member.read(shard(3), 0, &mut [0; 8]), Err(Error::Missing));
    drop(member);

    let next = claimed(place, 2);
    assert_eq!(next.read_all(Name::Root).unwrap(), b"the root");
    assert_eq!(names(&*next), [Name::Root, shard(1), shard(2)]);
}

pub fn an_upload_shows_only_once_committed(place: &impl Place) {
    let member = formatted(place);
    for name in [Name::Root, shard(1)] {
        let read = || {
            let mut buffer = [0; 16];
            member.read(name, 0, &mut buffer).map(|count| buffer[..count].to_vec())
        };
        let begin = |bytes: &[u8]| {
            let mut upload = member.create(name).unwrap();
            upload.write(bytes).unwrap();
            upload
        };
        let abandoned = begin(b"abandoned");
        assert!(!names(&*member).contains(&name));
        drop(abandoned);
        assert_eq!(read(), Err(Error::Missing));

        member.put(name, b"the old one").unwrap();
        let upload = begin(b"new");
        assert_eq!(read().unwrap(), b"the old one");
        upload.commit().unwrap();
        assert_eq!(read().unwrap(), b"new");
    }
}

pub fn a_journal_is_its_pieces_in_order(place: &impl Place) {
    let (member, mut whole) = (formatted(place), Vec::new());
    assert_eq!(member.read_all(Name::Journal(JOURNAL)), Err(Error::Missing));
    for (seed, sectors) in [1, 3, 1, 70, 2].into_iter().enumerate() {
        let piece = noise(seed as u64, sectors * SECTOR);
        member.append(JOURNAL, whole.len() as u64, &piece).unwrap();
        whole.extend(piece);
    }
    let later = JournalId { checkpoint: 2, ..JOURNAL };
    member.append(later, 0, &[1; SECTOR]).unwrap();
    assert!(member.append(later, u64::MAX - SECTOR as u64 + 1, &[1; SECTOR]).is_err());
    drop(member);

    let next = claimed(place, 2);
    let stored = next.read_all(Name::Journal(JOURNAL)).unwrap();
    assert!(stored.strip_prefix(&whole[..]).is_some_and(|rest| rest.iter().all(|&byte| byte == 0)));
    assert_eq!(names(&*next), [Name::Journal(JOURNAL), Name::Journal(later)]);
}

pub fn deleted_objects_are_gone(place: &impl Place) {
    let member = formatted(place);
    [Name::Root, shard(1), shard(2)].into_iter().for_each(|name| member.put(name, b"x").unwrap());
    (0..3).for_each(|piece| member.append(JOURNAL, piece * SECTOR as u64, &[1; SECTOR]).unwrap());
    for name in [Name::Root, Name::Journal(JOURNAL), shard(1)] {
        assert_eq!(member.read(name, 0, &mut [0]), Ok(1));
        member.delete(name).unwrap();
        assert_eq!(member.read(name, 0, &mut [0]), Err(Error::Missing));
        member.delete(name).unwrap();
    }
    assert_eq!((names(&*member), contents(&*member)), (vec![shard(2)], labelled(1)));
}

pub fn a_writer_keeps_others_out_until_it_goes(place: &impl Place) {
    let (first, second) = (formatted(place), place.connect());
    first.attach(IDENTITY, Access::Write).unwrap();
    for access in [Access::Write, Access::Read] {
        assert!(
            matches!(second.attach(IDENTITY, access), Err(Error::Busy(holder)) if holder.contains("mount 1"))
        );
    }
    assert!(second.claim(&label(2)).is_err() && second.put(Name::Root, b"second").is_err());
    first.put(Name::Root, b"first").unwrap();
    drop(first);

    second.attach(IDENTITY, Access::Write).unwrap();
    assert_eq!(contents(&*second), labelled(1));
    second.claim(&label(2)).unwrap();
    assert_eq!(
        (contents(&*second), second.read_all(Name::Root).unwrap()),
        (labelled(2), b"first".to_vec())
    );
}

pub fn readers_share_and_change_nothing(place: &impl Place) {
    formatted(place).put(Name::Root, b"root").unwrap();
    let readers = [place.connect(), place.connect()];
    readers.iter().for_each(|reader| reader.attach(IDENTITY, Access::Read).unwrap());
    for reader in &readers {
        let append = reader.append(JOURNAL, 0, &[1; SECTOR]);
        for result in
            [reader.claim(&label(2)), reader.put(shard(1), b"x"), reader.delete(Name::Root), append]
        {
            assert!(matches!(result, Err(Error::Refused(_))), "{result:?}");
        }
        assert_eq!(reader.read_all(Name::Root).unwrap(), b"root");
        assert_eq!((names(&**reader), contents(&**reader)), (vec![Name::Root], labelled(1)));
    }
}

pub fn an_older_epoch_cannot_claim(place: &impl Place) {
    drop(formatted(place));
    claimed(place, 5).claim(&label(5)).unwrap();
    let late = place.connect();
    late.attach(IDENTITY, Access::Write).unwrap();
    assert_eq!(late.claim(&label(4)), Err(Error::Fenced));
    assert_eq!(contents(&*late), labelled(5));
}

pub fn a_damaged_label_is_written_again(place: &impl Place) {
    formatted(place).put(shard(1), b"kept").unwrap();
    place.plant(&format!("{}/{}", IDENTITY.folder(), Label::FILE), b"scribble");
    assert_eq!(contents(&*place.connect()), Contents::Member { identity: IDENTITY, label: None });
    let member = claimed(place, 2);
    assert_eq!((contents(&*member), names(&*member)), (labelled(2), vec![shard(1)]));
}

pub fn a_wiped_member_is_vacant_and_can_be_made_again(place: &impl Place) {
    let member = formatted(place);
    member.put(shard(1), b"old").unwrap();
    assert_eq!(member.read(shard(1), 0, &mut [0]), Ok(1));
    place.wipe();
    let probe = member.probe().unwrap();
    assert_eq!(probe.contents, Contents::Vacant);
    assert!(member.read(shard(1), 0, &mut [0]).is_err() && member.list(SegmentId(0)).is_err());
    assert!(member.put(shard(2), b"x").is_err() && member.put(Name::Root, b"x").is_err());
    assert!(member.append(JOURNAL, 0, &[1; SECTOR]).is_err());
    assert_eq!(contents(&*member), Contents::Vacant);

    member.format(&label(1), &probe.site.home, None).unwrap();
    member.put(shard(3), b"new").unwrap();
    assert_eq!((contents(&*member), names(&*member)), (labelled(1), vec![shard(3)]));
}

pub fn many_threads_write_at_once(place: &impl Place) {
    let member = formatted(place);
    crate::system::in_parallel((0..8).collect(), |id| {
        let (bytes, mut buffer) = (noise(id, 50_000), vec![0; 50_000]);
        member.put(shard(id), &bytes).unwrap();
        member.put(Name::Root, &[id as u8; 100]).unwrap();
        assert_eq!(member.read(shard(id), 0, &mut buffer), Ok(bytes.len()));
        assert!(buffer == bytes);
    });
    let root = member.read_all(Name::Root).unwrap();
    assert_eq!((&root, names(&*member).len()), (&vec![root[0]; 100], 9));
}

impl Place for tempfile::TempDir {
    fn vacant() -> Self {
        Self::new().unwrap()
    }

    fn connect(&self) -> Arc<dyn Member> {
        Arc::new(Directory::new(self.path()))
    }

    fn wipe(&self) {
        fs::remove_dir_all(self).unwrap();
        fs::create_dir(self).unwrap();
    }

    fn plant(&self, path: &str, bytes: &[u8]) {
        fs::write(self.path().join(path), bytes).unwrap();
    }
}

mod directory {
    contract!(tempfile::TempDir);
}
