//! Reads a root's journal back from the members, and judges whether that is all of it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::crypto::{Keyring, Purpose};
use super::error::Error;
use super::journal::{HEAD, Head, MAGIC, part_length};
use super::membership::Members;
use super::record::Root;
use super::settings::Settings;
use crate::code::{Code, ShardIndex, checksum};
use crate::member::queue::Class;
use crate::member::{self, JournalId, Member, MemberId, Name, SECTOR, envelope};

pub struct Replay {
    pub records: Vec<Vec<u8>>,
    /// Some record was written after the root, which must then have been acknowledged.
    pub proves_root: bool,
    /// Why acknowledged records may lie beyond these.
    pub doubt: Option<Error>,
    /// The members whose pieces could not be read.
    pub unread: BTreeSet<MemberId>,
}

/// One member's part of a record, and the length of the whole.
pub(super) struct Piece<'a> {
    record_length: usize,
    part: Cow<'a, [u8]>,
    carried: bool,
}

/// Only the members in `rooted` can vouch that a record is absent: the others were wiped.
pub fn read(
    settings: &Settings,
    members: &Members,
    root: &Root,
    rooted: &BTreeSet<MemberId>,
) -> Replay {
    let read = |id: MemberId| {
        let member =
            members.get(id).filter(|it| rooted.contains(&id) || it.state().is_readable())?;
        read_whole(&member.io(Class::Journal)?, root.id)
            .inspect_err(|error| {
                if *error != member::Error::Missing {
                    log::warn!("{}: cannot read its journal: {error}", member.address);
                }
            })
            .ok()
    };
    let journals = settings.each(root.journal.clone(), read);
    let held = root.code.indexes().zip(&journals);
    let held: Vec<_> = held
        .filter_map(|(index, bytes)| {
            Some((index, parse(root, &settings.keyring, index, bytes.as_ref()?)))
        })
        .collect();

    let (mut records, mut proves_root) = (Vec::new(), false);
    loop {
        let number = records.len() as u64;
        let pieces: Vec<_> = held
            .iter()
            .filter_map(|(index, pieces)| Some((*index, pieces.get(&number)?)))
            .collect();
        if let Some(record) = decode(root.code, &pieces) {
            proves_root |= pieces.iter().all(|(_, piece)| !piece.carried);
            records.push(record);
            continue;
        }
        let continued = held
            .iter()
            .any(|(_, pieces)| pieces.last_key_value().is_some_and(|(&last, _)| last > number));
        let denied = held.iter().any(|(index, pieces)| {
            rooted.contains(&root.journal[index.get()]) && !pieces.contains_key(&number)
        });
        // A record that was carried over is older than its root, and so was on every member.
        let carried = pieces.iter().any(|(_, piece)| piece.carried);
        let whole = !continued && !carried && (denied || root.journal.len() < root.code.data());
        let doubt = (!whole).then(|| {
            members.unavailable("the newest changes are in a journal that cannot be read".into())
        });
        let unread = root.journal.iter().zip(&journals).filter(|(_, bytes)| bytes.is_none());
        return Replay { records, proves_root, doubt, unread: unread.map(|(&id, _)| id).collect() };
    }
}

/// The sound pieces in one member's journal, by record number. Damage costs only the pieces that it touches.
pub(super) fn parse<'a>(
    root: &Root,
    keyring: &Keyring,
    index: ShardIndex,
    mut bytes: &'a [u8],
) -> BTreeMap<u64, Piece<'a>> {
    let mut pieces = BTreeMap::new();
    while !bytes.is_empty() {
        let mut skip = SECTOR;
        let start = &bytes[..HEAD.min(bytes.len())];
        if let Ok((head, _)) = envelope::unwrap::<Head>(MAGIC, start)
            && (head.volume, head.journal, head.index) == (root.volume, root.id, index)
        {
            let record_length = head.record_length as usize;
            let end = HEAD + part_length(root.code, record_length, keyring);
            if let Some(part) =
                bytes.get(HEAD..end).filter(|part| checksum(part) == head.part_checksum)
            {
                let flag = envelope::unwrap::<(Head, bool)>(MAGIC, start);
                let carried = flag.is_ok_and(|((_, carried), _)| carried);
                let part = keyring.key().map_or(Some(part.into()), |key| {
                    key.decrypt(Purpose::Journal, &head.context(carried), part).map(Cow::from)
                });
                pieces
                    .extend(part.map(|part| (head.record, Piece { record_length, part, carried })));
            }
            skip = end.next_multiple_of(SECTOR);
        }
        bytes = bytes.get(skip..).unwrap_or_default();
    }
    pieces
}

pub(super) fn decode(code: Code, pieces: &[(ShardIndex, &Piece)]) -> Option<Vec<u8>> {
    let (_, first) = pieces.first()?;
    let agreeing = pieces.iter().filter(|(_, piece)| piece.record_length == first.record_length);
    let (known, parts): (Vec<_>, Vec<_>) =
        agreeing.take(code.data()).map(|(index, piece)| (*index, &*piece.part)).unzip();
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
