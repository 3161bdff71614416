//! One method for each FUSE call, and what it takes to keep the kernel's caches true.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, Notifier, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, ABSENT, FOREVER, attributes, errno};
use super::pages::Flusher;
use super::seek::Seeker;
use super::{Options, caller};
use crate::fs::{
    self, Allocation, Changes, Error, Filesystem, Ino, Inode, Kind, NewNode, Rename, Result,
    SetXattr,
};
use crate::pool;
use crate::volume::Volume;

const MAX_REQUEST: u32 = 1 << 20;

/// Open files have no state here.
const HANDLE: FileHandle = FileHandle(0);

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct Operations {
    volume: Arc<Volume>,
    options: Options,
    granted: InitFlags,
    flusher: Flusher<Self>,
}

impl Operations {
    pub fn new(volume: Arc<Volume>, options: &Options, kernel: Arc<OnceLock<Notifier>>) -> Self {
        Self {
            volume,
            options: options.clone(),
            granted: InitFlags::empty(),
            flusher: Flusher::new(kernel),
        }
    }

    fn fs(&self) -> &Filesystem {
        self.volume.pace.note_user_io();
        &self.volume.fs
    }

    /// Follows a change with a commit, on a mount that asks for that.
    fn changed<T>(&self, result: Result<T>) -> Result<T> {
        if self.options.sync || self.options.dirsync {
            result.and_then(|value| self.fs().sync().map(|()| value))
        } else {
            result
        }
    }

    fn make(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        owner: Owner,
        new: NewNode<'_>,
    ) -> Result<(Ino, Inode)> {
        self.changed(self.fs().make(
            Ino(parent.0),
            name.map(OsStr::as_bytes),
            NewNode { uid: owner.uid, gid: owner.gid, ..new },
        ))
    }

    /// Comes before a change that costs a file its setuid bit, if `drop_setid` says that it does.
    fn drop_setgid(&self, request: &Request, ino: Ino, drop_setid: bool) -> Result<()> {
        if !drop_setid {
            return Ok(());
        }
        self.fs().drop_setgid_unless(ino, |gid| caller::may_keep_setgid(request, gid))
    }

    /// With the writeback cache the kernel keeps a file's times, and sends them by itself.
    fn keeps_times(&self) -> bool {
        !self.granted.contains(InitFlags::FUSE_WRITEBACK_CACHE)
    }

    /// Whether pages that are dirty in a mapping could overwrite the time that `changes` sets, when
    /// they arrive. A truncation sets it only as a write does.
    fn must_flush_before(&self, ino: Ino, changes: &Changes) -> bool {
        let has_pages = |inode: Inode| inode.kind() == Kind::File && inode.size > 0;
        changes.mtime.is_some()
            && changes.size.is_none()
            && self.keeps_times()
            && self.fs().attributes(ino).is_ok_and(has_pages)
    }

    fn set_attributes(&self, ino: Ino, changes: Changes, reply: ReplyAttr) {
        self.attr(ino, self.changed(self.fs().set_attributes(ino, changes)), reply);
    }

    /// Only a refused `open` keeps a program from filling the kernel's cache with pages that cannot
    /// be saved. But asking costs a call, and once the kernel is told not to, it never does again.
    fn must_see_opens(&self) -> bool {
        let cannot_write = !self.volume.fs.store().is_writer() && !self.options.read_only;
        cannot_write || self.options.writeback_cache
    }

    /// Where the kernel can, it is told once that it need not ask to open anything.
    fn opened(&self, unneeded: InitFlags, flags: FopenFlags, reply: ReplyOpen) {
        if self.granted.contains(unneeded) {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(HANDLE, flags)
        }
    }

    /// How long the kernel may keep an inode, or the absence of one. It cannot be told to drop
    /// names that it alone knows of, so it keeps none while a newer state may yet turn up.
    fn lifetime(&self, inode: Option<&Inode>) -> Duration {
        match inode {
            _ if self.volume.fs.store().is_provisional() => Duration::ZERO,
            Some(inode) => convert::lifetime(inode, &self.options),
            None => FOREVER,
        }
    }

    /// Inode numbers are never used again. But with the writeback cache the kernel takes a file's
    /// size only from a new inode, so a newer state of the volume must bring those.
    fn generation(&self, kind: Kind) -> Generation {
        let kernel_keeps_size = kind == Kind::File && !self.keeps_times();
        Generation(if kernel_keeps_size { self.volume.generation() } else { 0 })
    }

    fn entry(&self, result: Result<(Ino, Inode)>, reply: ReplyEntry) {
        match result {
            Ok((ino, inode)) => reply.entry(
                &self.lifetime(Some(&inode)),
                &attributes(ino, &inode),
                self.generation(inode.kind()),
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn attr(&self, ino: Ino, result: Result<Inode>, reply: ReplyAttr) {
        match result {
            Ok(inode) => reply.attr(&self.lifetime(Some(&inode)), &attributes(ino, &inode)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn created(&self, result: Result<(Ino, Inode)>, reply: ReplyCreate) {
        match result {
            Ok((ino, inode)) => reply.created(
                &self.lifetime(Some(&inode)),
                &attributes(ino, &inode),
                self.generation(inode.kind()),
                HANDLE,
                FopenFlags::FOPEN_KEEP_CACHE,
            ),
            Err(error) => reply.error(errno(error)),
        }
    }
}

fn empty(result: Result<()>, reply: ReplyEmpty) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

fn xattr(result: Result<Vec<u8>>, size: u32, reply: ReplyXattr) {
    match result {
        Ok(value) if size == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= size as usize => reply.data(&value),
        Ok(_) => reply.error(errno(Error::Range)),
        Err(error) => reply.error(errno(error)),
    }
}

impl fuser::Filesystem for Operations {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Not FUSE_ASYNC_DIO: with it the kernel completes an asynchronous direct write without the
        // fsync that O_DSYNC asks for, and without dropping the pages that were read meanwhile.
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.writeback_cache);
        self.granted = wanted & config.capabilities();
        config
            .add_capabilities(self.granted)
            .map_err(|refused| io::Error::other(format!("FUSE refuses {refused:?}")))?;
        config.set_max_write(MAX_REQUEST).map_err(|most| {
            io::Error::other(format!("FUSE takes writes of at most {most} bytes"))
        })?;
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.fs().lookup(Ino(parent.0), name.as_bytes()) {
            Err(Error::NotFound) => reply.entry(&self.lifetime(None), &ABSENT, Generation(0)),
            found => self.entry(found, reply),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.volume.fs.forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(Ino(ino.0), self.volume.fs.attributes(Ino(ino.0)), reply);
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_setid: bool,
        reply: ReplyAttr,
    ) {
        let time = |time: TimeOrNow| match time {
            TimeOrNow::SpecificTime(time) => convert::time(time),
            TimeOrNow::Now => self.fs().now(),
        };
        let changes = Changes {
            mode,
            uid,
            gid,
            size,
            atime: atime.map(time),
            mtime: mtime.map(time),
            ctime: ctime.map(convert::time),
            drop_setid,
        };
        let ino = Ino(ino.0);
        if let Err(error) = self.drop_setgid(request, ino, drop_setid) {
            reply.error(errno(error));
        } else if self.must_flush_before(ino, &changes) {
            self.flusher.run(self, move |this, pages| match pages.flush(ino, 0..u64::MAX) {
                Ok(()) => this.set_attributes(ino, changes, reply),
                Err(error) => reply.error(error),
            });
        } else {
            self.set_attributes(ino, changes, reply);
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.fs().read_link(Ino(ino.0)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(
            self.make(
                parent,
                Some(name),
                owner,
                NewNode { mode, umask, device, ..NewNode::default() },
            ),
            reply,
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(
            self.make(
                parent,
                Some(name),
                owner,
                NewNode { mode: libc::S_IFDIR | mode & 0o7777, umask, ..NewNode::default() },
            ),
            reply,
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewNode {
            mode: libc::S_IFLNK | 0o777,
            target: target.as_os_str().as_bytes(),
            ..NewNode::default()
        };
        self.entry(self.make(parent, Some(name), owner, new), reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.created(
            self.make(parent, Some(name), owner, NewNode { mode, umask, ..NewNode::default() }),
            reply,
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.created(
            self.make(parent, None, owner, NewNode { mode, umask, ..NewNode::default() }),
            reply,
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.fs().link(Ino(ino.0), Ino(parent.0), name.as_bytes());
        self.entry(self.changed(linked).map(|inode| (Ino(ino.0), inode)), reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(self.changed(self.fs().unlink(Ino(parent.0), name.as_bytes())), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(self.changed(self.fs().remove_directory(Ino(parent.0), name.as_bytes())), reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(errno(Error::Invalid)),
        };
        let renamed = self.fs().rename(
            (Ino(parent.0), name.as_bytes()),
            (Ino(new_parent.0), new_name.as_bytes()),
            how,
        );
        empty(self.changed(renamed), reply);
    }

    fn open(&self, _: &Request, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if flags.acc_mode() != OpenAccMode::O_RDONLY && !self.volume.fs.store().is_writer() {
            reply.error(errno(pool::Error::ReadOnly.into()));
        } else if self.must_see_opens() {
            reply.opened(HANDLE, FopenFlags::FOPEN_KEEP_CACHE);
        } else {
            self.opened(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE, reply);
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.opened(InitFlags::FUSE_NO_OPENDIR_SUPPORT, FopenFlags::empty(), reply);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        READ_BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            match self.fs().read(Ino(ino.0), offset, &mut buffer[..size as usize]) {
                Ok(length) => reply.data(&buffer[..length]),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (ino, drop_setid) = (Ino(ino.0), how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let written = if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.fs().write_back(ino, offset, bytes, self.keeps_times())
        } else {
            self.drop_setgid(request, ino, drop_setid)
                .and_then(|()| self.fs().write(ino, offset, bytes, drop_setid))
        };
        match written {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// A write has had its answer already, so the kernel is told once not to ask.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        empty(self.fs().sync(), reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        empty(self.fs().sync(), reply);
    }

    /// Linux 6.18 sends this only to virtiofs and fuseblk, so no caller can count on it.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        empty(self.fs().sync(), reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let add = |entry: fs::Entry| {
            !reply.add(
                INodeNo(entry.ino.0),
                entry.offset,
                convert::file_type(entry.kind),
                OsStr::from_bytes(&entry.name),
            )
        };
        match self.fs().list(Ino(ino.0), offset, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let add = |entry: &fs::Entry, inode: Option<&Inode>| {
            let (lifetime, attributes) = match inode {
                Some(inode) => (self.lifetime(Some(inode)), attributes(entry.ino, inode)),
                None => (Duration::ZERO, convert::unreadable(entry)),
            };
            let name = OsStr::from_bytes(&entry.name);
            let generation = self.generation(entry.kind);
            !reply.add(attributes.ino, entry.offset, name, &lifetime, &attributes, generation)
        };
        match self.fs().list_and_lookup(Ino(ino.0), offset, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const UNIT: u32 = 4096;
        match self.volume.fs.statistics() {
            Ok(fs::Statistics { used_bytes, free_bytes, inodes, free_inodes }) => {
                let (used, free) = (used_bytes.div_ceil(UNIT.into()), free_bytes / u64::from(UNIT));
                reply.statfs(
                    used + free,
                    free,
                    free,
                    inodes + free_inodes,
                    free_inodes,
                    UNIT,
                    fs::MAX_NAME as u32,
                    UNIT,
                );
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = self.fs().attributes(Ino(ino.0)).and_then(|inode| {
            let drop_setgid =
                inode.mode & libc::S_ISGID != 0 && !caller::may_keep_setgid(request, inode.gid);
            let how = SetXattr {
                must_exist: flags & libc::XATTR_REPLACE != 0,
                must_not_exist: flags & libc::XATTR_CREATE != 0,
                drop_setgid,
            };
            self.fs().set_xattr(Ino(ino.0), name.as_bytes(), value, how)
        });
        empty(self.changed(set), reply);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        xattr(self.volume.fs.xattr(Ino(ino.0), name.as_bytes()), size, reply);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let visible = |name: &Vec<u8>| caller::is_root(request) || !name.starts_with(b"trusted.");
        let list = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        xattr(self.fs().xattr_names(Ino(ino.0)).map(list), size, reply);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(self.changed(self.fs().remove_xattr(Ino(ino.0), name.as_bytes())), reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Allocate,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
            _ => return reply.error(errno(Error::Unsupported)),
        };
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let ino = Ino(ino.0);
        // FUSE does not say whether this call drops the bits.
        let allocated = self.fs().attributes(ino).and_then(|inode| {
            let drop_setid = inode.is_setid() && !caller::may_keep_setid(request);
            self.drop_setgid(request, ino, drop_setid)?;
            self.fs().allocate(ino, offset, length, how, keep_size, drop_setid)
        });
        empty(self.changed(allocated), reply);
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.flusher.run(self, move |this, pages| {
            match (Seeker { fs: &this.volume.fs, pages }).seek(Ino(ino.0), offset, whence) {
                Ok(offset) => reply.offset(offset as i64),
                Err(error) => reply.error(error),
            }
        });
    }
}
