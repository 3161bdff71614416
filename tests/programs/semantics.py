"""What Linux adds to POSIX: semantics.py DIRECTORY [CLASS], as root.

`Common` holds on ext4 too. `Differences` are those of docs/semantics.md. The files stay, so that
the caller can compare them across a remount.
"""

import concurrent.futures
import contextlib
import ctypes
import errno
import fcntl
import itertools
import mmap
import os
import random
import socket
import stat
import struct
import subprocess
import sys
import unittest
from pathlib import Path

libc = ctypes.CDLL(None, use_errno=True)
libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
libc.telldir.restype = ctypes.c_long

TOP = Path(sys.argv[1]).resolve()
ALICE, BOB, STAFF = 1001, 1002, 1050
AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE, INSERT_RANGE = 0x01, 0x03, 0x08, 0x10, 0x20
NO_DUMP = struct.pack("l", 0x40)
FS_IOC_SETFLAGS, FS_IOC_FIEMAP, FICLONE = 0x40086602, 0xC020660B, 0x40049409
CAP_NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
KIB, MIB = 1 << 10, 1 << 20


def checked(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags))


def fallocate(name, mode, offset, length):
    with opened(name, os.O_WRONLY) as file:
        checked(libc.fallocate(file, mode, ctypes.c_long(offset), ctypes.c_long(length)))


@contextlib.contextmanager
def opened(name, flags=os.O_RDWR | os.O_CREAT):
    file = os.open(name, flags, 0o644)
    try:
        yield file
    finally:
        os.close(file)


@contextlib.contextmanager
def user(uid, *groups):
    os.setgroups(groups)
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups([])


def make(name, data=b"data", mode=0o644, owner=(0, 0)):
    Path(name).write_bytes(data)
    os.chown(name, *owner)
    os.chmod(name, mode)


def append(name):
    with opened(name, os.O_WRONLY | os.O_APPEND) as file:
        os.write(file, b"more")


def write_directly(name):
    with opened(name, os.O_WRONLY | os.O_DIRECT) as file:
        os.write(file, mmap.mmap(-1, 4096))


def copy_into(name):
    with opened("/bin/sh", os.O_RDONLY) as source, opened(name, os.O_WRONLY) as file:
        os.sendfile(file, source, 0, 10)


@contextlib.contextmanager
def mapped(name):
    """Leaves pages dirty. Closing any descriptor of the file would have them written back."""
    make(name, bytes(64 * KIB))
    with opened(name) as file, mmap.mmap(file, 0) as mapping:
        mapping[:] = b"x" * len(mapping)
        yield mapping


@contextlib.contextmanager
def written(name):
    """The same, where `write` is cached."""
    with opened(name) as file:
        os.write(file, b"x" * 64 * KIB)
        yield


def read(name):
    """From the filesystem, and not from the kernel's cache."""
    with opened(name, os.O_RDONLY) as file:
        os.fsync(file)
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    return Path(name).read_bytes()


def mode_of(name):
    return stat.S_IMODE(os.lstat(name).st_mode)


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()


def acl_of(name):
    return run("getfacl", "--omit-header", "--numeric", "--no-effective", name)


class Case(unittest.TestCase):
    def setUp(self):
        directory = TOP / self.id()
        directory.mkdir()
        directory.chmod(0o777)
        os.chdir(directory)
        os.umask(0o022)

    def fails(self, code, call, *arguments):
        with self.assertRaises(OSError) as caught:
            call(*arguments)
        self.assertEqual(errno.errorcode[caught.exception.errno], errno.errorcode[code])


class Common(Case):
    def test_extended_attributes(self):
        make("file")
        values = {"user.empty": b"", "user.binary": bytes(range(256)), "user." + "n" * 250: b"x"}
        for name, value in values.items():
            os.setxattr("file", name, value, os.XATTR_CREATE)
        self.assertEqual({n: os.getxattr("file", n) for n in os.listxattr("file")}, values)
        self.fails(errno.EEXIST, os.setxattr, "file", "user.empty", b"", os.XATTR_CREATE)
        self.fails(errno.ENODATA, os.setxattr, "file", "user.none", b"", os.XATTR_REPLACE)
        self.fails(errno.ENODATA, os.getxattr, "file", "user.none")
        self.fails(errno.ENODATA, os.removexattr, "file", "user.none")
        self.fails(errno.EOPNOTSUPP, os.setxattr, "file", "bogus.name", b"")
        self.fails(errno.EOPNOTSUPP, os.getxattr, "file", "bogus.name")
        self.fails(errno.EOPNOTSUPP, os.removexattr, "file", "bogus.name")
        self.fails(errno.EINVAL, os.setxattr, "file", "user.", b"")
        self.assertEqual(libc.getxattr(b"file", b"user.binary", bytes(10), 10), -1)
        self.assertEqual(ctypes.get_errno(), errno.ERANGE)
        os.removexattr("file", "user.binary")
        self.assertNotIn("user.binary", os.listxattr("file"))

    def test_attributes_follow_the_modes(self):
        make("file", mode=0o640, owner=(ALICE, STAFF))
        os.setxattr("file", "trusted.secret", b"1")
        with user(ALICE):
            os.setxattr("file", "user.note", b"1")
            self.assertEqual(os.listxattr("file"), ["user.note"])
            self.fails(errno.ENODATA, os.getxattr, "file", "trusted.secret")
            self.fails(errno.EPERM, os.setxattr, "file", "security.label", b"1")
        with user(BOB, STAFF):
            self.assertEqual(os.getxattr("file", "user.note"), b"1")
            self.fails(errno.EACCES, os.setxattr, "file", "user.note", b"2")
        with user(BOB):
            self.fails(errno.EACCES, os.getxattr, "file", "user.note")

    def test_users_get_exactly_what_the_modes_allow(self):
        make("file", owner=(ALICE, STAFF))
        for who, shift in ((ALICE,), 6), ((BOB, STAFF), 3), ((BOB,), 0):
            for bits in range(8):
                os.chmod("file", 0o777 & ~(7 << shift) | bits << shift)
                with user(*who):
                    for flags, needed in (os.O_RDONLY, 4), (os.O_WRONLY, 2), (os.O_RDWR, 6):
                        if bits & needed == needed:
                            os.close(os.open("file", flags))
                        else:
                            self.fails(errno.EACCES, os.open, "file", flags)

    def test_a_cached_name_gives_no_way_into_a_closed_directory(self):
        os.mkdir("private")
        make("private/file")
        with user(BOB):
            os.stat("private/file")
        os.chmod("private", 0o700)
        with user(BOB):
            self.fails(errno.EACCES, os.stat, "private/file")
            self.fails(errno.EACCES, os.listdir, "private")

    def test_an_acl_grants_and_denies_and_follows_the_mode(self):
        make("file", mode=0o604)
        run("setfacl", "-m", f"u:{ALICE}:rw,u:{BOB}:-", "file")
        self.assertEqual(mode_of("file"), 0o664)
        with user(ALICE):
            append("file")
        with user(BOB):
            self.fails(errno.EACCES, read, "file")
        os.chmod("file", 0o644)
        self.assertIn("mask::r--", acl_of("file"))
        with user(ALICE):
            self.fails(errno.EACCES, append, "file")
        make("plain")
        run("setfacl", "--set", "u::rwx,g::r,o::-", "plain")
        self.assertEqual((mode_of("plain"), os.listxattr("plain")), (0o740, []))

    def test_a_default_acl_is_inherited_in_place_of_the_umask(self):
        os.mkdir("shared")
        run("setfacl", "-d", "-m", f"u:{ALICE}:rwx,o::-", "shared")
        os.umask(0o077)
        os.mkdir("shared/inner")
        Path("shared/inner/file").touch()
        os.symlink("file", "shared/inner/link")
        self.assertEqual((mode_of("shared/inner"), mode_of("shared/inner/file")), (0o770, 0o660))
        self.assertIn(f"default:user:{ALICE}:rwx", acl_of("shared/inner"))
        with user(ALICE):
            append("shared/inner/file")
        run("setfacl", "-k", "shared")
        Path("shared/masked").touch()
        self.assertEqual(mode_of("shared/masked"), 0o600)

    def test_an_acl_from_outside_the_group_drops_setgid(self):
        run("touch", "model")
        run("setfacl", "-m", f"u:{BOB}:r", "model")
        acl = os.getxattr("model", "system.posix_acl_access")
        for groups, kept in ((), 0), ((STAFF,), stat.S_ISGID):
            make("file", mode=0o2755, owner=(ALICE, STAFF))
            with user(ALICE, *groups):
                os.setxattr("file", "system.posix_acl_access", acl)
            self.assertEqual(mode_of("file") & stat.S_ISGID, kept)

    def test_changing_a_file_drops_its_privileges(self):
        changes = {
            "write": append,
            "direct": write_directly,
            "copy": copy_into,
            "truncate": lambda name: os.truncate(name, 1),
            "open": lambda name: os.close(os.open(name, os.O_WRONLY | os.O_TRUNC)),
            "allocate": lambda name: fallocate(name, 0, 0, 100),
            "punch": lambda name: fallocate(name, PUNCH_HOLE, 0, 1),
        }
        cases = [
            ((BOB,), 0o6777, 0o777),
            ((BOB, STAFF), 0o6777, 0o777),
            ((BOB, STAFF), 0o2766, 0o2766),
            ((BOB, STAFF), 0o6766, 0o2766),
            ((BOB,), 0o2766, 0o766),
            ((ALICE,), 0o6766, 0o766),
            ((0,), 0o6777, 0o6777),
            ((0,), 0o2766, 0o2766),
        ]
        for name, change in changes.items():
            for who, before, after in cases:
                with self.subTest(name, who=who, mode=oct(before)):
                    make(name, mode=before, owner=(ALICE, STAFF))
                    with user(*who):
                        change(name)
                    self.assertEqual(oct(mode_of(name)), oct(after))
            with self.subTest(name):
                os.setxattr(name, "security.capability", CAP_NET_RAW)
                change(name)
                self.assertEqual(os.listxattr(name), [])

    def test_chown_drops_privileges_but_not_from_a_directory(self):
        for owner in (BOB, -1), (-1, STAFF):
            with self.subTest(owner=owner):
                make("file", mode=0o6755)
                os.setxattr("file", "security.capability", CAP_NET_RAW)
                os.chown("file", *owner)
                self.assertEqual((oct(mode_of("file")), os.listxattr("file")), ("0o755", []))
        os.mkdir("directory")
        os.chmod("directory", 0o6755)
        os.chown("directory", BOB, STAFF)
        self.assertEqual(mode_of("directory"), 0o6755)

    def test_chown_from_outside_the_group_drops_setgid(self):
        for who, after in ((ALICE,), 0o644), ((ALICE, STAFF), 0o2644), ((0,), 0o2644):
            with self.subTest(who=who):
                make("file", mode=0o2644, owner=(ALICE, STAFF))
                with user(*who):
                    os.chown("file", -1, ALICE)
                self.assertEqual(oct(mode_of("file")), oct(after))

    def test_root_needs_its_capability_to_keep_set_id_bits(self):
        for change in ("truncate", "--size=1"), ("fallocate", "--length=100"):
            with self.subTest(change):
                make("file", mode=0o6766, owner=(ALICE, STAFF))
                run("setpriv", "--bounding-set=-fsetid", "--clear-groups", *change, "file")
                self.assertEqual(oct(mode_of("file")), "0o766")

    def test_a_late_write_back_undoes_nothing(self):
        settings = {
            "times": lambda name: os.utime(name, (1000, 2000)),
            "now": os.utime,
            "mode": lambda name: os.chmod(name, 0o6755),
            "capability": lambda name: os.setxattr(name, "security.capability", CAP_NET_RAW),
        }

        def state(name, setting):
            status = os.stat(name)
            mtime = status.st_mtime_ns if setting in ("times", "now") else None
            return status.st_mode, os.listxattr(name), mtime

        for dirty, (setting, change) in itertools.product((mapped, written), settings.items()):
            name = f"{dirty.__name__}-{setting}"
            with self.subTest(name):
                with dirty(name):
                    change(name)
                    before = state(name, setting)
                self.assertEqual(read(name), b"x" * 64 * KIB)
                self.assertEqual(state(name, setting), before)

    def test_a_write_after_a_setting_still_counts(self):
        with mapped("mapped") as mapping:
            os.utime("mapped", (1000, 2000))
            mapping.flush()
            mapping[0] = 1
            mapping.flush()
            self.assertGreater(os.stat("mapped").st_mtime, 2000)
        with opened("written") as file:
            os.write(file, b"before")
            os.setxattr(file, "security.capability", CAP_NET_RAW)
            os.write(file, b"after")
        self.assertEqual(os.listxattr("written"), [])

    def test_many_set_the_times_of_mapped_files_at_once(self):
        names = [f"{number}" for number in range(40)]
        with contextlib.ExitStack() as files:
            for name in names:
                files.enter_context(mapped(name))
            with concurrent.futures.ThreadPoolExecutor(len(names)) as threads:
                list(threads.map(lambda name: os.utime(name, (1000, 2000)), names))
        self.assertEqual({(len(read(n)), os.stat(n).st_mtime) for n in names}, {(64 * KIB, 2000)})

    def test_a_setgid_directory_hands_down_its_group(self):
        os.chown(".", 0, STAFF)
        os.chmod(".", 0o2777)
        with user(BOB):
            os.mkdir("directory")
            os.close(os.open("file", os.O_CREAT, 0o2755))
        self.assertEqual({os.stat(name).st_gid for name in ("directory", "file")}, {STAFF})
        self.assertEqual((mode_of("directory"), mode_of("file")), (0o2755, 0o755))

    def test_special_files(self):
        os.mknod("zero", stat.S_IFCHR | 0o600, os.makedev(1, 5))
        os.mknod("disk", stat.S_IFBLK | 0o600, os.makedev(4095, 1048575))
        self.assertEqual(os.stat("zero").st_rdev, os.makedev(1, 5))
        self.assertEqual(os.stat("disk").st_rdev, os.makedev(4095, 1048575))
        os.mkfifo("pipe")
        with opened("pipe") as pipe:
            os.write(pipe, b"through")
            self.assertEqual(os.read(pipe, 10), b"through")
        with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
            server.bind("socket")
            server.listen()
            client.connect("socket")
        self.assertTrue(Path("socket").is_socket())

    def test_rename_flags(self):
        make("file")
        os.makedirs("above/directory/inner")
        self.fails(errno.EEXIST, rename, "file", "above", NOREPLACE)
        self.fails(errno.ENOENT, rename, "file", "none", EXCHANGE)
        self.fails(errno.EINVAL, rename, "above", "above/directory", EXCHANGE)
        rename("file", "above/directory", EXCHANGE)
        self.assertEqual((read("above/directory"), os.listdir("file")), (b"data", ["inner"]))
        self.assertEqual((os.stat(".").st_nlink, os.stat("above").st_nlink), (4, 2))
        rename("file", "free", NOREPLACE)
        self.assertEqual(sorted(os.listdir()), ["above", "free"])

    def test_fallocate(self):
        make("file", b"x" * MIB)
        fallocate("file", PUNCH_HOLE, 1000, 512 * KIB)
        self.assertLess(os.stat("file").st_blocks * 512, 600 * KIB)
        fallocate("file", KEEP_SIZE, 0, 2 * MIB)
        self.assertEqual(os.stat("file").st_size, MIB)
        fallocate("file", 0, MIB, 10)
        rest = b"x" * (512 * KIB - 1000)
        self.assertEqual(read("file"), b"x" * 1000 + bytes(512 * KIB) + rest + bytes(10))

    def test_seeking_data_and_holes(self):
        with opened("file") as file:
            os.pwrite(file, b"x" * 8192, MIB)
            os.pwrite(file, b"x" * 8192, 3 * MIB)
            os.ftruncate(file, 5 * MIB)
            data = [os.lseek(file, at, os.SEEK_DATA) for at in (0, MIB + 1, 2 * MIB)]
            holes = [os.lseek(file, at, os.SEEK_HOLE) for at in (0, MIB, 4 * MIB)]
            self.assertEqual((data, holes), ([MIB, MIB + 1, 3 * MIB], [0, MIB + 8192, 4 * MIB]))
            self.fails(errno.ENXIO, os.lseek, file, 4 * MIB, os.SEEK_DATA)
            self.fails(errno.ENXIO, os.lseek, file, 5 * MIB, os.SEEK_HOLE)

    def test_seeking_finds_what_was_written_through_a_mapping(self):
        with opened("file") as file:
            os.ftruncate(file, 2 * MIB)
            with mmap.mmap(file, 2 * MIB) as mapping:
                mapping[MIB] = 1
                self.assertGreater(os.fstat(file).st_blocks, 0)
                self.assertLessEqual(os.lseek(file, 0, os.SEEK_DATA), MIB)
                mapping[: 2 * MIB] = b"x" * 2 * MIB
                self.assertEqual(os.lseek(file, MIB, os.SEEK_HOLE), 2 * MIB)
            os.pwrite(file, b"x" * MIB, 2 * MIB)
            self.assertEqual(os.lseek(file, 0, os.SEEK_HOLE), 3 * MIB)

    def test_direct_and_buffered_io_agree(self):
        data, buffer = random.randbytes(3 * MIB), mmap.mmap(-1, 3 * MIB)
        make("file", bytes(MIB))
        with opened("file", os.O_RDWR | os.O_DIRECT) as direct, opened("file") as buffered:
            buffer[:] = data
            os.pwrite(direct, buffer, 0)
            self.assertEqual(os.pread(buffered, 4 * MIB, 0), data)
            os.pwrite(buffered, b"changed", 5)
            os.preadv(direct, [buffer], 0)
            self.assertEqual(buffer[:], data[:5] + b"changed" + data[12:])

    def test_files_without_a_name(self):
        make("replaced", b"old")
        make("new", b"new")
        with opened("replaced") as old, opened(".", os.O_TMPFILE | os.O_RDWR) as nameless:
            os.rename("new", "replaced")
            os.pwrite(old, b"er", 3)
            os.fchmod(old, 0o600)
            self.assertEqual((read(f"/dev/fd/{old}"), os.fstat(old).st_nlink), (b"older", 0))
            os.write(nameless, b"named at last")
            path = f"/dev/fd/{nameless}".encode()
            checked(libc.linkat(AT_FDCWD, path, AT_FDCWD, b"linked", AT_SYMLINK_FOLLOW))
        self.assertEqual(read("linked"), b"named at last")

    def test_a_removed_directory_is_empty(self):
        os.mkdir("gone")
        with opened("gone", os.O_RDONLY) as directory:
            os.rmdir("gone")
            self.assertEqual((os.listdir(directory), os.fstat(directory).st_nlink), ([], 0))
            self.fails(errno.ENOENT, os.mkdir, f"/dev/fd/{directory}/inner")

    def test_a_directory_offset_outlives_changes(self):
        def rest(directory):
            while entry := libc.readdir(directory):
                yield ctypes.string_at(entry + 19), libc.telldir(directory)

        for number in range(500):
            os.mknod(f"{number}")
        first = ctypes.c_void_p(libc.opendir(b"."))
        entries = [entry for entry in rest(first) if not entry[0].startswith(b".")]
        for name, _ in entries[:400:2]:
            os.unlink(name)
        second = ctypes.c_void_p(libc.opendir(b"."))
        libc.readdir(second)
        libc.seekdir(second, ctypes.c_long(entries[300][1]))
        resumed = [name for name, _ in rest(second) if not name.startswith(b".")]
        self.assertEqual(resumed, [name for name, _ in entries[301:400:2] + entries[400:]])
        libc.closedir(first)
        libc.closedir(second)

    def test_names_are_kept_exactly(self):
        names = [b"n" * 255, b"\xff\xfe", b"two\nlines", "é".encode(), "e\u0301".encode(), b" "]
        for name in names:
            os.symlink(b"\xff" * 4095, name)
        self.assertEqual(sorted(os.listdir(b".")), sorted(names))
        self.assertEqual(os.readlink(names[0]), b"\xff" * 4095)
        self.fails(errno.ENAMETOOLONG, os.mknod, "n" * 256)

    def test_times_keep_nanoseconds_also_before_1970(self):
        make("file")
        os.utime("file", ns=(-1_000_000_001, 4_000_000_000_123_456_789))
        status = os.stat("file")
        self.assertEqual(status.st_atime_ns, -1_000_000_001)
        self.assertEqual(status.st_mtime_ns, 4_000_000_000_123_456_789)

    def test_locks_exclude(self):
        with opened("file") as first, opened("file") as second:
            fcntl.flock(first, fcntl.LOCK_EX)
            self.fails(errno.EAGAIN, fcntl.flock, second, fcntl.LOCK_SH | fcntl.LOCK_NB)
            lock = struct.pack("hhqqi", fcntl.F_WRLCK, os.SEEK_SET, 0, 10, 0)
            fcntl.fcntl(first, fcntl.F_OFD_SETLK, lock)
            self.fails(errno.EAGAIN, fcntl.fcntl, second, fcntl.F_OFD_SETLK, lock)

    def test_many_tiny_writes(self):
        model, chance = bytearray(200 * KIB), random.Random(1)
        make("file", model)
        with opened("file") as file:
            for _ in range(2000):
                offset, data = chance.randrange(len(model) - 20), chance.randbytes(20)
                model[offset : offset + 20] = data
                os.pwrite(file, data, offset)
        self.assertEqual(read("file"), model)


class Differences(Case):
    def test_reading_leaves_the_access_time(self):
        make("file")
        os.utime("file", (1, 2))
        read("file")
        self.assertEqual(os.stat("file").st_atime, 1)

    def test_inode_numbers_are_never_used_again(self):
        make("file")
        first = os.stat("file").st_ino
        os.unlink("file")
        make("file")
        self.assertGreater(os.stat("file").st_ino, first)

    def test_what_stat_says(self):
        make("file", b"")
        status = os.stat("file")
        self.assertEqual((status.st_blocks, status.st_blksize), (1, 128 * KIB))
        self.assertEqual(os.stat(".").st_size, 4096)

    def test_names_are_listed_in_the_order_they_were_made(self):
        names = list("mendfs")
        for name in names:
            os.mknod(name)
        self.assertEqual(os.listdir(), names)

    def test_holes_are_exact(self):
        with opened("file") as file:
            os.pwrite(file, b"x" * 100, 0)
            fallocate("file", PUNCH_HOLE, 10, 7)
            self.assertEqual(os.lseek(file, 0, os.SEEK_HOLE), 10)
            self.assertEqual(os.lseek(file, 10, os.SEEK_DATA), 17)

    def test_fallocate_sets_nothing_aside(self):
        make("file", b"x" * 100)
        fallocate("file", 0, 0, MIB)
        fallocate("file", ZERO_RANGE, 10, 90)
        self.assertEqual(os.stat("file").st_blocks, 1)
        self.assertEqual(read("file"), b"x" * 10 + bytes(MIB - 10))
        self.fails(errno.ENOSPC, fallocate, "file", 0, 0, 1 << 50)

    def test_a_listing_leaves_out_the_names_made_since_it_began(self):
        for count in 3, 1000:
            os.mkdir(f"{count}")
            names = [f"{count}/{number}" for number in range(count)]
            for name in names:
                os.mknod(name)
            # The second time, the kernel has the listing in its cache.
            for _ in range(2):
                met = []
                for entry in itertools.islice(os.scandir(f"{count}"), 2 * count):
                    met.append(entry.path)
                    os.rename(entry.path, f"{count}/aside")
                    os.rename(f"{count}/aside", entry.path)
                self.assertEqual(met, names)
                self.assertEqual(len(os.listdir(f"{count}")), count)

    def test_a_listing_ends_though_each_call_opens_the_directory_anew(self):
        """As an NFS server does. A listing that starts again meets the new names."""
        names = [f"{number}" for number in range(20)]
        for name in names:
            os.mknod(name)
        met, offset = [], 0
        while len(met) < 100:
            directory = ctypes.c_void_p(libc.opendir(b"."))
            libc.seekdir(directory, ctypes.c_long(offset))
            entry = libc.readdir(directory)
            name, offset = entry and ctypes.string_at(entry + 19), libc.telldir(directory)
            libc.closedir(directory)
            if not name:
                break
            met.append(name.decode())
            if not name.startswith(b"."):
                os.mknod(name + b"-new")
        self.assertEqual(met, [".", "..", *names])
        self.assertEqual(os.listdir(), names + [f"{name}-new" for name in names])

    def test_a_chown_that_names_nobody_keeps_the_set_id_bits(self):
        make("file", mode=0o6755)
        os.chown("file", -1, -1)
        self.assertEqual(mode_of("file"), 0o6755)

    def test_what_is_refused(self):
        make("file", bytes(8192))
        self.fails(errno.EOPNOTSUPP, fallocate, "file", COLLAPSE_RANGE, 0, 4096)
        self.fails(errno.EOPNOTSUPP, fallocate, "file", INSERT_RANGE, 0, 4096)
        with opened("file") as file, opened("clone") as clone:
            self.fails(errno.EOPNOTSUPP, fcntl.ioctl, clone, FICLONE, file)
            self.fails(errno.EOPNOTSUPP, fcntl.ioctl, file, FS_IOC_FIEMAP, bytes(32))
            self.fails(errno.EOPNOTSUPP, fcntl.ioctl, file, FS_IOC_SETFLAGS, NO_DUMP)

    def test_direct_io_needs_no_alignment(self):
        with opened("file", os.O_RDWR | os.O_CREAT | os.O_DIRECT) as file:
            os.pwrite(file, b"odd", 1)
            self.assertEqual(os.pread(file, 7, 0), b"\0odd")

    def test_the_largest_file(self):
        with opened("file") as file:
            os.pwrite(file, b"x", (1 << 63) - 2)
            os.fsync(file)
            self.assertEqual(os.fstat(file).st_size, (1 << 63) - 1)
            self.assertEqual(os.pread(file, 1, (1 << 63) - 2), b"x")

    def test_the_limit_of_attributes(self):
        make("file")
        for number in range(15):
            os.setxattr("file", f"user.{number}", bytes(64 * KIB))
        self.fails(errno.ENOSPC, os.setxattr, "file", "user.more", bytes(64 * KIB))
        self.fails(errno.E2BIG, os.setxattr, "file", "user.0", bytes(64 * KIB + 1))


if __name__ == "__main__":
    unittest.main(argv=sys.argv[1:])
