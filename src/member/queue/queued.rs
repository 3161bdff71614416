//! A member whose every call goes through its queue, and waits for the answer or the deadline.

use std::sync::OnceLock;

use super::{Class, Purpose, Queue, QueuedUpload, Run};
use crate::member::remote::Remote;
use crate::member::{
    Access, Address, Home, Identity, JournalId, Label, Member, Name, Owner, Page, Probe, Result,
    SegmentId, Upload,
};

pub struct Queued {
    queue: Queue,
    class: Class,
    /// The first object that it was told will be read, and its run if there was memory for one.
    run: OnceLock<(Name, Option<Run>)>,
}

impl Queued {
    pub(super) fn new(queue: Queue, class: Class) -> Self {
        Self { queue, class, run: OnceLock::new() }
    }

    fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Member) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.queue.submit(self.class, call).wait()
    }
}

impl Member for Queued {
    fn address(&self) -> &Address {
        self.queue.member().address()
    }

    fn probe(&self) -> Result<Probe> {
        self.call(|member| member.probe())
    }

    fn format(&self, label: &Label, home: &Home, owner: Option<Owner>) -> Result<()> {
        let (label, home) = (label.clone(), home.clone());
        self.call(move |member| member.format(&label, &home, owner))
    }

    fn attach(&self, identity: Identity, access: Access) -> Result<()> {
        self.call(move |member| member.attach(identity, access))
    }

    /// A member with a stuck call keeps its lock, so that no other mount meets that call.
    fn detach(&self) {
        let detached = self.call(|member| {
            member.detach();
            Ok(())
        });
        if let Err(error) = detached {
            log::debug!("{} stays locked: it {error}", self.address());
        }
    }

    fn set_needed(&self, needed: bool) {
        self.queue.member().set_needed(needed);
    }

    fn claim(&self, label: &Label) -> Result<()> {
        let label = label.clone();
        self.call(move |member| member.claim(&label))
    }

    fn list(&self, from: SegmentId) -> Result<Page> {
        self.call(move |member| member.list(from))
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let range = offset..offset.saturating_add(buffer.len() as u64);
        if let Some((_, Some(run))) = self.run.get().filter(|run| run.0 == name)
            && run.covers(&range)
        {
            run.wait(range.end)?;
            if run.read_held(offset, buffer) {
                return Ok(buffer.len());
            }
        }
        if self.queue.read_cached(name, offset, buffer) {
            return Ok(buffer.len());
        }
        // A call that is given up goes on, so it cannot have the caller's buffer.
        let mut bytes = vec![0; buffer.len()];
        let (filled, bytes) =
            self.call(move |member| Ok((member.read(name, offset, &mut bytes)?, bytes)))?;
        buffer[..filled].copy_from_slice(&bytes[..filled]);
        Ok(filled)
    }

    fn will_read(&self, name: Name, length: u64) {
        self.run.get_or_init(|| (name, Run::start(&self.queue, name, 0..length, Purpose::Job)));
    }

    fn read_all(&self, name: Name) -> Result<Vec<u8>> {
        self.call(move |member| member.read_all(name))
    }

    fn create(&self, name: Name) -> Result<Box<dyn Upload>> {
        Ok(Box::new(QueuedUpload::new(&self.queue, self.class, name)))
    }

    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        let piece = piece.to_vec();
        self.call(move |member| member.append(journal, offset, &piece))
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.call(move |member| member.delete(name))
    }

    fn evict(&self, name: Name) -> Result<()> {
        self.call(move |member| member.evict(name))
    }

    fn hold_ballast(&self, bytes: u64) -> Result<()> {
        self.call(move |member| member.hold_ballast(bytes))
    }

    fn as_server(&self) -> Option<&Remote> {
        self.queue.member().as_server()
    }

    fn put(&self, name: Name, bytes: &[u8]) -> Result<()> {
        let bytes = bytes.to_vec();
        self.call(move |member| member.put(name, &bytes))
    }
}
