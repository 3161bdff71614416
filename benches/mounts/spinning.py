"""Experiments on modelled spinning disks, with every cache emptied before each workload."""

import json
import os
import random
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from peers import MENDFS, Mendfs, MendfsOnServers, run, together
from platters import Bare, Btrfs, OnPlatters, Platters
from table import Table
from workloads import (
    NOISE,
    Figures,
    LargeFile,
    cold_rate,
    rate,
    seconds,
    small_round,
    write_side_by_side,
)

SHARD = NOISE * 16
QUIET_SECONDS = 30

WRITE, READ, READERS = "Write", "Read", "Four readers, in all"
SCRUB, DEGRADED, REBUILD = (
    "Scrub, for each disk",
    "Read with two lost",
    "Rebuild two, for each disk",
)


def spinning(settings: Namespace) -> None:
    """MiB/s beside btrfs and bare disks, at both sizes of the kernel's readahead."""
    for kib in settings.readahead:
        table, Platters.readahead_kib = Table(), kib
        for _ in range(settings.rounds):
            with OnPlatters(settings.scratch) as mendfs:
                table.add(mendfs.name, files(mendfs, settings.mib) | upkeep(mendfs, settings.mib))
            with Btrfs(settings.scratch) as btrfs:
                table.add(btrfs.name, files(btrfs, settings.mib))
            with Bare(settings.scratch) as disks:
                table.add(disks.name, bare(disks, settings.mib))
        print(f"Readahead of {kib} KiB\n")
        table.print((OnPlatters.name, Btrfs.name), (OnPlatters.name, Bare.name))


def files(peer: Platters, mib: int) -> Figures:
    large, torrent = LargeFile(peer.root / "large", mib), LargeFile(peer.root / "torrent", mib // 4)
    films = [LargeFile(peer.root / f"film{number}", mib // 2) for number in range(4)]
    downloads = [LargeFile(peer.root / f"download{number}", mib // 4) for number in range(4)]
    figures = {WRITE: cold_rate(peer, mib, large.write), READ: cold_rate(peer, mib, large.read)}
    for film in films:
        film.write()
    figures[READERS] = cold_rate(peer, 2 * mib, lambda: together(LargeFile.read, films))
    write_side_by_side(downloads)
    figures["Read one of four written together"] = cold_rate(peer, mib // 4, downloads[0].read)
    torrent.scatter()
    time.sleep(QUIET_SECONDS if isinstance(peer, Mendfs) else 0)
    figures["Read one written out of order"] = cold_rate(peer, mib // 4, torrent.read)
    peer.remount()
    rates = together(lambda film: film.seek_about(3), films * 4)
    figures["Random 4K reads a second, 16 threads"] = sum(rates)
    with (peer.root / "log").open("wb", buffering=0) as log:

        def append() -> None:
            log.write(NOISE[:4096])
            os.fsync(log.fileno())

        figures["Appends with fsync a second"] = rate(append, 3)
    return figures | small_round(peer, 5000)


def upkeep(mendfs: OnPlatters, mib: int) -> Figures:
    stored = round(mendfs.stored_mib(0))
    figures = {SCRUB: cold_rate(mendfs, stored, partial(run, MENDFS, "scrub", mendfs.root))}
    mendfs.options = ("--repair", "manual")
    mendfs.lose_two()
    figures[DEGRADED] = cold_rate(mendfs, mib, LargeFile(mendfs.root / "large", mib).read)
    figures[REBUILD] = cold_rate(mendfs, stored, partial(run, MENDFS, "repair", mendfs.root))
    return figures


def bare(peer: Bare, mib: int) -> Figures:
    """Whole shards, with no coding: what four data disks can give."""
    shards = range(mib // 64)

    def store(name: str, number: int) -> None:
        for shard in shards:
            with (peer.disks[number] / f"{name}{shard}").open("wb", buffering=0) as file:
                file.write(SHARD)
                os.fsync(file.fileno())

    def fetch(number: int) -> None:
        buffer = bytearray(len(SHARD))
        for shard in shards:
            with (peer.disks[number] / f"old{shard}").open("rb", buffering=0) as file:
                file.readinto(buffer)

    def each_disk(work: Callable[[int], None]) -> float:
        return cold_rate(peer, mib // 4, lambda: together(work, range(len(peer.disks))))

    write, read = each_disk(partial(store, "old")), each_disk(fetch)
    rebuild = each_disk(lambda number: store("new", number) if number < 2 else fetch(number))
    reads = dict.fromkeys((READ, READERS, DEGRADED), 4 * read)
    return reads | {WRITE: 4 * write, SCRUB: read, REBUILD: rebuild}


def wide(settings: Namespace) -> None:
    """The seconds to rebuild two of 6, 12 and 18 modelled disks, for the same 3 GiB at 4+2."""
    table = Table()
    for count in (6, 12, 18):
        options = ("--repair", "manual", "--data", "4", "--parity", "2")
        kind = type("Wide", (OnPlatters,), {"disk_count": count, "options": options})
        with kind(settings.scratch) as mendfs:
            LargeFile(mendfs.root / "large", 3072).write()
            for _ in range(settings.rounds):
                stored = (mendfs.stored_mib(0) + mendfs.stored_mib(1)) / 2
                mendfs.lose_two()
                mendfs.remount()
                took = seconds(partial(run, MENDFS, "repair", mendfs.root))
                table.add(str(count), {"Seconds": took, "MiB/s for each newcomer": stored / took})
    table.print()


def yielding(settings: Namespace) -> None:
    """The seconds to rebuild two modelled disks: alone, and with ten small reads a second."""
    table = Table()
    with OnPlatters(settings.scratch) as mendfs:
        mendfs.options = ("--repair", "manual")
        large = LargeFile(mendfs.root / "large", 4 * settings.mib)
        large.write()
        for _ in range(settings.rounds):
            for column, pause in (("alone", 3600), ("with reads", 0.1)):
                mendfs.lose_two()
                mendfs.remount()
                done = threading.Event()
                reader = threading.Thread(target=read_now_and_then, args=(large, pause, done))
                reader.start()
                table.add(column, {"Seconds": seconds(partial(run, MENDFS, "repair", mendfs.root))})
                done.set()
                reader.join()
    table.print(("with reads", "alone"))


def read_now_and_then(file: LargeFile, pause: float, done: threading.Event) -> None:
    with file.path.open("rb", buffering=0) as opened:
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        due = time.monotonic()
        while not done.wait(max(0, (due := due + pause) - time.monotonic())):
            os.pread(opened.fileno(), 4096, random.randrange(file.mib << 8) << 12)


def rewriting(settings: Namespace) -> None:
    """What reaches the modelled disks over a file's life, as a multiple of its coded writes."""

    def overwrite(file: LargeFile, kib: int, times: int) -> None:
        file.write()
        job = [f"--bs={kib}k", f"--size={file.mib}m", f"--io_size={times * file.mib}m"]
        run("fio", "--name=job", f"--filename={file.path}", "--rw=randwrite", "--norandommap", *job)

    def photos(file: LargeFile) -> None:
        for number in range(file.mib // 4):
            LargeFile(file.path.with_suffix(f".{number}"), 4).write()

    lives: dict[str, tuple[int, Callable[[LargeFile], None]]] = {
        "Torrent": (512, LargeFile.scatter),
        "Torrent at 0.5 MiB/s": (32, partial(LargeFile.scatter, pause=0.5)),
        "Image, 64K writes": (256, partial(overwrite, kib=64, times=8)),
        "Image, 4K writes": (256, partial(overwrite, kib=4, times=4)),
        "Photos with fsync": (256, photos),
    }
    table = Table()
    for name, (mib, life) in lives.items():
        with OnPlatters(settings.scratch) as mendfs:
            before = mendfs.count("written_bytes")
            life(LargeFile(mendfs.root / "file", mib))
            rest = seconds(partial(come_to_rest, mendfs))
            user = json.loads(run(MENDFS, "status", "--json", mendfs.root))["user_written_bytes"]
            written = mendfs.count("written_bytes") - before
            figures = {"Times the coded size": written / (user * 6 / 4)}
            table.add(name, figures | {"Seconds to rest": rest - 1.5 * QUIET_SECONDS})
    table.print()


def come_to_rest(peer: Platters) -> None:
    """Returns once nothing has reached the disks for longer than any job waits."""
    last, since = -1, time.monotonic()
    while time.monotonic() < since + 1.5 * QUIET_SECONDS:
        calls = peer.count("reads") + peer.count("writes")
        last, since = calls, since if calls == last else time.monotonic()
        time.sleep(0.5)


def crowd(settings: Namespace) -> None:
    """The daemon's peak memory in MiB with 64 readers and 64 writers at once."""
    table = Table()
    kinds: list[type[Mendfs]] = [OnPlatters, MendfsOnServers]
    for kind in kinds:
        with kind(settings.scratch) as mendfs:
            old = [LargeFile(mendfs.root / f"old{number}", 48) for number in range(64)]
            new = [LargeFile(mendfs.root / f"new{number}", 48) for number in range(64)]
            for file in old:
                file.write()
            mendfs.remount()
            work = [file.read for file in old] + [file.write for file in new]
            took = seconds(partial(together, lambda job: job(), work))
            time.sleep(QUIET_SECONDS)
            table.add(kind.name, {"Peak MiB": mendfs.memory(), "MiB/s": 2 * 64 * 48 / took})
    table.print()
