//! Who may do what to the served directory: leases and epochs.
//!
//! Each connection is a session with a [`Directory`] of its own, so the directory's lock is the
//! lease: it keeps out other sessions and local mounts alike, and goes when the session does.
//!
//! Every change holds the fence for reading, from the check of its epoch to its last sync.
//! Whatever hands over the member holds it for writing. So once a claim has returned, no change of
//! an older epoch is under way, and none can start. The fence is read from the label at each
//! attach, and nothing is changed without one, so a restart forgets nothing.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};
use tokio::sync::SetOnce;

use super::disk::DiskWork;
use super::runs::Runs;
use crate::member::queue::DEADLINE;
use crate::member::remote::MACHINE;
use crate::member::remote::limits::UPLOADS;
use crate::member::{
    Access, Address, Contents, Directory, Epoch, Error, Home, Identity, Label, Member, Probe,
    Result, Upload, runtime,
};

pub struct Served {
    path: PathBuf,
    pub address: Address,
    pub disk: DiskWork,
    pub runs: Runs,
    /// The newest label seen. It outlasts a wipe of the directory.
    fence: RwLock<Option<Label>>,
    /// The sessions that hold a lease.
    tenants: Mutex<Vec<Arc<Session>>>,
}

pub struct Session {
    pub served: Arc<Served>,
    client: OnceLock<u64>,
    directory: RwLock<Directory>,
    attached: AtomicBool,
    uploads: Mutex<Vec<Weak<Slot>>>,
    closed: SetOnce<()>,
}

/// Holds an upload where the end of the lease can take it away.
pub type Slot = Mutex<Option<Box<dyn Upload>>>;

impl Served {
    pub fn new(path: PathBuf) -> Self {
        Self {
            address: Address::Directory(path.clone().into()),
            path,
            disk: DiskWork::new(),
            runs: Runs::default(),
            fence: RwLock::new(None),
            tenants: Mutex::default(),
        }
    }

    pub fn tenant(&self, client: u64) -> Result<Arc<Session>> {
        self.tenants
            .lock()
            .iter()
            .find(|tenant| tenant.client.get() == Some(&client))
            .cloned()
            .ok_or_else(no_lease)
    }

    pub fn close_all(&self) {
        let _fence = self.fence.write();
        self.evict(|_| true);
    }

    fn evict(&self, unwanted: impl Fn(&Session) -> bool) {
        let tenants = self.tenants.lock().clone();
        for tenant in tenants.iter().filter(|tenant| unwanted(tenant)) {
            tenant.closed.set(()).ok();
            tenant.release();
        }
    }
}

impl Session {
    pub fn new(served: Arc<Served>) -> Arc<Self> {
        let directory = RwLock::new(Directory::new(&served.path));
        let (client, attached, uploads, closed) = Default::default();
        Arc::new(Self { served, client, directory, attached, uploads, closed })
    }

    pub fn greet(&self, client: u64) -> Result<()> {
        self.client.set(client).map_err(|_| Error::Refused("a connection has one pulse".into()))
    }

    pub fn greeted(&self) -> Result<()> {
        self.client
            .get()
            .map(drop)
            .ok_or_else(|| Error::Refused("a connection starts with its pulse".into()))
    }

    /// Returns the probe, and whether this session holds a lease.
    pub fn probe(&self) -> Result<(Probe, bool)> {
        let probe = self.served.disk.timed(DEADLINE, || self.directory.read().probe());
        // The lease ends with the disk, so that nothing keeps that from being unmounted.
        let mut probe = probe.inspect_err(|_| self.detach())?;
        probe.site.host = MACHINE.clone();
        Ok((probe, self.attached.load(SeqCst)))
    }

    pub fn format(self: &Arc<Self>, label: &Label, home: &Home) -> Result<()> {
        self.take_over(label.identity, Some(label.epoch), |directory| {
            directory.format(label, home, None)
        })
    }

    pub fn attach(
        self: &Arc<Self>,
        identity: Identity,
        access: Access,
        epoch: Option<Epoch>,
    ) -> Result<()> {
        self.take_over(identity, epoch, |directory| directory.attach(identity, access))
    }

    pub fn claim(self: &Arc<Self>, label: &Label, epoch: Epoch) -> Result<()> {
        self.take_over(label.identity, Some(epoch), |directory| {
            self.leased().and_then(|()| directory.claim(label))
        })
    }

    pub fn detach(&self) {
        self.served.disk.timed(DEADLINE, || {
            let _fence = self.served.fence.write();
            self.release();
        });
    }

    pub fn read<T>(&self, read: impl FnOnce(&Directory) -> Result<T>) -> Result<T> {
        self.served.disk.timed(DEADLINE, || {
            let directory = self.directory.read();
            self.leased().and_then(|()| read(&directory))
        })
    }

    pub fn change<T>(
        &self,
        epoch: Epoch,
        change: impl FnOnce(&Directory) -> Result<T>,
    ) -> Result<T> {
        self.served.disk.timed(DEADLINE, || {
            let fence = self.served.fence.read();
            if fence.as_ref().is_some_and(|label| label.epoch > epoch) {
                return Err(Error::Fenced);
            }
            self.leased().and_then(|()| change(&self.directory.read()))
        })
    }

    pub fn new_slot(&self) -> Result<Arc<Slot>> {
        let mut uploads = self.uploads.lock();
        uploads.retain(|upload| upload.strong_count() > 0);
        if uploads.len() >= UPLOADS {
            return Err(Error::Refused(format!("it takes {UPLOADS} uploads at a time")));
        }
        let slot = Arc::default();
        uploads.push(Arc::downgrade(&slot));
        Ok(slot)
    }

    /// Ends the session. The lease goes once the changes under way are done.
    pub fn close(self: &Arc<Self>) {
        self.closed.set(()).ok();
        if self.attached.load(SeqCst) {
            let session = self.clone();
            runtime::get().spawn_blocking(move || session.detach());
        }
    }

    pub async fn closed(&self) {
        self.closed.wait().await;
    }

    fn leased(&self) -> Result<()> {
        (self.attached.load(SeqCst) && !self.closed.initialized())
            .then_some(())
            .ok_or_else(no_lease)
    }

    /// Runs a `step` that takes the lease or changes the label, unless `epoch` has been superseded.
    fn take_over(
        self: &Arc<Self>,
        identity: Identity,
        epoch: Option<Epoch>,
        step: impl FnOnce(&Directory) -> Result<()>,
    ) -> Result<()> {
        let served = &self.served;
        served.disk.timed(DEADLINE, || {
            let mut fence = served.fence.write();
            // A client's earlier connection may look alive, and may still have calls to deliver.
            served.evict(|other| {
                !std::ptr::eq(other, &**self)
                    && (other.closed.initialized() || other.client == self.client)
            });
            let mut superseded = || {
                if let Contents::Member { label: Some(label), .. } =
                    Directory::new(&served.path).probe()?.contents
                {
                    *fence = Some(label);
                }
                let newer = |label: &Label| {
                    label.identity.volume == identity.volume
                        && epoch.is_some_and(|ours| ours < label.epoch)
                };
                if fence.as_ref().is_some_and(newer) {
                    self.release();
                    return Err(Error::Fenced);
                }
                Ok(())
            };
            superseded()?;
            let result = step(&self.directory.read());
            if result.is_ok() && !self.attached.swap(true, SeqCst) {
                served.tenants.lock().push(self.clone());
            }
            // A step that failed halfway may have locked the directory, and a client may have left.
            if self.leased().is_err() {
                self.release();
            }
            superseded().and(result)
        })
    }

    /// The caller holds the fence for writing.
    fn release(&self) {
        self.attached.store(false, SeqCst);
        let uploads = std::mem::take(&mut *self.uploads.lock());
        uploads.iter().filter_map(Weak::upgrade).for_each(|slot| *slot.lock() = None);
        *self.directory.write() = Directory::new(&self.served.path);
        self.served.tenants.lock().retain(|tenant| !std::ptr::eq(&**tenant, self));
    }
}

pub fn no_lease() -> Error {
    Error::Unreachable("this mount's lease on it has ended".into())
}
