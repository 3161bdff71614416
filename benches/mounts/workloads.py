"""What is timed. Writes count until they are durable, and reads are checked."""

import json
import os
import random
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from peers import Peer, run, together

NOISE = random.Random(1).randbytes(1 << 20)

Figures = dict[str, float]


def seconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def rate(step: Callable[[], object], duration: float) -> float:
    start, count = time.monotonic(), 0
    while time.monotonic() - start < duration:
        step()
        count += 1
    return count / (time.monotonic() - start)


def fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


class LargeFile:
    def __init__(self, path: Path, mib: int) -> None:
        self.path, self.mib, self.block = path, mib, bytearray(NOISE)

    def numbered(self, number: int) -> bytearray:
        self.block[:8] = number.to_bytes(8, "little")
        return self.block

    def write(self) -> None:
        with self.path.open("wb", buffering=0) as file:
            for number in range(self.mib):
                file.write(self.numbered(number))
            os.fsync(file.fileno())

    def scatter(self, piece_kib: int = 256, pause: float = 0) -> None:
        """Writes it in random order, as a torrent does."""
        offsets = list(range(0, self.mib << 20, piece_kib << 10))
        random.Random(2).shuffle(offsets)
        with self.path.open("wb", buffering=0) as file:
            file.truncate(self.mib << 20)
            for offset in offsets:
                block = memoryview(self.numbered(offset >> 20))[offset % len(NOISE) :]
                os.pwrite(file.fileno(), block[: piece_kib << 10], offset)
                time.sleep(pause)
            os.fsync(file.fileno())

    def seek_about(self, seconds: float) -> float:
        """Random 4K reads a second."""
        draw = random.Random().randrange
        with self.path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            return rate(lambda: os.pread(file.fileno(), 4096, draw(self.mib << 8) << 12), seconds)

    def read(self) -> None:
        found = bytearray(len(NOISE))
        with self.path.open("rb", buffering=0) as file:
            for number in range(self.mib):
                if file.readinto(found) != len(found) or found != self.numbered(number):
                    raise ValueError(f"MiB {number} of {self.path} is wrong")

    def random_rate(self, direction: str, *flags: str) -> float:
        job = [f"--filename={self.path}", f"--size={self.mib}m", f"--rw=rand{direction}", *flags]
        fixed = ["--name=job", "--bs=4k", "--runtime=2", "--invalidate=0", "--output-format=json"]
        return float(json.loads(run("fio", *fixed, *job))["jobs"][0][direction]["iops"])


def write_side_by_side(files: list[LargeFile]) -> None:
    """Files of one size grow in turns of 128 KiB, as downloads or recordings do."""
    opened, turn = [file.path.open("wb", buffering=0) for file in files], 128 << 10
    for offset in range(0, files[0].mib << 20, turn):
        for file, out in zip(files, opened, strict=True):
            out.write(memoryview(file.numbered(offset >> 20))[offset % len(NOISE) :][:turn])
    together(lambda out: os.fsync(out.fileno()), opened)
    for out in opened:
        out.close()


class SmallFiles:
    """Files of 100 bytes to `largest`, a hundred to a directory."""

    def __init__(self, top: Path, count: int, largest: int = 16_000) -> None:
        sizes, noise = random.Random(1), memoryview(NOISE)
        self.top = top
        self.files = [
            (f"{top}/d{n // 100}/f{n}", noise[n % 500_000 :][: sizes.randint(100, largest)])
            for n in range(count)
        ]

    def write(self) -> None:
        for number, (path, data) in enumerate(self.files):
            if number % 100 == 0:
                os.makedirs(os.path.dirname(path))
            with open(path, "wb", buffering=0) as file:
                file.write(data)
        run("sync", "--file-system", self.top)
        fsync(self.top)

    def read(self) -> None:
        for path, data in self.files:
            with open(path, "rb", buffering=0) as file:
                if file.read() != data.tobytes():
                    raise ValueError(f"{path} is wrong")

    def walk(self) -> None:
        for folder, _, names in os.walk(self.top):
            for name in names:
                os.lstat(f"{folder}/{name}")

    def delete(self) -> None:
        shutil.rmtree(self.top)
        fsync(self.top.parent)


def cold_rate(peer: Peer, amount: int, work: Callable[[], object]) -> float:
    peer.remount()
    return amount / seconds(work)


def large_round(peer: Peer, mib: int) -> Figures:
    large = LargeFile(peer.root / "large", mib)
    figures = {
        "Sequential write, MiB/s": cold_rate(peer, mib, large.write),
        "Sequential read, MiB/s": cold_rate(peer, mib, large.read),
    }
    peer.remount()
    figures["Random 4K reads a second"] = large.random_rate("read")
    peer.remount()
    figures["Random 4K write and fsync"] = large.random_rate("write", "--fsync=1")
    large.path.unlink()
    return figures


def small_round(peer: Peer, count: int) -> Figures:
    small = SmallFiles(peer.root / "small", count)
    return {
        "Small files created a second": cold_rate(peer, count, small.write),
        "Small files read a second": cold_rate(peer, count, small.read),
        "Walk and stat": cold_rate(peer, count, small.walk),
        "Deletes a second": cold_rate(peer, count, small.delete),
    }


def full_round(peer: Peer, scale: int = 1) -> Figures:
    return large_round(peer, 512 * scale) | small_round(peer, 2000 * scale)
