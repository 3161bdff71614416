//! One method for each FUSE call.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask,
    TimeOrNow, WriteFlags,
};

use super::caller::Caller;
use super::context::{Context, HANDLE};
use super::convert::{self, ABSENT, attributes, errno};
use super::dispatch::Dispatch;
use super::seek::Seeker;
use crate::fs::{self, Allocation, Changes, Error, Ino, Inode, NewNode, Rename, Result, SetXattr};
use crate::system::Buffer;

const MAX_REQUEST: u32 = 1 << 20;

pub struct Operations(pub Dispatch<Context>);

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
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.0.context().options.writeback_cache);
        let granted = *self.0.context().granted.get_or_init(|| wanted & config.capabilities());
        config
            .add_capabilities(granted)
            .map_err(|refused| io::Error::other(format!("FUSE refuses {refused:?}")))?;
        config.set_max_write(MAX_REQUEST).map_err(|most| {
            io::Error::other(format!("FUSE takes writes of at most {most} bytes"))
        })?;
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.run_with(name.as_bytes(), move |this, name| {
            // The kernel asks for the dots only to find a file by its handle.
            if let b"." | b".." = name {
                return this.entry(this.fs().lookup_handle(Ino(parent.0), name == b".."), reply);
            }
            match this.fs().lookup(Ino(parent.0), name) {
                Err(Error::NotFound) => {
                    let lifetime = this.lifetime(Ino(parent.0).may_gain(name), None);
                    reply.entry(&lifetime, &ABSENT, Generation(0));
                }
                found => this.entry(found, reply),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.0.run(move |this| {
            this.fs().forget(Ino(ino.0), count);
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.run(move |this| {
            this.attr(Ino(ino.0), this.fs().attributes(Ino(ino.0)), reply);
        });
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let ino = Ino(ino.0);
        self.0.run(move |this| match this.fs().attributes(ino) {
            Ok(inode) => {
                let btime = inode.birth.map(convert::system_time);
                let found = StatxAttr { btime, ..attributes(ino, &inode).into() };
                reply.statx(&this.lifetime(ino.is_fleeting(), Some(&inode)), &found);
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let caller = Caller::of(request);
        self.0.run_with(input, move |this, input| {
            match this.ioctl(caller, Ino(ino.0), command, input) {
                Ok(answer) => reply.ioctl(0, &answer),
                Err(error) => reply.error(error),
            }
        });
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
        let caller = Caller::of(request);
        self.0.run(move |this| {
            let time = |time: TimeOrNow| match time {
                TimeOrNow::SpecificTime(time) => convert::time(time),
                TimeOrNow::Now => this.fs().now(),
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
            if let Err(error) = this.drop_setgid(caller, ino, drop_setid) {
                reply.error(errno(error));
            } else if this.must_flush_before(ino, &changes) {
                match this.pages().flush(ino, 0..u64::MAX) {
                    Ok(()) => this.set_attributes(ino, changes, reply),
                    Err(error) => reply.error(error),
                }
            } else {
                this.set_attributes(ino, changes, reply);
            }
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.0.run(move |this| match this.fs().read_link(Ino(ino.0)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        });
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
        self.0.run_with(name.as_bytes(), move |this, name| {
            this.entry(
                this.make(
                    parent,
                    Some(name),
                    owner,
                    NewNode { mode, umask, device, ..NewNode::default() },
                ),
                reply,
            );
        });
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
        self.0.run_with(name.as_bytes(), move |this, name| {
            this.entry(
                this.make(
                    parent,
                    Some(name),
                    owner,
                    NewNode { mode: libc::S_IFDIR | mode & 0o7777, umask, ..NewNode::default() },
                ),
                reply,
            );
        });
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
        let target = target.as_os_str().as_bytes().to_vec();
        self.0.run_with(name.as_bytes(), move |this, name| {
            let new =
                NewNode { mode: libc::S_IFLNK | 0o777, target: &target, ..NewNode::default() };
            this.entry(this.make(parent, Some(name), owner, new), reply);
        });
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
        self.0.run_with(name.as_bytes(), move |this, name| {
            // The kernel then makes files with MKNOD, and has none to release.
            if this.skips_opens() {
                return reply.error(Errno::ENOSYS);
            }
            this.created(
                this.make(parent, Some(name), owner, NewNode { mode, umask, ..NewNode::default() }),
                reply,
            );
        });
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
        self.0.run(move |this| {
            this.created(
                this.make(parent, None, owner, NewNode { mode, umask, ..NewNode::default() }),
                reply,
            );
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.run_with(name.as_bytes(), move |this, name| {
            let linked = this.fs().link(Ino(ino.0), Ino(parent.0), name);
            this.entry(this.changed(linked).map(|inode| (Ino(ino.0), inode)), reply);
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.run_with(name.as_bytes(), move |this, name| {
            empty(this.changed(this.fs().unlink(Ino(parent.0), name)), reply);
        });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.run_with(name.as_bytes(), move |this, name| {
            empty(this.changed(this.fs().remove_directory(Ino(parent.0), name)), reply);
        });
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let new_name = new_name.as_bytes().to_vec();
        self.0.run_with(name.as_bytes(), move |this, name| {
            let how = match flags.bits() & !libc::RENAME_WHITEOUT {
                0 => Rename::Replace,
                libc::RENAME_NOREPLACE => Rename::NoReplace,
                libc::RENAME_EXCHANGE => Rename::Exchange,
                _ => return reply.error(errno(Error::Invalid)),
            };
            let whiteout = (flags.bits() & libc::RENAME_WHITEOUT != 0)
                .then(|| owner.map_or((0, 0), |owner| (owner.uid, owner.gid)));
            let (from, to) = ((Ino(parent.0), name), (Ino(new_parent.0), &new_name[..]));
            let renamed = this.fs().rename(from, to, how, whiteout);
            empty(this.changed(renamed), reply);
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.0.run(move |this| {
            if flags.acc_mode() != OpenAccMode::O_RDONLY
                && let Err(error) = this.check_open(Ino(ino.0), flags.0 & libc::O_APPEND != 0)
            {
                reply.error(errno(error));
            } else if this.skips_opens() {
                reply.error(Errno::ENOSYS);
            } else {
                reply.opened(HANDLE, FopenFlags::FOPEN_KEEP_CACHE);
            }
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.0.context().granted.wait().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(HANDLE, FopenFlags::empty());
        }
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
        self.0.run(move |this| {
            this.volume.throttle.note_user_bytes(size as usize);
            let mut buffer = Buffer::new(size as usize);
            match this.fs().read(Ino(ino.0), offset, &mut buffer) {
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
        let caller = Caller::of(request);
        self.0.run_with(bytes, move |this, bytes| {
            let (ino, drop_setid) = (Ino(ino.0), how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
            this.volume.throttle.note_user_bytes(bytes.len());
            let written = if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                this.fs().write_back(ino, offset, bytes, this.keeps_times())
            } else {
                this.drop_setgid(caller, ino, drop_setid)
                    .and_then(|()| this.fs().write(ino, offset, bytes, drop_setid))
            };
            let is_refused = !ino.is_live() || matches!(written, Err(Error::NotPermitted));
            match written {
                Ok(()) => reply.written(bytes.len() as u32),
                Err(error) => reply.error(errno(error)),
            }
            // The kernel would go on showing protected pages as a mapping has changed them.
            if is_refused
                && let Err(error) = this.pages().flush(ino, offset..offset + bytes.len() as u64)
            {
                log::debug!("the kernel may keep changed pages of inode {}: {error:?}", ino.0);
            }
        });
    }

    /// A write has had its answer already, so the kernel is told once not to ask.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        self.0.run(move |this| {
            empty(this.sync(), reply);
        });
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        self.0.run(move |this| {
            empty(this.sync(), reply);
        });
    }

    /// Linux 6.18 sends this only to virtiofs and fuseblk, so no caller can count on it.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.0.run(move |this| {
            empty(this.sync(), reply);
        });
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.0.run(move |this| {
            let add = |entry: fs::Entry| {
                !reply.add(
                    INodeNo(entry.ino.0),
                    entry.offset,
                    convert::file_type(entry.kind),
                    OsStr::from_bytes(&entry.name),
                )
            };
            match this.fs().list(Ino(ino.0), offset, add) {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.0.run(move |this| {
            let add = |entry: &fs::Entry, inode: Option<&Inode>| {
                let (lifetime, attributes) = match inode {
                    Some(inode) => (
                        this.lifetime(entry.ino.is_fleeting(), Some(inode)),
                        attributes(entry.ino, inode),
                    ),
                    None => (Duration::ZERO, convert::unreadable(entry)),
                };
                let name = OsStr::from_bytes(&entry.name);
                let generation = inode.map_or(Generation(0), |inode| this.generation(inode));
                !reply.add(attributes.ino, entry.offset, name, &lifetime, &attributes, generation)
            };
            match this.fs().list_and_lookup(Ino(ino.0), offset, add) {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.0.run(move |this| {
            const UNIT: u32 = 4096;
            match this.fs().statistics() {
                Ok(fs::Statistics { used_bytes, free_bytes, inodes, free_inodes }) => {
                    let (used, free) =
                        (used_bytes.div_ceil(UNIT.into()), free_bytes / u64::from(UNIT));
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
        });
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
        let caller = Caller::of(request);
        let value = value.to_vec();
        self.0.run_with(name.as_bytes(), move |this, name| {
            let set = this.fs().attributes(Ino(ino.0)).and_then(|inode| {
                let drop_setgid =
                    inode.mode & libc::S_ISGID != 0 && !caller.may_keep_setgid(inode.gid);
                let how = SetXattr {
                    must_exist: flags & libc::XATTR_REPLACE != 0,
                    must_not_exist: flags & libc::XATTR_CREATE != 0,
                    drop_setgid,
                };
                this.fs().set_xattr(Ino(ino.0), name, &value, how)
            });
            empty(this.changed(set), reply);
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.0.run_with(name.as_bytes(), move |this, name| {
            xattr(this.fs().xattr(Ino(ino.0), name), size, reply);
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.0.run(move |this| {
            let visible = |name: &Vec<u8>| caller.is_root() || !name.starts_with(b"trusted.");
            let list = |names: Vec<Vec<u8>>| {
                names
                    .into_iter()
                    .filter(visible)
                    .flat_map(|name| name.into_iter().chain([0]))
                    .collect()
            };
            xattr(this.fs().xattr_names(Ino(ino.0)).map(list), size, reply);
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.run_with(name.as_bytes(), move |this, name| {
            empty(this.changed(this.fs().remove_xattr(Ino(ino.0), name)), reply);
        });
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
        let caller = Caller::of(request);
        self.0.run(move |this| {
            let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
                0 => Allocation::Allocate,
                libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
                _ => return reply.error(errno(Error::Unsupported)),
            };
            let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
            let ino = Ino(ino.0);
            // FUSE does not say whether this call drops the bits.
            let allocated = this.fs().attributes(ino).and_then(|inode| {
                let drop_setid = inode.is_setid() && !caller.may_keep_setid();
                this.drop_setgid(caller, ino, drop_setid)?;
                this.fs().allocate(ino, offset, length, how, keep_size, drop_setid)
            });
            empty(this.changed(allocated), reply);
        });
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
        self.0.run(move |this| {
            match (Seeker { fs: &this.volume.fs, pages: this.pages() }).seek(
                Ino(ino.0),
                offset,
                whence,
            ) {
                Ok(offset) => reply.offset(offset as i64),
                Err(error) => reply.error(error),
            }
        });
    }
}
