//! Fuzz targets for roots, key slots, journal pieces, segment records, compressed segments, settings,
//! and the notes on members that have left.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::compression::{self, CHUNK, Compressed, Table};
use super::crypto::{Cost, Encrypted, KeySlot, OVERHEAD, Purpose};
use super::departures::Departure;
use super::journal::{HEAD, Head, MAGIC};
use super::packing::Packing;
use super::record::{Extras, MemberRecord, Root, StoredRoot};
use super::{
    Format, Keyring, Level, Passphrase, Properties, Scheme, Segment, SegmentClass, SegmentRecord,
    replay,
};
use crate::code::{BLOCK, Code, ShardIndex, checksum};
use crate::member::envelope::{self, decode, encode};
use crate::member::fuzz::{IDENTITY, coding, reseal};
use crate::member::shard::Layout;
use crate::member::{Address, JournalId, MemberId, SECTOR, SegmentId, VolumeId};
use crate::system::fuzz::{Target, join, split};

const VOLUME: VolumeId = IDENTITY.volume;

pub const TARGETS: &[Target] = &[
    Target {
        name: "root",
        seeds: || vec![stored_root(Format::First, false), stored_root(Format::Classes, false)],
        run: open_root,
    },
    Target {
        name: "sealed-root",
        seeds: || vec![stored_root(Format::Classes, true)],
        run: open_root,
    },
    Target {
        name: "key-slot",
        seeds: || vec![encode(&UNLOCKED.1)],
        run: |input| unlock(Some(decode(input).ok()?)).map(drop),
    },
    Target {
        name: "journal-pieces",
        seeds: || vec![pieces(&keyring(0))],
        run: |input| read_pieces(input, &keyring(0)),
    },
    Target {
        name: "sealed-pieces",
        seeds: || vec![pieces(&UNLOCKED.0)],
        run: |input| read_pieces(input, &UNLOCKED.0),
    },
    Target { name: "segment-record", seeds: segment_records, run: segment_record },
    Target {
        name: "compressed",
        seeds: || {
            let bytes: Vec<_> = (0..2 * CHUNK + 5).map(|at| (at * at / 70_000) as u8).collect();
            let length = bytes.len() as u32;
            let how = Compressed { length, filled: length, level: Level::USUAL };
            vec![how.compress(VOLUME, SegmentId(1), &bytes).unwrap()]
        },
        run: inflate,
    },
    Target {
        name: "settings",
        seeds: || {
            let seeds = [
                "compression=zstd:9",
                "snapshots=hourly:24,daily:30",
                "repair-rate=1.5 MiB",
                "scrub-interval=2d 12h",
            ];
            seeds.map(Vec::from).into()
        },
        run: |input| {
            let (name, value) = str::from_utf8(input).ok()?.split_once('=')?;
            let (mut first, mut again) = <(Properties, Properties)>::default();
            first.set(name, value).ok()?;
            first.pairs().iter().for_each(|(name, value)| again.set(name, value).unwrap());
            assert_eq!(first.pairs(), again.pairs());
            Some(())
        },
    },
    Target {
        name: "departure",
        seeds: || {
            let ([address, successors @ ..], root) = (addresses(), JournalId::default());
            vec![encode(&Departure { address, root, successors: successors.into() })]
        },
        run: |body| decode::<Departure>(body).ok().map(drop),
    },
];

static UNLOCKED: LazyLock<(Keyring, KeySlot)> = LazyLock::new(|| {
    let keyring = keyring(0);
    let slot = keyring.generate(VOLUME).unwrap();
    (keyring, slot)
});

/// It has no key yet. Its salts come from the seed, so that a corpus stays authentic.
pub fn keyring(seed: u64) -> Keyring {
    let random = Mutex::new(fastrand::Rng::with_seed(seed));
    Keyring::with(
        Arc::new(|_| Ok(Passphrase::new("passphrase".into()))),
        Cost { kibibytes: 8, passes: 1, lanes: 1 },
        Box::new(move |bytes| random.lock().fill(bytes)),
    )
}

/// A slot may ask for a gigabyte and for many seconds, which would pass for a bug.
pub fn is_costly(slot: &KeySlot) -> bool {
    let cost: Cost = decode(&encode(slot)).unwrap();
    (256..=Cost::MOST.kibibytes).contains(&cost.kibibytes)
}

pub fn slot_of(root: &[u8]) -> Option<KeySlot> {
    envelope::unwrap::<StoredRoot>(b"MENDROOT", root).ok()?.0.slot()
}

fn unlock(slot: Option<KeySlot>) -> Option<Keyring> {
    let keyring = keyring(0);
    let is_open = !slot.as_ref().is_some_and(is_costly)
        && keyring.unlock(VOLUME, slot.into_iter().collect()).is_ok();
    is_open.then_some(keyring)
}

fn addresses() -> [Address; 4] {
    let server = Address::Server { host: "host".into(), port: 1 };
    let bucket = Address::Bucket { bucket: "bucket".into(), prefix: "prefix".into() };
    [Address::Directory("/a".into()), Address::Directory("/b".into()), server, bucket]
}

fn root(format: Format, encrypted: bool) -> Root {
    let (ids, scheme) = ((1..5).map(MemberId), Scheme { format, encrypted, ..Scheme::default() });
    let (features, slot) = (scheme.features().collect(), encrypted.then(|| UNLOCKED.1.clone()));
    Root {
        volume: VOLUME,
        id: JournalId::default(),
        code: Code::new(2, 2).unwrap(),
        members: ids.clone().zip(addresses()).map(|(id, at)| MemberRecord::new(id, at)).collect(),
        next_member: MemberId(5),
        journal: ids.collect(),
        next_segment: SegmentId(1),
        jobs: Default::default(),
        contents: vec![0, 0],
        scheme,
        extras: Extras { features, slot, ..Extras::default() },
    }
}

/// Without its envelope.
fn stored_root(format: Format, encrypted: bool) -> Vec<u8> {
    let bytes = root(format, encrypted).encode(&UNLOCKED.0);
    bytes[envelope::HEAD..bytes.len() - 4].into()
}

fn open_root(input: &[u8]) -> Option<()> {
    let stored: StoredRoot = decode(input).ok()?;
    let keyring = unlock(stored.slot())?;
    let root = StoredRoot::open(Ok(stored), VOLUME, &keyring).ok()?;
    let again = envelope::unwrap(b"MENDROOT", &root.encode(&keyring)).map(|it| it.0);
    assert_eq!(StoredRoot::open(again, VOLUME, &keyring), Ok(root));
    Some(())
}

/// Two records of zeros, on all four members.
fn pieces(keyring: &Keyring) -> Vec<u8> {
    let piece = |number: u8| {
        let (volume, journal) = (VOLUME, JournalId::default());
        let (record, index) = (u64::from(number / 4), ShardIndex(number % 4));
        let head =
            Head { volume, journal, record, index, record_length: 9, part_checksum: u32::MAX };
        let part = keyring.encrypt(Purpose::Journal, &head.context(false), &[0; 5]);
        let mut piece = envelope::wrap(MAGIC, &(head, false));
        piece.resize(HEAD, 0);
        [piece, part.unwrap_or_default()].concat()
    };
    let pieces: Vec<_> = (0..8).map(piece).collect();
    join(&pieces.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

/// Each part is a piece, and they are dealt out to the members in turn.
fn read_pieces(input: &[u8], keyring: &Keyring) -> Option<()> {
    let (root, mut journals) = (root(Format::First, false), [const { Vec::new() }; 4]);
    for (number, piece) in split(input).into_iter().enumerate().take(16) {
        let journal = &mut journals[number % 4];
        journal.extend_from_slice(piece);
        journal.resize(journal.len().next_multiple_of(SECTOR), 0);
    }
    journals.iter_mut().for_each(|it| restamp_journal(it, root.code, keyring.key().is_some()));
    let held = root.code.indexes().zip(&journals);
    let held: Vec<_> = held.map(|(at, it)| (at, replay::parse(&root, keyring, at, it))).collect();
    (0..2).try_for_each(|record| {
        let pieces = held.iter().filter_map(|(index, pieces)| Some((*index, pieces.get(&record)?)));
        replay::decode(root.code, &pieces.collect::<Vec<_>>()).map(drop)
    })
}

/// Puts the checksums of one member's journal right.
pub fn restamp_journal(journal: &mut [u8], code: Code, encrypted: bool) {
    let length =
        |record: u32| (record as usize).div_ceil(code.data()) + OVERHEAD * encrypted as usize;
    for start in (0..journal.len()).step_by(SECTOR) {
        let Some((room, rest)) = journal[start..].split_at_mut_checked(HEAD) else { return };
        reseal(room);
        if let Ok(((mut head, carried), _)) = envelope::unwrap::<(Head, bool)>(MAGIC, room)
            && let Some(part) = rest.get(..length(head.record_length))
        {
            head.part_checksum = checksum(part);
            let head = envelope::wrap(MAGIC, &(head, carried));
            room.iter_mut().zip(head).for_each(|(byte, new)| *byte = new);
        }
    }
}

fn segment_records() -> Vec<Vec<u8>> {
    let compressed = Some(Compressed { length: 90_000, filled: 80_000, level: Level::USUAL });
    let encrypted = Some(Encrypted { salt: [1; 32], length: 5 * BLOCK as u32 });
    let record = |(compressed, encrypted)| {
        let (coding, shards) = (coding(2, 1, 3), vec![(MemberId(1), Default::default()); 3]);
        let (key, layout, suspect) = (coding.key, coding.layout, ShardIndex(1).into());
        let packing = Packing { compressed, encrypted };
        encode(&SegmentRecord { key, layout, shards, suspect, lacking_since: 9, packing })
    };
    [(None, None), (compressed, None), (None, encrypted), (compressed, encrypted)]
        .map(record)
        .into()
}

fn segment_record(input: &[u8]) -> Option<()> {
    let record: SegmentRecord = decode(input).ok()?;
    let segment = Segment::new(VOLUME, SegmentClass::Data, record.clone()).ok()?;
    assert_eq!(decode(&encode(&segment.record())), Ok(record));
    assert!(segment.suspect().iter().all(|it| segment.index_on(segment.member(it)).is_some()));
    let (packing, layout) = (segment.packing(), segment.layout());
    for offset in [0, segment.length() - 1] {
        assert!(packing.unit_end(offset) > offset && packing.stripe_end(layout, offset) > offset);
    }
    Some(())
}

/// The input is a segment's payload.
fn inflate(input: &[u8]) -> Option<()> {
    let mut head = *input.first_chunk::<{ compression::HEAD }>()?;
    reseal(&mut head);
    let how = Compressed::from_head(VOLUME, SegmentId(1), &head)?;
    let layout = Layout::new(Code::new(1, 1).unwrap(), input.len());
    Packing { compressed: Some(how), encrypted: None }.suits(layout).then_some(())?;
    let table = Table::parse(&input[..how.table_bytes()], input.len()).ok()?;
    let length = how.length as usize;
    [length - 1, length / 3, 0].into_iter().try_for_each(|start| {
        let part = start..length.min(start + CHUNK);
        table.inflate(&input[table.locate(&part)], length, start, &mut vec![0; part.len()]).ok()
    })
}
