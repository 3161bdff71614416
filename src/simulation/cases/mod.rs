//! Cases that random steps do not reach: more than m faults, and one mount racing another.

mod encryption;
mod history;
mod lateness;
mod layout;
mod leftovers;
mod moves;
mod nodes;
mod shards;
mod snapshots;

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::disk::Fault;
use super::snapshots::Features;
use super::world::World;
use crate::code::Code;
use crate::fs::{Ino, NewNode, Result};
use crate::pool::{Format, Opened, Pool};
use crate::volume::Volume;

fn in_a_world(data: usize, parity: usize, case: impl FnOnce(&mut World<'_>)) {
    case(&mut World::new(1, Code::new(data, parity).ok(), &mut BTreeMap::new()));
}

fn with_features(features: Features, case: impl FnOnce(&mut World<'_>)) {
    let kind = Some((Code::new(4, 2).unwrap(), Format::Classes));
    case(&mut World::of(1, kind, features, &mut BTreeMap::new()));
}

type Shards = BTreeMap<OsString, Vec<u8>>;

fn shards(world: &World<'_>, disk: usize) -> Shards {
    let mut objects = world.disks[disk].objects();
    objects.retain(|name, _| name.as_encoded_bytes().ends_with(b".shard"));
    objects
}

fn contents(name: &str, length: usize) -> Vec<u8> {
    name.bytes().cycle().take(length).collect()
}

fn has(volume: &Volume, name: &str) -> Result<bool> {
    let (ino, inode) = volume.fs.lookup(Ino::ROOT, name.as_bytes())?;
    let mut bytes = vec![0; inode.size as usize];
    volume.fs.read(ino, 0, &mut bytes)?;
    Ok(!bytes.is_empty() && bytes == contents(name, bytes.len()))
}

impl World<'_> {
    /// Writes a file and syncs it.
    fn put(&self, name: &str, length: usize) -> Result<()> {
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        let (ino, _) = self.fs().make(Ino::ROOT, Some(name.as_bytes()), new)?;
        self.fs().write(ino, 0, &contents(name, length), false)?;
        self.fs().sync()
    }

    fn checkpoint(&self) {
        self.fs().store().checkpoint().unwrap();
        self.volume().pool().io.collect_garbage();
    }

    /// Exactly these disks are away from now on.
    fn unplug(&self, away: &[usize]) {
        for (number, disk) in self.disks.iter().enumerate() {
            disk.set_fault(away.contains(&number).then_some(Fault::Away));
        }
    }

    fn replace(&self, pool: &Pool, pairs: &[(usize, usize)]) -> crate::pool::Result<()> {
        let addresses = |&(old, new): &(usize, usize)| (self.address(old), self.address(new));
        pool.replace(&pairs.iter().map(addresses).collect::<Vec<_>>(), false)
    }

    /// Starts another mount. Like buckets, simulated disks have no lock to keep it out.
    fn open_again(&mut self) -> Opened {
        Pool::open(self.settings(), &self.addresses()).unwrap()
    }

    /// A crash of the daemon and a mount, which the model knows nothing of.
    fn restart(&mut self) {
        self.stop();
        let volume = self.mount_again();
        self.start(volume);
    }

    fn mount_again(&mut self) -> Volume {
        Volume::open(self.open_again(), self.options).unwrap()
    }
}
