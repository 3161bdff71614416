//! The one object of a member that changes: its label, its writer's lease and the root.
//!
//! They share an object because S3 can make a write depend only on the object that it replaces.
//! A claim then spoils every write of the root that an earlier mount may still have under way.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::process::Process;
use super::store::{Store, Tag};
use crate::member::{Error, Identity, Label, MAX_WHOLE, Result, envelope};

const MAGIC: &envelope::Magic = b"MENDHEAD";

/// For this long after a write of the head, its writer counts as alive.
pub const LEASE: Duration = Duration::from_secs(20);

#[derive(Clone, Serialize, Deserialize)]
pub struct Head {
    pub label: Label,
    /// `None` after a clean stop.
    pub writer: Option<Writer>,
    pub root: Option<Vec<u8>>,
    /// Drawn for each write. A tag is often a hash of the bytes, and no tag may ever come back.
    pub salt: u64,
    /// It follows the other fields, where the first release wrote nothing.
    #[serde(skip)]
    pub lease: Lease,
}

/// What it means that the head is older than [`LEASE`].
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Lease {
    /// Its writer is dead, or it would have rewritten it.
    #[default]
    Timed,
    /// Nothing: its writer rewrites it only when asked to.
    Standing,
    /// Its writer is dead, since another mount has asked in vain.
    Knocked,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Writer {
    /// Drawn at random by each mount.
    pub session: u64,
    pub process: Option<Process>,
}

impl Head {
    pub fn encode(&self) -> Bytes {
        envelope::wrap(MAGIC, &(self, self.lease)).into()
    }

    /// `None` if `bytes` are damaged or another member's. A newer format is an error.
    pub fn decode(bytes: &[u8], identity: Identity) -> Result<Option<Self>> {
        let whole = envelope::unwrap::<(Self, Lease)>(MAGIC, bytes);
        let whole = whole.map(|((head, lease), _)| Self { lease, ..head });
        match whole.or_else(|_| envelope::unwrap::<Self>(MAGIC, bytes).map(|(head, _)| head)) {
            Ok(head) => Ok(Some(head).filter(|head| head.label.identity == identity)),
            Err(Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// What the store held at one moment.
#[derive(Clone, Default)]
pub struct Version {
    /// `None` if the object is missing.
    pub tag: Option<Tag>,
    /// `None` if it is missing or damaged.
    pub head: Option<Arc<Head>>,
    /// As of when this version was first seen.
    pub age: Duration,
}

impl Version {
    pub fn load(folder: &Store, identity: Identity) -> Result<Self> {
        Self::default().reload(folder, identity)
    }

    /// Always asks the store, but moves no bytes if nothing has changed.
    pub fn reload(&self, folder: &Store, identity: Identity) -> Result<Self> {
        match folder.get(Label::FILE, self.tag.as_ref(), 2 * MAX_WHOLE) {
            Ok(Some(object)) => {
                let head = Head::decode(&object.bytes, identity)?.map(Arc::new);
                Ok(Self { tag: Some(object.tag), head, age: object.age })
            }
            Ok(None) => Ok(self.clone()),
            Err(Error::Missing) => Ok(Self::default()),
            Err(error) => Err(error),
        }
    }

    pub fn label(&self) -> Option<&Label> {
        self.head.as_ref().map(|head| &head.label)
    }

    pub fn root(&self) -> Option<&Vec<u8>> {
        self.head.as_ref()?.root.as_ref()
    }

    pub fn writer(&self) -> Option<&Writer> {
        self.head.as_ref()?.writer.as_ref()
    }

    pub fn is_knocked(&self) -> bool {
        self.head.as_ref().is_some_and(|head| head.lease == Lease::Knocked)
    }

    /// The label of a mount whose lease has not run out.
    pub fn holder(&self) -> Option<&Label> {
        self.label().filter(|_| self.age < LEASE && self.may_have_writer())
    }

    /// The head, if only a knock can tell whether its writer is alive.
    pub fn idle_head(&self) -> Option<&Head> {
        self.head.as_deref().filter(|it| it.lease == Lease::Standing && self.may_have_writer())
    }

    fn may_have_writer(&self) -> bool {
        self.writer().is_some_and(|writer| !writer.process.as_ref().is_some_and(Process::is_gone))
    }
}
