"""Modelled disks: ones that spin (platter.c), and ones that hang (tests/programs/stall.c)."""

import json
import mmap
import os
import shutil
from pathlib import Path

from peers import Mendfs, Peer, run, succeeds, together, wait_for

HERE = Path(__file__).resolve().parent

# The descriptor that keeps each loop device.
HELD: dict[str, int] = {}


def compiled(source: Path, home: Path) -> Path:
    program = home / source.stem
    run(
        "cc",
        "-O2",
        "-o",
        program,
        source,
        *run("pkg-config", "--cflags", "--libs", "fuse3").split(),
    )
    return program


def touch_free_memory() -> None:
    """A virtual machine may hand free pages back to its host, and then pays dearly for each that it
    uses again. The disks live in memory, so that would count against whoever comes first."""
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE
    mmap.mmap(-1, 3 << 30, flags=flags).close()


class Platters(Peer):
    """Spinning disks, each with a real ext4 and page cache above it."""

    readahead_kib = 128
    gib = 4

    def prepare(self) -> None:
        platter, self.loops = compiled(HERE / "platter.c", self.home), list[str]()
        for disk in self.disks:
            image = disk.with_suffix(".image")
            image.touch()
            run(platter, image, str(self.gib))
            loop = run("losetup", "--find", "--show", "--direct-io=on", "-b", "4096", image).strip()
            # Detached while it is open, it goes with this process, however that ends.
            HELD[loop] = os.open(loop, os.O_RDONLY)
            run("losetup", "--detach", loop)
            run("blockdev", "--setra", str(2 * self.readahead_kib), loop)
            self.loops.append(loop)
        self.format()

    def format(self) -> None:
        for loop in self.loops:
            run("mkfs.ext4", "-q", "-m0", "-Enodiscard,assume_storage_prezeroed=1", loop)
        self.mount_disks()

    def mount_disks(self) -> None:
        for loop, disk in zip(self.loops, self.disks, strict=True):
            run("mount", "--mkdir", "-o", "no_prefetch_block_bitmaps", loop, disk)

    def unmount_disks(self) -> None:
        together(lambda disk: wait_for(lambda: succeeds("umount", disk), 0.1), self.disks)

    def remount(self) -> None:
        """Empties every cache, also those of the disks' own filesystems."""
        self.unmount()
        self.unmount_disks()
        together(lambda loop: run("blockdev", "--flushbufs", loop), self.loops)
        self.mount_disks()
        self.mount()
        touch_free_memory()

    def set_slowness(self, number: int, factor: float) -> None:
        os.setxattr(self.disks[number].with_suffix(".image"), "user.slowness", b"%f" % factor)

    def count(self, what: str) -> int:
        """The reads, writes, seeks, read_bytes or written_bytes that have reached the disks."""
        counts = (os.getxattr(disk.with_suffix(".image"), "user.counts") for disk in self.disks)
        return sum(json.loads(text)[what] for text in counts)

    def stop(self) -> None:
        self.unmount()
        self.unmount_disks()
        for loop, disk in zip(self.loops, self.disks, strict=True):
            os.close(HELD.pop(loop))
            run("umount", "--lazy", disk.with_suffix(".image"))


class OnPlatters(Platters, Mendfs):
    name = "mendfs"

    def prepare(self) -> None:
        super().prepare()
        self.members = [str(disk / "m") for disk in self.disks]

    def lose_two(self) -> None:
        for member in self.members[:2]:
            shutil.rmtree(member)

    def stored_mib(self, number: int) -> float:
        shards = Path(self.members[number]).rglob("*.shard")
        return sum(shard.stat().st_size for shard in shards) / (1 << 20)


class Btrfs(Platters):
    """RAID6, with three copies of its metadata."""

    name = "btrfs"

    def format(self) -> None:
        run("mkfs.btrfs", "-q", "-f", "-K", "-d", "raid6", "-m", "raid1c3", *self.loops)

    def mount_disks(self) -> None:
        pass

    def unmount_disks(self) -> None:
        pass

    def mount(self) -> None:
        devices = ",".join(f"device={loop}" for loop in self.loops)
        run("mount", "-o", f"noatime,{devices}", self.loops[0], self.root)


class Bare(Platters):
    """The disks alone."""

    name = "bare"

    def mount(self) -> None:
        pass

    def unmount(self) -> None:
        pass


class OnStallingDisk(Mendfs):
    """The first member's disk can be made to hang."""

    name = "stalling"

    def prepare(self) -> None:
        super().prepare()
        self.below = self.home / "below"
        self.below.mkdir()
        stall = compiled(HERE.parent.parent / "tests/programs/stall.c", self.home)
        self.disks[0].mkdir()
        run(stall, self.below, self.disks[0], "-o", "max_threads=200")

    def hang(self, call: str) -> None:
        self.below.with_suffix(f".{call}").touch()

    def wake(self) -> None:
        for flag in self.home.glob("below.*"):
            flag.unlink()

    def stop(self) -> None:
        self.wake()
        self.unmount()
        run("umount", self.disks[0])
