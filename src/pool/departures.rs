//! What this machine remembers of the members that have left a volume.
//!
//! A member that leaves keeps a root which leads to its successors. If it is then emptied, or was
//! away when it left, an old list of members looks just like a volume that has lost a directory.
//! No member can tell the two apart. These notes can, and a volume mounts without them.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::root::{MemberRecord, Root};
use super::{Pool, Seat, Settings};
use crate::member::{Address, Identity, JournalId, envelope};

const MAGIC: &envelope::Magic = b"MENDLEFT";

#[derive(Serialize, Deserialize)]
pub struct Departure {
    pub address: Address,
    /// A root that no longer lists it.
    pub root: JournalId,
    pub successors: Vec<Address>,
}

/// The members of `root` that are known to have left since it was written.
pub fn since(settings: &Settings, root: &Root) -> Vec<Departure> {
    let Some(directory) = &settings.notes else { return Vec::new() };
    let departure = |record: &MemberRecord| {
        let path = path(directory, Identity { volume: root.volume, member: record.id });
        let note = read(&path)
            .inspect_err(|error| log::warn!("{} is ignored: {error}", path.display()))
            .ok()??;
        // A copy of the volume has the same ids, at other addresses.
        (note.address == record.address && !record.detached && note.root > root.id).then_some(note)
    };
    root.members.iter().filter_map(departure).collect()
}

impl Pool {
    /// It must come after the root that does without them is durable.
    pub fn note_departures(&self, gone: &[Arc<Seat>]) {
        let (Some(directory), Some(epoch)) = (&self.settings.notes, self.epoch()) else { return };
        let root = JournalId { epoch, checkpoint: self.checkpoint.load(Relaxed) };
        for seat in gone {
            let successors = self.seats().iter().map(|seat| seat.address.clone()).collect();
            let note = Departure { address: seat.address.clone(), root, successors };
            if let Err(error) = write(directory, self.identity(seat.id), &note) {
                log::warn!(
                    "cannot note in {} that {} has left: {error}; take it out of fstab and of every list of members",
                    directory.display(),
                    seat.address
                );
            }
        }
    }
}

fn path(directory: &Path, member: Identity) -> PathBuf {
    directory.join(member.folder()).with_extension("left")
}

fn read(path: &Path) -> io::Result<Option<Departure>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match fs::read(path) {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        bytes => Ok(Some(envelope::unwrap(MAGIC, &bytes?).map_err(io::Error::other)?.0)),
    }
}

fn write(directory: &Path, member: Identity, note: &Departure) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let path = path(directory, member);
    let draft = path.with_extension("draft");
    let mut file = File::create(&draft)?;
    file.write_all(&envelope::wrap(MAGIC, note))?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(directory)?.sync_all()
}
