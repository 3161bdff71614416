//! Segments over members. The pool stores runs of bytes and one root, and does not know what they mean.
//!
//! Each kind of state has one owner. From the bottom up, each using only those before it:
//!
//! | Owner | Holds |
//! |---|---|
//! | [`Membership`] | Each member's state. It does no I/O, and hands out snapshots |
//! | [`Catalog`] | Segments, their marks of damage, running totals, and garbage |
//! | [`Placement`] | Nothing: it is arithmetic on a snapshot of the members |
//! | [`Roots`] | The epoch, the quorum and the pending jobs. It writes roots and starts journals |
//! | [`SegmentIo`] | Verified reads and readahead, writes of whole segments, and deletions |
//! | [`Prober`] | The probes under way, by which the first two learn what the members hold |
//!
//! [`Pool`] itself only opens them, becomes the writer, and changes the members and the code.

mod catalog;
mod changes;
mod claim;
mod compression;
mod crypto;
mod departures;
mod discover;
mod error;
mod forecast;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod groups;
mod health;
mod io;
mod journal;
mod membership;
mod offline;
mod open;
mod packing;
mod placement;
mod probe;
mod properties;
mod quorum;
mod record;
mod reopen;
mod replay;
mod reshape;
mod roots;
mod scheme;
mod segment;
mod settings;

use std::sync::Arc;

use parking_lot::Mutex;

use crate::code::Code;
use crate::member::{Address, VolumeId};
use crate::system::clock::Clock;
pub use catalog::{Catalog, Version};
pub use changes::{MAX_MEMBERS, Replacement};
pub use claim::{Position, RecoveryPoint};
pub use compression::Level;
#[cfg(test)]
pub use crypto::Cost;
pub use crypto::{Ask, Blocks, Keyring, Passphrase};
pub use error::{Error, Result};
pub use forecast::Forecast;
pub use groups::Group;
pub use health::Health;
pub use io::{Readahead, Rows, SegmentIo};
pub use journal::Journal;
pub use membership::{MemberState, Members, Membership, State};
pub use open::{Blueprint, Opened};
pub use placement::{Placement, RESERVE, UNLIMITED};
pub use probe::{Depth, LISTED_AT_ONCE, Prober};
pub use properties::{Period, Properties};
pub use record::Role;
pub use roots::Roots;
pub use scheme::{Feature, Format, Scheme};
pub use segment::{Segment, SegmentClass, SegmentRecord, ShardSet};
pub use settings::{Evidence, Settings};

pub struct Pool {
    pub membership: Arc<Membership>,
    pub catalog: Arc<Catalog>,
    pub roots: Arc<Roots>,
    pub io: Arc<SegmentIo>,
    pub prober: Arc<Prober>,
    pub settings: Settings,
    /// The addresses from which the members are found.
    named: Mutex<Vec<Address>>,
}

impl Pool {
    pub fn volume(&self) -> VolumeId {
        self.roots.volume()
    }

    pub fn clock(&self) -> &dyn Clock {
        self.settings.clock()
    }

    pub fn members(&self) -> Arc<Members> {
        self.membership.snapshot()
    }

    pub fn code(&self) -> Code {
        self.members().code()
    }

    pub fn placement(&self) -> Placement {
        Placement::of(self.members())
    }

    pub fn health(&self) -> Health {
        Health::of(&self.members(), &self.catalog)
    }
}
