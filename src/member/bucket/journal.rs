//! An object cannot grow, so each piece of a journal is an object, named by its offset.

use super::store::{Entry, Store};
use crate::member::{Error, JournalId, MAX_WHOLE, Name, Result};

pub fn piece_key(journal: JournalId, offset: u64) -> String {
    format!("{}.{offset:08x}", Name::Journal(journal))
}

/// The inverse of [`piece_key`].
pub fn parse_piece(key: &str) -> Option<(JournalId, u64)> {
    let (name, offset) = key.rsplit_once('.')?;
    let Name::Journal(journal) = Name::parse(name)? else { return None };
    Some((journal, u64::from_str_radix(offset, 16).ok()?))
        .filter(|&(_, offset)| piece_key(journal, offset) == key)
}

/// The pieces that the store has, each with its offset.
pub fn pieces(folder: &Store, journal: JournalId) -> Result<Vec<(u64, Entry)>> {
    let entries = folder.list(&format!("{}.", Name::Journal(journal)))?;
    Ok(entries.into_iter().filter_map(|entry| Some((parse_piece(&entry.key)?.1, entry))).collect())
}

pub fn read_all(folder: &Store, journal: JournalId) -> Result<Vec<u8>> {
    let (offsets, entries): (Vec<_>, Vec<_>) = pieces(folder, journal)?.into_iter().unzip();
    let ends =
        offsets.iter().zip(&entries).map(|(offset, entry)| offset.saturating_add(entry.size));
    let end = ends.max().ok_or(Error::Missing)?;
    let total = entries.iter().fold(0u64, |total, entry| total.saturating_add(entry.size));
    if end.max(total) > MAX_WHOLE as u64 {
        return Err(Error::Damaged(format!("{} is too long", Name::Journal(journal))));
    }
    let mut whole = vec![0; end as usize];
    for (offset, piece) in offsets.into_iter().zip(folder.get_each(&entries)?) {
        let piece = piece.unwrap_or_default();
        whole[offset as usize..][..piece.len()].copy_from_slice(&piece);
    }
    Ok(whole)
}
