//! Fuzz targets for what members keep and servers answer, and a member in memory for the layers above.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use super::bucket::head::{Head, Lease, Writer};
use super::bucket::journal::{parse_piece, piece_key};
use super::envelope::{self, FORMAT_VERSION, Magic, encode};
use super::remote::{Key, wire};
use super::shard::{Coding, FRAME, HEADER, Layout};
use super::{
    Access, Address, Contents, Epoch, Error, Home, Identity, JournalId, Label, Member, MemberId,
    Name, Owner, Page, Probe, Result, SegmentId, SegmentKey, Site, Space, Upload, VolumeId,
};
use crate::code::{BLOCK, Code, ShardIndex, checksum};
use crate::system::fuzz::{Scratch, Target};

pub const IDENTITY: Identity = Identity { volume: VolumeId([7; 16]), member: MemberId(1) };

pub const TARGETS: &[Target] = &[
    Target {
        name: "envelope",
        seeds: || vec![label().encode()],
        run: |input| {
            let mut bytes = input.to_vec();
            reseal(&mut bytes);
            let unwrap = |bytes| envelope::unwrap::<Label>(b"MENDLABL", bytes).ok().map(drop);
            unwrap(input).or(unwrap(&bytes))
        },
    },
    Target {
        name: "label",
        seeds: || vec![encode(&label())],
        run: |body| {
            let label = Label::decode(&seal(b"MENDLABL", body), IDENTITY).ok()??;
            assert_eq!(Label::decode(&label.encode(), IDENTITY), Ok(Some(label)));
            Some(())
        },
    },
    Target {
        name: "shard-header",
        seeds: || vec![encode(&(coding(4, 2, 300), ShardIndex(5)))],
        run: shard_header,
    },
    Target {
        name: "names",
        seeds: || {
            let journal = JournalId::default();
            let names =
                [Name::Root, Name::Journal(journal), coding(1, 1, 1).shard(ShardIndex(1)).name()];
            let others = [IDENTITY.folder(), piece_key(journal, 4096)];
            names.iter().map(Name::to_string).chain(others).map(Vec::from).collect()
        },
        run: |input| {
            let text = str::from_utf8(input).ok()?;
            let again = (Name::parse(text).map(|name| name.to_string()))
                .or(Identity::from_folder(text).map(Identity::folder))
                .or(parse_piece(text).map(|(journal, offset)| piece_key(journal, offset)))?;
            assert_eq!(again, text);
            Some(())
        },
    },
    Target {
        name: "bucket-head",
        seeds: || {
            let writer = Some(Writer { session: 1, process: None });
            let (root, lease) = (Some(vec![1; 9]), Lease::Standing);
            let head = Head { label: label(), writer, root, salt: 2, lease };
            vec![encode(&head), encode(&(&head, lease))]
        },
        run: |body| {
            let head = Head::decode(&seal(b"MENDHEAD", body), IDENTITY).ok()??.encode();
            assert_eq!(Head::decode(&head, IDENTITY).unwrap().unwrap().encode(), head);
            Some(())
        },
    },
    Target {
        name: "key-file",
        seeds: || vec![key_file()],
        run: |input| load_key(input).ok().map(drop),
    },
    Target { name: "server-answers", seeds: answers, run: answer },
];

fn shard_header(body: &[u8]) -> Option<()> {
    let coding = Coding::from_header(&seal(b"MENDSHRD", body))?;
    assert_eq!(Coding::from_header(&coding.shard(ShardIndex(0)).header()), Some(coding));
    let (layout, length) = (coding.layout, coding.layout.length());
    for position in [0, length / 3, length - 1] {
        let (index, row) = layout.locate(position);
        assert_eq!(layout.position(index, row), position - position % BLOCK);
        let (shards, rows) = layout.cover(&(position..layout.stripe_end(position)));
        assert!(shards.contains(&index.0) && rows.contains(&row) && rows.end <= layout.rows());
    }
    Some(())
}

fn answers() -> Vec<Vec<u8>> {
    let member = Memory::new(0);
    member.claim(&label()).unwrap();
    let names = wire::Names { names: vec![Name::Root.to_string()], next: Some(1) };
    let errors = [Error::Busy("another".into()), Error::Overdue(super::queue::DEADLINE)];
    let mut seeds = vec![
        [vec![0], wire::Probed::new(member.probe().unwrap(), true).encode_to_vec()].concat(),
        [vec![1], names.encode_to_vec()].concat(),
        [vec![2], wire::Beat { received: 9, disk_busy: true }.encode_to_vec()].concat(),
        [vec![3], wire::Data { bytes: "bytes".into() }.encode_to_vec()].concat(),
    ];
    seeds.extend(errors.map(|error| encode(&(4u8, error))));
    seeds
}

/// The first byte says which answer it is, or else with which code the call has failed.
fn answer(input: &[u8]) -> Option<()> {
    match input.split_first()? {
        (0, bytes) => wire::Probed::decode(bytes).ok()?.unpack().ok().map(drop),
        (1, bytes) => {
            let names = wire::Names::decode(bytes).ok()?.names;
            names.iter().try_for_each(|name| wire::name(name).ok().map(drop))
        }
        (2, bytes) => wire::Beat::decode(bytes).ok().map(drop),
        (3, bytes) => wire::Data::decode(bytes).ok().map(drop),
        (&code, details) => {
            let status = Status::with_details(i32::from(code).into(), "", details.to_vec().into());
            let error = Error::from(status);
            assert_eq!(Error::from(Status::from(error.clone())), error);
            Some(())
        }
    }
}

pub fn key_file() -> Vec<u8> {
    let scratch = Scratch::new();
    Key::generate(&scratch.0.join("key")).unwrap();
    std::fs::read(scratch.0.join("key")).unwrap()
}

pub fn load_key(bytes: &[u8]) -> Result<Key> {
    let scratch = Scratch::new();
    std::fs::write(scratch.0.join("key"), bytes).unwrap();
    Key::load(&scratch.0.join("key"))
}

pub fn label() -> Label {
    Label { identity: IDENTITY, epoch: Epoch(1), holder: "a mount".into(), subfolders: false }
}

pub fn coding(k: usize, m: usize, rows: usize) -> Coding {
    let layout = Layout::new(Code::new(k, m).unwrap(), rows * k * BLOCK);
    Coding { volume: IDENTITY.volume, key: SegmentKey { id: SegmentId(1), edition: 2 }, layout }
}

/// An envelope around any bytes.
pub fn seal(magic: &Magic, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u32).to_le_bytes();
    let mut bytes = [magic, &FORMAT_VERSION.to_le_bytes()[..], &length, body, &[0; 4]].concat();
    reseal(&mut bytes);
    bytes
}

/// Puts the checksum of an envelope right, wherever its length says that it ends.
pub fn reseal(bytes: &mut [u8]) {
    let Some(&[.., a, b, c, d]) = bytes.first_chunk::<{ envelope::HEAD }>() else { return };
    let end = envelope::HEAD + u32::from_le_bytes([a, b, c, d]) as usize;
    if let Some((covered, rest)) = bytes.split_at_mut_checked(end)
        && let Some(sum) = rest.first_chunk_mut()
    {
        *sum = checksum(covered).to_le_bytes();
    }
}

/// Puts the checksums of a shard right.
pub fn restamp(bytes: &mut [u8], coding: Coding, index: ShardIndex) {
    let ((header, frames), shard) = (bytes.split_at_mut(HEADER), coding.shard(index));
    reseal(header);
    (0..).zip(frames.chunks_exact_mut(FRAME)).for_each(|(row, frame)| shard.stamp(row, frame));
}

/// A shard of a segment of zeros, whose parity is zeros too.
pub fn zeros(coding: Coding, index: ShardIndex) -> Vec<u8> {
    let mut bytes = vec![0; coding.layout.shard_bytes() as usize];
    bytes[..HEADER].copy_from_slice(&coding.shard(index).header());
    restamp(&mut bytes, coding, index);
    bytes
}

#[derive(Clone)]
pub struct Memory {
    number: u64,
    address: Address,
    label: Arc<Mutex<Option<Label>>>,
    pub objects: Arc<Mutex<BTreeMap<Name, Vec<u8>>>>,
}

impl Memory {
    pub fn new(number: u64) -> Self {
        let address = Address::Directory(format!("/memory/{number}").into());
        Self { number, address, label: Arc::default(), objects: Arc::default() }
    }

    /// Unlike a clone, it shares nothing.
    pub fn copy(&self) -> Self {
        let (label, objects) = (self.label.lock().clone(), self.objects.lock().clone());
        Self { label: Arc::new(label.into()), objects: Arc::new(objects.into()), ..self.clone() }
    }
}

impl Member for Memory {
    fn address(&self) -> &Address {
        &self.address
    }

    fn probe(&self) -> Result<Probe> {
        let contents = match self.label.lock().clone() {
            Some(label) => Contents::Member { identity: label.identity, label: Some(label) },
            None => Contents::Vacant,
        };
        let site = Site { device: self.number, drive: self.number, ..Site::default() };
        let space = Some(Space { total: 1 << 30, free: 1 << 30, ballast: None });
        Ok(Probe { contents, site, space, owner: None, disturbed: false })
    }

    fn format(&self, label: &Label, _: &Home, _: Option<Owner>) -> Result<()> {
        self.claim(label)
    }

    fn attach(&self, _: Identity, _: Access) -> Result<()> {
        Ok(())
    }

    fn claim(&self, label: &Label) -> Result<()> {
        *self.label.lock() = Some(label.clone());
        Ok(())
    }

    fn list(&self, from: SegmentId) -> Result<Page> {
        let mut names: Vec<_> = self.objects.lock().keys().copied().collect();
        names.retain(|name| name.segment().is_none_or(|id| id >= from));
        Ok(Page { names, next: None })
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let objects = self.objects.lock();
        let object = objects.get(&name).ok_or(Error::Missing)?;
        Ok(object.get(offset as usize..).unwrap_or_default().read(buffer)?)
    }

    fn read_all(&self, name: Name) -> Result<Vec<u8>> {
        self.objects.lock().get(&name).cloned().ok_or(Error::Missing)
    }

    fn create(&self, name: Name) -> Result<Box<dyn Upload>> {
        Ok(Box::new(Draft(self.clone(), name, Vec::new())))
    }

    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        let mut objects = self.objects.lock();
        let journal = objects.entry(Name::Journal(journal)).or_default();
        journal.truncate(offset as usize);
        journal.extend_from_slice(piece);
        Ok(())
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.objects.lock().remove(&name);
        Ok(())
    }
}

struct Draft(Memory, Name, Vec<u8>);

impl Upload for Draft {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.2.extend_from_slice(bytes);
        Ok(())
    }

    fn commit(self: Box<Self>) -> Result<()> {
        let Self(member, name, bytes) = *self;
        member.objects.lock().insert(name, bytes);
        Ok(())
    }
}
