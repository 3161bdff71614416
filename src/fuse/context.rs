//! What the calls share: the volume, and what it takes to keep the kernel's caches true.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, InitFlags, Notifier, Owner, ReplyAttr,
    ReplyCreate, ReplyEntry,
};

use super::caller::Caller;
use super::convert::{self, FOREVER, attributes, errno};
use super::options::Options;
use super::pages::Pages;
use crate::fs::{Changes, Filesystem, Ino, Inode, Kind, NewNode, Result};
use crate::volume::Volume;

/// Open files have no state here.
pub const HANDLE: FileHandle = FileHandle(0);

pub struct Context {
    pub volume: Arc<Volume>,
    pub options: Options,
    /// What the kernel has agreed to.
    pub granted: OnceLock<InitFlags>,
    /// Set as soon as the session exists, before it answers any call.
    kernel: Arc<OnceLock<Notifier>>,
}

impl Context {
    pub fn new(volume: Arc<Volume>, options: &Options, kernel: Arc<OnceLock<Notifier>>) -> Self {
        Self { volume, options: options.clone(), granted: OnceLock::new(), kernel }
    }

    pub fn fs(&self) -> &Filesystem {
        &self.volume.fs
    }

    pub fn sync(&self) -> Result<()> {
        self.volume.throttle.note_user_sync();
        self.fs().sync()
    }

    pub fn pages(&self) -> Pages<'_> {
        Pages(self.kernel.wait())
    }

    /// Follows a change with a commit, on a mount that asks for that.
    pub fn changed<T>(&self, result: Result<T>) -> Result<T> {
        if self.options.sync || self.options.dirsync {
            result.and_then(|value| self.sync().map(|()| value))
        } else {
            result
        }
    }

    pub fn make(
        &self,
        parent: INodeNo,
        name: Option<&[u8]>,
        owner: Owner,
        new: NewNode<'_>,
    ) -> Result<(Ino, Inode)> {
        self.changed(self.fs().make(
            Ino(parent.0),
            name,
            NewNode { uid: owner.uid, gid: owner.gid, ..new },
        ))
    }

    /// Comes before a change that costs a file its setuid bit, if `drop_setid` says that it does.
    pub fn drop_setgid(&self, caller: Caller, ino: Ino, drop_setid: bool) -> Result<()> {
        if !drop_setid {
            return Ok(());
        }
        self.fs().drop_setgid_unless(ino, |gid| caller.may_keep_setgid(gid))
    }

    /// With the writeback cache the kernel keeps a file's times, and sends them by itself.
    pub fn keeps_times(&self) -> bool {
        !self.granted.wait().contains(InitFlags::FUSE_WRITEBACK_CACHE)
    }

    /// Whether pages that are dirty in a mapping could overwrite the time that `changes` sets, when
    /// they arrive. A truncation sets it only as a write does.
    pub fn must_flush_before(&self, ino: Ino, changes: &Changes) -> bool {
        let has_pages = |inode: Inode| inode.kind() == Kind::File && inode.size > 0;
        changes.mtime.is_some()
            && changes.size.is_none()
            && self.keeps_times()
            && self.fs().attributes(ino).is_ok_and(has_pages)
    }

    pub fn set_attributes(&self, ino: Ino, changes: Changes, reply: ReplyAttr) {
        self.attr(ino, self.changed(self.fs().set_attributes(ino, changes)), reply);
    }

    /// Whether to tell the kernel not to ask before it opens a file, which it then never does again.
    /// That saves two calls, but only a refused `open` keeps a program from filling the kernel's
    /// cache with pages that cannot be saved.
    pub fn skips_opens(&self) -> bool {
        let cannot_write = !self.volume.fs.store().is_writer() && !self.options.read_only;
        let has_snapshots = self.fs().store().snapshots().are_used();
        let must_refuse = cannot_write || (has_snapshots && !self.options.read_only);
        self.granted.wait().contains(InitFlags::FUSE_NO_OPEN_SUPPORT)
            && !(must_refuse || self.options.writeback_cache)
    }

    /// For an `open` for writing that the kernel asks about.
    pub fn check_open(&self, ino: Ino, appends: bool) -> Result<()> {
        if !ino.is_live() || !self.fs().store().is_writer() {
            return Err(crate::pool::Error::ReadOnly.into());
        }
        self.fs().attributes(ino)?.protection.check(appends)
    }

    /// How long the kernel may keep an inode, or the absence of one. It cannot be told to drop
    /// names that it alone knows of, so it keeps none while a newer state may yet turn up.
    pub fn lifetime(&self, is_fleeting: bool, inode: Option<&Inode>) -> Duration {
        match inode {
            _ if is_fleeting || self.volume.fs.store().is_provisional() => Duration::ZERO,
            Some(inode) => convert::lifetime(inode, &self.options),
            None => FOREVER,
        }
    }

    /// A file handle has it. The number of a file that a crash has lost is used again, so it comes
    /// from the birth time. With the writeback cache the kernel takes a file's size only from a new
    /// inode, so a newer state of the volume must change it too.
    pub fn generation(&self, inode: &Inode) -> Generation {
        let kernel_keeps_size = inode.kind() == Kind::File && !self.keeps_times();
        let birth = inode.birth.map_or(0, |time| time.nanos ^ time.seconds as u32);
        let state = if kernel_keeps_size { self.volume.generation() as u32 } else { 0 };
        Generation(birth.wrapping_add(state).into())
    }

    pub fn entry(&self, result: Result<(Ino, Inode)>, reply: ReplyEntry) {
        match result {
            Ok((ino, inode)) => reply.entry(
                &self.lifetime(ino.is_fleeting(), Some(&inode)),
                &attributes(ino, &inode),
                self.generation(&inode),
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn attr(&self, ino: Ino, result: Result<Inode>, reply: ReplyAttr) {
        match result {
            Ok(inode) => reply
                .attr(&self.lifetime(ino.is_fleeting(), Some(&inode)), &attributes(ino, &inode)),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn created(&self, result: Result<(Ino, Inode)>, reply: ReplyCreate) {
        match result {
            Ok((ino, inode)) => reply.created(
                &self.lifetime(ino.is_fleeting(), Some(&inode)),
                &attributes(ino, &inode),
                self.generation(&inode),
                HANDLE,
                FopenFlags::FOPEN_KEEP_CACHE,
            ),
            Err(error) => reply.error(errno(error)),
        }
    }
}
