//! The journal: records that continue from a root, each coded into one piece for each member.
//!
//! A record counts only once *every* member that the root names has taken its piece. So one member
//! that lacks a piece proves that the record was never acknowledged, and it can be dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::root::Root;
use super::{Error, Pool, Position, Seat};
use crate::code::{Code, ShardIndex, checksum};
use crate::member::{self, JournalId, Member, MemberId, Name, SECTOR, VolumeId, envelope};
use crate::system::on_kept_threads;

const MAGIC: &envelope::Magic = b"MENDJRNL";

/// The room for a piece's head, so that all pieces of a record have one size.
const HEAD: usize = 96;

/// A longer journal would slow down the mount after a crash.
const LONGEST: u64 = 16 << 20;

pub struct Journal {
    id: JournalId,
    code: Code,
    seats: Vec<Arc<Seat>>,
    /// False once a member has missed something. Only a new root can carry on from there.
    usable: bool,
    records: u64,
    /// Bytes on each member.
    length: u64,
}

#[derive(Serialize, Deserialize)]
struct Head {
    volume: VolumeId,
    journal: JournalId,
    record: u64,
    index: ShardIndex,
    record_length: u32,
    part_checksum: u32,
}

/// One member's part of a record, and the length of the whole.
pub struct Piece<'a> {
    record_length: usize,
    part: &'a [u8],
}

/// What the members have of a root's journal.
pub(super) struct Replay {
    pub records: Vec<Vec<u8>>,
    /// Why acknowledged records may lie beyond these.
    pub doubt: Option<Error>,
    /// The members whose pieces could not be read.
    pub unread: BTreeSet<MemberId>,
}

impl Journal {
    pub(super) fn new(id: JournalId, code: Code, seats: Vec<Arc<Seat>>, usable: bool) -> Self {
        Self { id, code, seats, usable, records: 0, length: 0 }
    }

    pub fn position(&self) -> Position {
        Position { root: self.id, records: self.records as usize }
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Makes `record` durable. False if it has not, and a checkpoint must do so instead.
    #[must_use]
    pub fn append(&mut self, pool: &Pool, record: &[u8]) -> bool {
        let part = record.len().div_ceil(self.code.data());
        let size = (HEAD + part).next_multiple_of(SECTOR);
        let longest = LONGEST.min(pool.segment_bytes().div_ceil(self.code.data()) as u64);
        if !self.usable || self.length + size as u64 > longest {
            return false;
        }
        let (id, offset) = (self.id, self.length);
        let pieces = self.seats.iter().cloned().zip(self.encode(pool.volume, record, part, size));
        let append = move |(seat, piece): (Arc<Seat>, Vec<u8>)| {
            Some(seat.online()?.append(id, offset, &piece))
        };
        let results = if pool.is_parallel() {
            on_kept_threads(pieces.collect(), append)
        } else {
            pieces.map(append).collect()
        };
        for (seat, result) in self.seats.iter().zip(results) {
            self.usable &= result == Some(Ok(()));
            match result {
                // The checkpoint that follows may use its ballast.
                Some(Err(member::Error::Full)) => pool.look_at(seat, true),
                Some(Err(error)) => pool.write_failed(seat, error),
                Some(Ok(())) | None => {}
            }
        }
        self.records += 1;
        self.length += size as u64;
        self.usable
    }

    /// Stops using the journal, because a newer root may come to exist.
    pub fn close(&mut self) {
        self.usable = false;
    }

    /// Gives the journal up for deletion, once a newer root is durable.
    pub fn retire(self, pool: &Pool) {
        if !self.is_empty() {
            self.seats
                .iter()
                .for_each(|seat| pool.catalog.note_stray(seat.id, Name::Journal(self.id)));
        }
    }

    fn encode(&self, volume: VolumeId, record: &[u8], part: usize, size: usize) -> Vec<Vec<u8>> {
        let mut pieces = vec![vec![0; size]; self.code.shards()];
        let (data, parity) = pieces.split_at_mut(self.code.data());
        data.iter_mut()
            .zip(record.chunks(part.max(1)))
            .for_each(|(piece, chunk)| piece[HEAD..][..chunk.len()].copy_from_slice(chunk));
        let known: Vec<&[u8]> = data.iter().map(|piece| &piece[HEAD..][..part]).collect();
        let mut wanted: Vec<&mut [u8]> =
            parity.iter_mut().map(|piece| &mut piece[HEAD..][..part]).collect();
        self.code.encoder().solve(0, &known, &mut wanted);
        for (index, piece) in self.code.indexes().zip(&mut pieces) {
            let (record_length, part_checksum) =
                (record.len() as u32, checksum(&piece[HEAD..][..part]));
            let head = envelope::wrap(
                MAGIC,
                &Head {
                    volume,
                    journal: self.id,
                    record: self.records,
                    index,
                    record_length,
                    part_checksum,
                },
            );
            piece[..head.len()].copy_from_slice(&head);
        }
        pieces
    }
}

/// The sound pieces in one member's journal, by record number. Damage costs only the pieces that it touches.
pub fn parse<'a>(root: &Root, index: ShardIndex, mut bytes: &'a [u8]) -> BTreeMap<u64, Piece<'a>> {
    let mut pieces = BTreeMap::new();
    while !bytes.is_empty() {
        let mut skip = SECTOR;
        if let Ok((head, _)) = envelope::unwrap::<Head>(MAGIC, &bytes[..HEAD.min(bytes.len())])
            && (head.volume, head.journal, head.index) == (root.volume, root.id, index)
        {
            let record_length = head.record_length as usize;
            let end = HEAD + record_length.div_ceil(root.code.data());
            if let Some(part) =
                bytes.get(HEAD..end).filter(|part| checksum(part) == head.part_checksum)
            {
                pieces.insert(head.record, Piece { record_length, part });
            }
            skip = end.next_multiple_of(SECTOR);
        }
        bytes = bytes.get(skip..).unwrap_or_default();
    }
    pieces
}

fn decode(code: Code, pieces: &[(ShardIndex, &Piece)]) -> Option<Vec<u8>> {
    let (_, first) = pieces.first()?;
    let agreeing = pieces.iter().filter(|(_, piece)| piece.record_length == first.record_length);
    let (known, parts): (Vec<_>, Vec<_>) =
        agreeing.take(code.data()).map(|(index, piece)| (*index, piece.part)).unzip();
    if known.len() < code.data() {
        return None;
    }
    let mut data = vec![vec![0; first.part.len()]; code.data()];
    let (mut wanted, mut found) = (Vec::new(), Vec::new());
    for (index, part) in code.indexes().zip(&mut data) {
        match known.iter().position(|&other| other == index) {
            Some(at) => part.copy_from_slice(parts[at]),
            None => {
                wanted.push(index);
                found.push(&mut part[..]);
            }
        }
    }
    if !wanted.is_empty() {
        code.solver(&known, &wanted).solve(0, &parts, &mut found);
    }
    let mut record = data.concat();
    record.truncate(first.record_length);
    Some(record)
}

/// Empty if the member has no such journal. A member that has gone gives the same error as that,
/// so it must first show that it is still there.
fn read_whole(member: &dyn Member, id: JournalId) -> member::Result<Vec<u8>> {
    let read = || match member.read_all(Name::Journal(id)) {
        Err(member::Error::Missing) => Ok(None),
        bytes => bytes.map(Some),
    };
    match read()? {
        Some(bytes) => Ok(bytes),
        None => member.read_all(Name::Root).and_then(|_| read()).map(Option::unwrap_or_default),
    }
}

impl Pool {
    /// Only the members in `rooted` can vouch that a record is absent: the others were wiped.
    pub(super) fn read_journal(&self, root: &Root, rooted: &BTreeSet<MemberId>) -> Replay {
        let read = |id: MemberId| {
            let seat =
                self.seat(id).filter(|seat| rooted.contains(&id) || seat.state().is_readable())?;
            read_whole(seat.member.as_deref()?, root.id)
                .inspect_err(|error| {
                    if *error != member::Error::Missing {
                        log::warn!("{}: cannot read its journal: {error}", seat.address);
                    }
                })
                .ok()
        };
        let journals = self.settings.each(root.journal.clone(), read);
        let read = root
            .code
            .indexes()
            .zip(&journals)
            .filter_map(|(index, bytes)| Some((index, parse(root, index, bytes.as_ref()?))));
        let members: Vec<_> = read.collect();

        let mut records = Vec::new();
        loop {
            let number = records.len() as u64;
            let pieces: Vec<_> = members
                .iter()
                .filter_map(|(index, pieces)| Some((*index, pieces.get(&number)?)))
                .collect();
            if let Some(record) = decode(root.code, &pieces) {
                records.push(record);
                continue;
            }
            let continued = members
                .iter()
                .any(|(_, pieces)| pieces.last_key_value().is_some_and(|(&last, _)| last > number));
            let denied = members.iter().any(|(index, pieces)| {
                rooted.contains(&root.journal[index.get()]) && !pieces.contains_key(&number)
            });
            let whole = !continued && (denied || root.journal.len() < root.code.data());
            let doubt = (!whole).then(|| {
                self.unavailable("the newest changes are in a journal that cannot be read".into())
            });
            let unread = root.journal.iter().zip(&journals).filter(|(_, bytes)| bytes.is_none());
            return Replay { records, doubt, unread: unread.map(|(&id, _)| id).collect() };
        }
    }
}
