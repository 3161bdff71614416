//! The served directory as one mount sees it: a member that checks the mount's lease in every
//! call, and its epoch in every change. A newcomer stores its shard through this too.

use std::sync::Arc;

use super::session::{Session, Slot, no_lease};
use crate::member::{
    Access, Address, Epoch, Home, Identity, JournalId, Label, Member, Name, Owner, Page, Probe,
    Result, SegmentId, Upload,
};

#[derive(Clone)]
pub struct Tenant {
    session: Arc<Session>,
    epoch: Epoch,
}

impl Session {
    pub fn at(self: &Arc<Self>, epoch: Epoch) -> Tenant {
        Tenant { session: self.clone(), epoch }
    }
}

impl Member for Tenant {
    fn address(&self) -> &Address {
        &self.session.served.address
    }

    fn probe(&self) -> Result<Probe> {
        self.session.probe().map(|(probe, _)| probe)
    }

    fn format(&self, label: &Label, home: &Home, _: Option<Owner>) -> Result<()> {
        self.session.format(label, home)
    }

    fn attach(&self, identity: Identity, access: Access) -> Result<()> {
        self.session.attach(identity, access, Some(self.epoch))
    }

    fn claim(&self, label: &Label) -> Result<()> {
        self.session.claim(label, self.epoch)
    }

    fn list(&self, from: SegmentId) -> Result<Page> {
        self.session.read(|directory| directory.list(from))
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.session.read(|directory| directory.read(name, offset, buffer))
    }

    fn read_all(&self, name: Name) -> Result<Vec<u8>> {
        self.session.read(|directory| directory.read_all(name))
    }

    fn create(&self, name: Name) -> Result<Box<dyn Upload>> {
        self.session.change(self.epoch, |directory| {
            let slot = self.session.new_slot()?;
            *slot.lock() = Some(directory.create(name)?);
            Ok(Box::new(FencedUpload { tenant: self.clone(), slot }) as _)
        })
    }

    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        self.session.change(self.epoch, |directory| directory.append(journal, offset, piece))
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.session.change(self.epoch, |directory| directory.delete(name))
    }

    fn hold_ballast(&self, bytes: u64) -> Result<()> {
        self.session.change(self.epoch, |directory| directory.hold_ballast(bytes))
    }
}

struct FencedUpload {
    tenant: Tenant,
    slot: Arc<Slot>,
}

impl Upload for FencedUpload {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let Tenant { session, epoch } = &self.tenant;
        session.change(*epoch, |_| self.slot.lock().as_mut().ok_or_else(no_lease)?.write(bytes))
    }

    fn commit(self: Box<Self>) -> Result<()> {
        let Tenant { session, epoch } = &self.tenant;
        session.change(*epoch, |_| self.slot.lock().take().ok_or_else(no_lease)?.commit())
    }
}
