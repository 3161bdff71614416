//! What this machine remembers of the members that have left a volume.
//!
//! A member that leaves keeps a root which leads to its successors. If it is then emptied, or was
//! away when it left, an old list of members looks just like a volume that has lost a directory.
//! No member can tell the two apart. These notes can, and a volume mounts without them.
//!
//! They only raise a doubt, and are never followed: the old members may be a backup, put back.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::membership::{MemberState, Members};
use super::record::{MemberRecord, Root};
use super::roots::Roots;
use super::settings::Settings;
use crate::member::{Address, Identity, JournalId, envelope};

const MAGIC: &envelope::Magic = b"MENDLEFT";

#[derive(Serialize, Deserialize)]
pub struct Departure {
    pub address: Address,
    /// A root that no longer lists it.
    pub root: JournalId,
    pub successors: Vec<Address>,
}

/// The last member of `root` that is known to have left since it was written.
pub fn since(settings: &Settings, root: &Root) -> Option<Departure> {
    let directory = settings.notes.as_ref()?;
    let departure = |record: &MemberRecord| {
        let path = path(directory, Identity { volume: root.volume, member: record.id });
        let note = read(&path)
            .inspect_err(|error| log::warn!("{} is ignored: {error}", path.display()))
            .ok()??;
        // A copy of the volume has the same ids, at other addresses.
        (note.address == record.address && !record.detached && note.root > root.id).then_some(note)
    };
    root.members.iter().filter_map(departure).max_by_key(|it| it.root)
}

/// It must come after the root that does without them is durable.
pub fn note(settings: &Settings, roots: &Roots, members: &Members, gone: &[Arc<MemberState>]) {
    let (Some(directory), Some(root)) = (&settings.notes, roots.last()) else { return };
    for member in gone {
        let successors = members.iter().map(|member| member.address.clone()).collect();
        let note = Departure { address: member.address.clone(), root, successors };
        if let Err(error) = write(directory, roots.identity(member.id), &note) {
            log::warn!(
                "cannot note in {} that {} has left: {error}; take it out of fstab and of every list of members",
                directory.display(),
                member.address
            );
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
