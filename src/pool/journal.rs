//! The journal: records that continue from a root, each coded into one piece for each member.
//!
//! A record counts only once *every* member that the root names has taken its piece. So one member
//! that lacks a piece proves that the record was never acknowledged, and it can be dropped.
//!
//! Each piece is encrypted by itself, so a forged one is dropped like one that is torn.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::crypto::{Keyring, OVERHEAD, Purpose};
use super::membership::Membership;
use super::placement::Placement;
use crate::code::{Code, ShardIndex, checksum};
use crate::member::queue::Class;
use crate::member::{self, JournalId, MemberId, Name, SECTOR, VolumeId, envelope};

pub const MAGIC: &envelope::Magic = b"MENDJRNL";

/// The room for a piece's head, so that all pieces of a record have one size.
pub const HEAD: usize = 96;

/// A longer journal would slow down the mount after a crash.
const LONGEST: u64 = 16 << 20;

pub struct Journal {
    volume: VolumeId,
    id: JournalId,
    code: Code,
    membership: Arc<Membership>,
    keyring: Arc<Keyring>,
    /// By shard index.
    holders: Vec<MemberId>,
    /// False once a member has missed something. Only a new root can carry on from there.
    open: bool,
    records: u64,
    /// Bytes on each member.
    length: u64,
    longest: u64,
}

/// A flag follows it, which the first release does not write: whether the record was written
/// before its root.
#[derive(Serialize, Deserialize)]
pub struct Head {
    pub volume: VolumeId,
    pub journal: JournalId,
    pub record: u64,
    pub index: ShardIndex,
    pub record_length: u32,
    pub part_checksum: u32,
}

impl Head {
    /// What an encrypted part is bound to.
    pub fn context(&self, carried: bool) -> Vec<u8> {
        envelope::encode(&(self.journal, self.record, self.index, self.record_length, carried))
    }
}

/// The length of each member's part of a record.
pub fn part_length(code: Code, record: usize, keyring: &Keyring) -> usize {
    record.div_ceil(code.data()) + keyring.key().map_or(0, |_| OVERHEAD)
}

impl Journal {
    /// It is on the members that are online now.
    pub(super) fn new(
        volume: VolumeId,
        id: JournalId,
        membership: Arc<Membership>,
        keyring: Arc<Keyring>,
    ) -> Self {
        let members = membership.snapshot();
        let (code, placement) = (members.code(), Placement::of(members));
        let online = placement
            .place_usual(id.checkpoint)
            .holders
            .into_iter()
            .filter(|it| it.online().is_some());
        let holders: Vec<_> = online.map(|member| member.id).collect();
        let longest = LONGEST.min(placement.working_bytes().div_ceil(code.data()) as u64);
        let open = holders.len() >= code.data();
        Self {
            volume,
            id,
            code,
            membership,
            keyring,
            holders,
            open,
            records: 0,
            length: 0,
            longest,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn is_open(&self) -> bool {
        self.open
    }

    /// Makes `record` durable. False if it has not, and a checkpoint must do so instead.
    #[must_use]
    pub fn append(&mut self, record: &[u8]) -> bool {
        self.write(record, false)
    }

    /// Stops using the journal, because a newer root may come to exist.
    pub fn close(&mut self) {
        self.open = false;
    }

    /// Gives the journal up for deletion, once a newer root is durable.
    pub fn retire(self, catalog: &Catalog) {
        if !self.is_empty() {
            self.holders.iter().for_each(|&id| catalog.note_stray(id, Name::Journal(self.id)));
        }
    }

    pub(super) fn id(&self) -> JournalId {
        self.id
    }

    pub(super) fn code(&self) -> Code {
        self.code
    }

    pub(super) fn holders(&self) -> &[MemberId] {
        &self.holders
    }

    pub(super) fn records(&self) -> usize {
        self.records as usize
    }

    /// The first record, which takes changes over from the last journal before the root exists.
    #[must_use]
    pub(super) fn carry(&mut self, record: &[u8]) -> bool {
        assert!(self.is_empty(), "changes are carried into a journal that is in use");
        self.write(record, true)
    }

    fn write(&mut self, record: &[u8], carried: bool) -> bool {
        let size =
            (HEAD + part_length(self.code, record.len(), &self.keyring)).next_multiple_of(SECTOR);
        self.open &= self.length + size as u64 <= self.longest;
        if !self.open {
            return false;
        }
        let (id, offset, members) = (self.id, self.length, self.membership.snapshot());
        let append = |(&holder, piece): (&MemberId, Vec<u8>)| {
            let member = members.get(holder)?;
            let queue = member.online()?;
            queue.traffic().note_written(size as u64);
            Some((member, queue.submit(Class::Journal, move |io| io.append(id, offset, &piece))))
        };
        let pieces = self.encode(record, carried, size);
        for call in self.holders.iter().zip(pieces).map(append).collect::<Vec<_>>() {
            self.open &= call.is_some_and(|(member, ticket)| match ticket.wait() {
                // It stays in service, since the checkpoint that follows may use its ballast.
                Err(member::Error::Full) => {
                    self.membership.doubt(member);
                    false
                }
                result => self.membership.check_write(member, result).is_some(),
            });
        }
        self.records += 1;
        self.length += size as u64;
        self.open
    }

    fn encode(&self, record: &[u8], carried: bool, size: usize) -> Vec<Vec<u8>> {
        let part = record.len().div_ceil(self.code.data());
        let stored = part_length(self.code, record.len(), &self.keyring);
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
            let mut head = Head {
                volume: self.volume,
                journal: self.id,
                record: self.records,
                index,
                record_length: record.len() as u32,
                part_checksum: 0,
            };
            let text = &piece[HEAD..][..part];
            if let Some(message) =
                self.keyring.encrypt(Purpose::Journal, &head.context(carried), text)
            {
                piece[HEAD..][..stored].copy_from_slice(&message);
            }
            head.part_checksum = checksum(&piece[HEAD..][..stored]);
            let head = envelope::wrap(MAGIC, &(head, carried));
            piece[..head.len()].copy_from_slice(&head);
        }
        pieces
    }
}
