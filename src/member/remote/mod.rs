//! A member that is a shard server: the client's side of the protocol, and what both sides share.
//!
//! An attachment lasts as long as its connection. Only `probe`, `attach` and `format` open a new
//! one, so while a server is away every other call fails at once.

mod dialer;
mod key;
pub mod limits;
mod link;
pub mod socket;
mod upload;
pub mod wire;

use std::pin::pin;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::runtime::block_on;
use super::{
    Access, Address, Epoch, Error, Home, Identity, JournalId, Label, MAX_WHOLE, Member, Name,
    Owner, Page, Probe, Result, SegmentId, Upload,
};
use crate::system::host_name;
pub use dialer::Dialer;
pub use key::Key;
use limits::{CHUNK, CHUNKS_AT_ONCE};
pub use link::Link;
use upload::RemoteUpload;
use wire::{
    AppendRequest, AttachRequest, BallastRequest, ClaimRequest, DeleteRequest, Empty,
    FormatRequest, ListRequest, ReadRequest, pack,
};

/// Names the running kernel, within which device numbers can be compared. A host name alone is
/// too often the same on cloned machines.
pub static MACHINE: LazyLock<String> =
    LazyLock::new(|| match std::fs::read_to_string("/proc/sys/kernel/random/boot_id") {
        Ok(boot) => format!("{} ({boot:.8})", host_name()),
        Err(_) => host_name(),
    });

pub struct Remote {
    address: Address,
    dialer: Arc<Dialer>,
    standing: Mutex<Standing>,
}

/// What this client has asked for, on whichever connection.
#[derive(Clone, Copy, Default)]
struct Standing {
    access: Option<Access>,
    claimed: Option<(Identity, Epoch)>,
}

impl Standing {
    fn epoch(self, identity: Identity) -> Option<Epoch> {
        self.claimed
            .filter(|(claimed, _)| claimed.volume == identity.volume)
            .map(|(_, epoch)| epoch)
    }
}

impl Remote {
    /// Contacts nobody.
    pub fn new(address: &Address, key: Key) -> Result<Self> {
        Ok(Self {
            address: address.clone(),
            dialer: Dialer::new(address, key)?.with_deadlines().into(),
            standing: Mutex::default(),
        })
    }

    /// The name by which the server knows this client and its lease.
    pub fn client(&self) -> u64 {
        self.dialer.client()
    }

    /// Whether the server still answers on the connection that holds the lease.
    pub fn answers(&self) -> bool {
        !matches!(block_on(self.read_chunk(Name::Root, 0, 0, 0)), Err(Error::Unreachable(_)))
    }

    fn reader(&self) -> Result<Arc<Link>> {
        self.standing.lock().access.ok_or(Error::Missing)?;
        self.dialer.current()
    }

    pub fn writer(&self) -> Result<(Arc<Link>, Epoch)> {
        let link = self.reader()?;
        match *self.standing.lock() {
            Standing { access: Some(Access::Write), claimed: Some((_, epoch)) } => {
                Ok((link, epoch))
            }
            Standing { access: Some(Access::Write), .. } => {
                Err(Error::Refused("it has not been claimed".into()))
            }
            _ => Err(Error::Refused("it is open for reading only".into())),
        }
    }

    /// Remembers a claim before it is sent, since it may take effect without an answer.
    fn note_claim(&self, label: &Label) -> Epoch {
        let mut standing = self.standing.lock();
        let epoch = standing.epoch(label.identity).unwrap_or_default().max(label.epoch);
        standing.claimed = Some((label.identity, epoch));
        epoch
    }

    /// At most `length` bytes, which must fit in a chunk. `run` is how much from here on is wanted in all.
    async fn read_chunk(
        &self,
        name: Name,
        offset: u64,
        length: usize,
        run: usize,
    ) -> Result<Bytes> {
        let (name, run) = (name.to_string(), run as u64);
        let request = ReadRequest { name, offset, length: length as u32, evict: false, run };
        let data = self.reader()?.call(async |mut server| server.read(request).await).await?;
        (data.bytes.len() <= length)
            .then_some(data.bytes)
            .ok_or_else(|| wire::malformed("more than was asked for"))
    }
}

impl Member for Remote {
    fn address(&self) -> &Address {
        &self.address
    }

    fn as_server(&self) -> Option<&Remote> {
        Some(self)
    }

    fn probe(&self) -> Result<Probe> {
        let link = block_on(self.dialer.redial())?;
        let was_attached = self.standing.lock().access.is_some();
        let probed = block_on(link.call(async |mut server| server.probe(Empty {}).await))?;
        let mut probe = probed.unpack()?;
        probe.disturbed |= was_attached && !probed.attached;
        if probe.site.host == *MACHINE {
            // It may share a disk with directory members, which know this machine by name.
            probe.site.host = host_name();
        }
        Ok(probe)
    }

    fn format(&self, label: &Label, home: &Home, _: Option<Owner>) -> Result<()> {
        let link = block_on(self.dialer.dial())?;
        let request = FormatRequest::new(label, home);
        block_on(link.call(async |mut server| server.format(request).await))?;
        *self.standing.lock() =
            Standing { access: Some(Access::Write), claimed: Some((label.identity, label.epoch)) };
        Ok(())
    }

    fn attach(&self, identity: Identity, access: Access) -> Result<()> {
        let link = block_on(self.dialer.dial())?;
        let write = access == Access::Write;
        let epoch = self.standing.lock().epoch(identity).filter(|_| write).map(|epoch| epoch.0);
        let request = AttachRequest { identity: pack(&identity), write, epoch };
        block_on(link.call(async |mut server| server.attach(request).await))?;
        let mut standing = self.standing.lock();
        // A reader has no epoch. If it writes again, that is under a new one.
        *standing = Standing { access: Some(access), claimed: standing.claimed.filter(|_| write) };
        Ok(())
    }

    fn abandon(&self) {
        self.dialer.current().iter().for_each(|link| link.close());
    }

    fn claim(&self, label: &Label) -> Result<()> {
        let link = self.reader()?;
        let (Epoch(epoch), subfolders) = (self.note_claim(label), label.subfolders);
        let request = ClaimRequest { label: pack(label), epoch, subfolders };
        block_on(link.call(async |mut server| server.claim(request).await)).map(drop)
    }

    fn list(&self, from: SegmentId) -> Result<Page> {
        let (link, request) = (self.reader()?, ListRequest { from: Some(from.0) });
        let mut parts = block_on(link.call(async |mut server| server.list(request).await))?;
        let mut page = Page::default();
        while let Some(part) = block_on(link.paced(parts.message()))? {
            super::progress::note();
            page.next = part.next.map(SegmentId);
            for name in part.names {
                let name = wire::name(&name)?;
                page.names.extend(name.segment().is_none_or(|id| id >= from).then_some(name));
            }
        }
        if page.next.is_some_and(|next| next <= from) {
            return Err(wire::malformed("a listing that does not advance"));
        }
        Ok(page)
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        // The first chunk has the server read the whole run, so the others do not make its disk seek.
        let total = buffer.len();
        let chunk = |at: usize, run: usize| {
            self.read_chunk(name, offset.saturating_add(at as u64), CHUNK.min(total - at), run)
        };
        let rest = stream::iter((CHUNK..total).step_by(CHUNK)).map(|at| chunk(at, 0));
        let mut chunks = pin!(stream::once(chunk(0, total)).chain(rest.buffered(CHUNKS_AT_ONCE)));
        let mut filled = 0;
        while let Some(chunk) = block_on(chunks.try_next())? {
            buffer[filled..][..chunk.len()].copy_from_slice(&chunk);
            filled += chunk.len();
            if chunk.len() < CHUNK || filled == total {
                break;
            }
            super::progress::note();
        }
        Ok(filled)
    }

    fn read_all(&self, name: Name) -> Result<Vec<u8>> {
        let mut whole = Vec::new();
        while whole.len() <= MAX_WHOLE {
            let chunk = block_on(self.read_chunk(name, whole.len() as u64, CHUNK, 0))?;
            whole.extend_from_slice(&chunk);
            if chunk.len() < CHUNK && whole.len() <= MAX_WHOLE {
                return Ok(whole);
            }
        }
        Err(Error::Damaged(format!("{name} is too long")))
    }

    fn create(&self, name: Name) -> Result<Box<dyn Upload>> {
        let (link, epoch) = self.writer()?;
        Ok(Box::new(RemoteUpload::start(link, epoch, name)))
    }

    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        let (link, Epoch(epoch)) = self.writer()?;
        for at in (0..piece.len().max(1)).step_by(CHUNK) {
            let bytes = Bytes::copy_from_slice(&piece[at..piece.len().min(at + CHUNK)]);
            let (name, offset) =
                (Name::Journal(journal).to_string(), offset.saturating_add(at as u64));
            block_on(link.call(async |mut server| {
                server.append(AppendRequest { epoch, name, offset, bytes }).await
            }))?;
        }
        Ok(())
    }

    fn delete(&self, name: Name) -> Result<()> {
        let (link, Epoch(epoch)) = self.writer()?;
        let request = DeleteRequest { epoch, name: name.to_string() };
        block_on(link.call(async |mut server| server.delete(request).await)).map(drop)
    }

    fn evict(&self, name: Name) -> Result<()> {
        let request = ReadRequest { name: name.to_string(), evict: true, ..ReadRequest::default() };
        block_on(self.reader()?.call(async |mut server| server.read(request).await)).map(drop)
    }

    fn hold_ballast(&self, bytes: u64) -> Result<()> {
        let (link, Epoch(epoch)) = self.writer()?;
        let request = BallastRequest { epoch, bytes };
        block_on(link.call(async |mut server| server.hold_ballast(request).await)).map(drop)
    }
}

impl Drop for Remote {
    /// Closing the connection frees the member too, but the next mount could get there first.
    fn drop(&mut self) {
        if let Ok(link) = self.reader()
            && let Err(error) =
                block_on(link.call(async |mut server| server.detach(Empty {}).await))
        {
            log::debug!("{}: the lease is left to lapse: {error}", self.address);
        }
    }
}
