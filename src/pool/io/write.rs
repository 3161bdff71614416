//! Packs and codes a segment and writes its shards.

use std::sync::Arc;

use super::SegmentIo;
use crate::code::{BLOCK, ShardIndex};
use crate::member::queue::{Class, QueuedUpload};
use crate::member::shard::{Coding, Digest, FRAME, Layout, Shard, windows};
use crate::member::{self, SegmentId, SegmentKey};
use crate::pool::compression::{Compressed, Level};
use crate::pool::crypto::BlockCipher;
use crate::pool::error::Result;
use crate::pool::membership::{MemberState, Membership};
use crate::pool::packing::Packing;
use crate::pool::placement::{Chosen, Placement};
use crate::pool::segment::{Segment, SegmentClass, SegmentRecord, ShardSet};

/// The rows that are coded and written at a time.
const BATCH_ROWS: u64 = 64;

/// One shard on its way to a member.
struct Outgoing {
    member: Arc<MemberState>,
    shard: Shard,
    /// `None` once the member has failed. The shard is still coded, for its digest.
    upload: Option<QueuedUpload>,
    frames: Vec<u8>,
    digest: Digest,
}

impl SegmentIo {
    /// Makes `bytes` durable on at least k members. The segment is not yet in the catalog.
    pub fn write_nodes(&self, id: SegmentId, bytes: &[u8]) -> Result<Arc<Segment>> {
        self.write_payload(id, SegmentClass::Metadata, bytes, None)
    }

    /// The same for data, compressed as the volume is set to, or at the `least` level if that is more.
    /// All but `filled` of the bytes are zeros in the place of dead ones.
    pub fn write_data(
        &self,
        id: SegmentId,
        bytes: &[u8],
        least: Option<Level>,
        filled: usize,
    ) -> Result<Arc<Segment>> {
        let (length, filled) = (bytes.len() as u32, filled as u32);
        let how =
            self.roots.compression().max(least).map(|level| Compressed { length, filled, level });
        let payload = how.and_then(|how| how.compress(self.roots.volume(), id, bytes));
        let how = how.filter(|_| payload.is_some());
        self.write_payload(id, SegmentClass::Data, payload.as_deref().unwrap_or(bytes), how)
    }

    /// Another edition of a segment, with the code and the members that a new one would get.
    pub fn recode(&self, segment: &Segment) -> Result<Arc<Segment>> {
        let payload = self.whole_payload(segment)?;
        self.write_payload(segment.id(), segment.class, &payload, segment.packing().compressed)
    }

    pub(super) fn whole_payload(&self, segment: &Segment) -> Result<Vec<u8>> {
        let mut payload = vec![0; segment.packing().payload_length(segment.layout())];
        let ahead = self.read_payload_ahead(segment, 0..payload.len());
        self.read_payload(ahead.as_slice(), segment, 0, &mut payload).map(|()| payload)
    }

    fn write_payload(
        &self,
        id: SegmentId,
        class: SegmentClass,
        bytes: &[u8],
        compressed: Option<Compressed>,
    ) -> Result<Arc<Segment>> {
        let packing = Packing { compressed, encrypted: self.settings.keyring.draw(bytes.len()) };
        let length = packing.blocks().coded(0..bytes.len()).end;
        let choose = || Placement::of(self.membership.snapshot()).choose(class, length, id.0);
        // Each further try follows the failure of a member.
        let mut tries = self.membership.snapshot().all().len();
        loop {
            self.roots.check_writable()?;
            let one_at_a_time = self.placing.lock();
            let chosen = choose();
            let shard_bytes = Layout::new(chosen.code, length).shard_bytes();
            let incoming = self.membership.expect_shards(chosen.holders.clone(), shard_bytes);
            drop(one_at_a_time);
            let segment = self.write_to(&chosen, id, class, packing, bytes)?;
            drop(incoming);
            // No segment goes without a shard that some member could take.
            let away = || choose().holders.iter().filter(|it| it.online().is_none()).count();
            tries -= 1;
            if segment.suspect().is_empty() || tries == 0 || away() >= segment.suspect().len() {
                return Ok(segment);
            }
        }
    }

    fn write_to(
        &self,
        &Chosen { code, ref holders }: &Chosen,
        id: SegmentId,
        class: SegmentClass,
        packing: Packing,
        bytes: &[u8],
    ) -> Result<Arc<Segment>> {
        let volume = self.roots.volume();
        let mut record = SegmentRecord {
            key: SegmentKey { id, edition: self.editions.lock().u64(..) },
            layout: Layout::new(code, packing.blocks().coded(0..bytes.len()).end),
            shards: holders.iter().map(|member| (member.id, Digest::default())).collect(),
            suspect: ShardSet::default(),
            lacking_since: 0,
            packing,
        };
        let draft = self.catalog.hold(Segment::new(volume, class, record.clone())?);
        let cipher = self.cipher(&draft)?;
        let start = |(index, member): (ShardIndex, Arc<MemberState>)| {
            Outgoing::start(&self.membership, draft.coding.shard(index), member)
        };
        let mut shards: Vec<Outgoing> =
            code.indexes().zip(holders.iter().cloned()).map(start).collect();

        for rows in windows(0..record.layout.rows(), BATCH_ROWS) {
            let mut frames: Vec<_> =
                shards.iter_mut().map(|it| (it.shard, &mut it.frames)).collect();
            encode(record.layout, cipher.as_ref(), bytes, rows, &mut frames);
            shards.iter_mut().for_each(|shard| shard.send(&self.membership));
        }
        for shard in &mut shards {
            shard.step(&self.membership, QueuedUpload::begin_commit);
        }

        record.shards = shards.iter().map(|shard| (shard.member.id, shard.digest)).collect();
        for (index, Outgoing { member, upload, .. }) in code.indexes().zip(shards) {
            if upload
                .and_then(|it| self.membership.check_write(&member, it.await_commit()))
                .is_none()
            {
                record.suspect.insert(index);
            }
        }
        let took = code.shards() - record.suspect.len();
        self.settings.dispatcher.traffic.note_written(took as u64 * record.layout.shard_bytes());
        if took < code.data() {
            return Err(self.membership.snapshot().too_few(took, code.data()));
        }
        if !record.suspect.is_empty() {
            self.roots.check_writable()?;
        }
        let segment = Segment::new(volume, class, record)?;
        for index in segment.suspect().iter() {
            segment.set_missing(index, true);
        }
        Ok(self.catalog.hold(segment))
    }
}

impl Outgoing {
    fn start(membership: &Membership, shard: Shard, member: Arc<MemberState>) -> Self {
        let upload =
            member.online().map(|queue| QueuedUpload::new(queue, Class::Bulk, shard.name()));
        let mut this =
            Self { member, shard, upload, frames: Vec::new(), digest: Digest::default() };
        this.step(membership, |upload| upload.send(shard.header()));
        this
    }

    fn send(&mut self, membership: &Membership) {
        self.digest.add(&self.frames);
        if let Some(upload) = &self.upload {
            let frames = std::mem::replace(&mut self.frames, upload.buffer());
            self.step(membership, |upload| upload.send(frames));
        }
    }

    /// The upload ends if the step fails, or the member has meanwhile gone out of service.
    fn step(
        &mut self,
        membership: &Membership,
        step: impl FnOnce(&mut QueuedUpload) -> member::Result<()>,
    ) {
        let is_online = membership.get(self.member.id).is_some_and(|now| now.online().is_some());
        let stepped = self.upload.as_mut().filter(|_| is_online).map(step);
        if stepped.and_then(|result| membership.check_write(&self.member, result)).is_none() {
            self.upload = None;
        }
    }
}

/// The digests that the shards of this payload have.
pub(super) fn digests(coding: Coding, cipher: Option<&BlockCipher>, bytes: &[u8]) -> Vec<Digest> {
    let code = coding.layout.code();
    let (mut digests, mut frames) =
        (vec![Digest::default(); code.shards()], vec![Vec::new(); code.shards()]);
    for rows in windows(0..coding.layout.rows(), BATCH_ROWS) {
        let mut shards: Vec<_> =
            code.indexes().map(|it| coding.shard(it)).zip(&mut frames).collect();
        encode(coding.layout, cipher, bytes, rows, &mut shards);
        digests.iter_mut().zip(&frames).for_each(|(digest, frames)| digest.add(frames));
    }
    digests
}

/// Fills each shard's frames for `rows`. It goes row by row, so that the copy, the cipher, the parity
/// and the checksums all find the blocks in the first-level cache.
fn encode(
    layout: Layout,
    cipher: Option<&BlockCipher>,
    bytes: &[u8],
    rows: std::ops::Range<u64>,
    shards: &mut [(Shard, &mut Vec<u8>)],
) {
    let (code, encoder) = (layout.code(), layout.code().encoder());
    let mut checksums = vec![0; code.shards()];
    shards
        .iter_mut()
        .for_each(|(_, frames)| frames.resize((rows.end - rows.start) as usize * FRAME, 0));
    for (row, at) in rows.zip((0..).step_by(FRAME)) {
        let mut blocks: Vec<&mut [u8]> =
            shards.iter_mut().map(|(_, frames)| &mut frames[at..at + BLOCK]).collect();
        let (data, parity) = blocks.split_at_mut(code.data());
        for (index, block) in code.indexes().zip(data.iter_mut()) {
            let position = layout.position(index, row);
            if let Some(cipher) = cipher.filter(|_| position < layout.length()) {
                cipher.encrypt(position / BLOCK, bytes, block);
                continue;
            }
            let source = bytes.get(position..).unwrap_or_default();
            let (filled, padding) = block.split_at_mut(source.len().min(BLOCK));
            filled.copy_from_slice(&source[..filled.len()]);
            padding.fill(0);
        }
        let data: Vec<_> = data.iter().map(|block| &**block).collect();
        encoder.solve_with_checksums(row, &data, parity, &mut checksums);
        for ((shard, frames), &checksum) in shards.iter_mut().zip(&checksums) {
            shard.stamp_with(checksum, row, &mut frames[at..at + FRAME]);
        }
    }
}
