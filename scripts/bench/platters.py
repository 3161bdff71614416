"""Modelled disks: ones that spin (platter.c), and ones that hang (tests/programs/stall.c)."""

import os
from pathlib import Path

from peers import Mendfs, run

HERE = Path(__file__).resolve().parent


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


class OnPlatters(Mendfs):
    """Each member has a spinning disk, with a real ext4 and page cache above it."""

    name = "spinning"
    readahead_kib = 128

    def prepare(self) -> None:
        platter = compiled(HERE / "platter.c", self.home)
        for disk in self.disks:
            image = disk.with_suffix(".image")
            image.touch()
            run(platter, image, "2")
            loop = run("losetup", "--find", "--show", "--direct-io=on", "-b", "4096", image).strip()
            try:
                run("blockdev", "--setra", str(2 * self.readahead_kib), loop)
                run("mkfs.ext4", "-q", "-m0", "-Enodiscard,assume_storage_prezeroed=1", loop)
                run("mount", "--mkdir", "-o", "no_prefetch_block_bitmaps", loop, disk)
            finally:
                # It goes once it is unmounted.
                run("losetup", "--detach", loop)
        self.members = [str(disk / "m") for disk in self.disks]

    def set_slowness(self, number: int, factor: float) -> None:
        os.setxattr(self.disks[number].with_suffix(".image"), "user.slowness", b"%f" % factor)

    def remount(self) -> None:
        """Also drops the shards from the page cache."""
        self.unmount()
        for shard in self.home.glob("d?/m/*/*.shard"):
            with shard.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.mount()

    def stop(self) -> None:
        self.unmount()
        for disk in self.disks:
            run("umount", disk)
            run("umount", "--lazy", disk.with_suffix(".image"))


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
