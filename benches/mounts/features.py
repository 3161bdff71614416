"""What encryption, compression and snapshots cost, each beside a volume without them."""

import json
import os
import random
import re
import statistics
import string
import tomllib
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from peers import Gocryptfs, Item, Mendfs, Peer, run
from platters import HERE, OnPlatters, Platters
from table import Table
from workloads import Figures, LargeFile, SmallFiles, cold_rate, fsync, seconds

TREE_BYTES = 200_000_000
# Bytes repeat after this many, which is beyond the 2 MiB that zstd:3 looks back.
PERIOD = 8 << 20


class Plain(Mendfs):
    name = "plain"


class Encrypted(Mendfs):
    name = "encrypted"
    creation = ("--encrypt",)

    def prepare(self) -> None:
        super().prepare()
        self.options = ("--passphrase-file", str(self.passphrase_file()))


class Compressed(Mendfs):
    name = "compressed"
    creation = ("--compression", "zstd:3")


class PlainOnPlatters(Plain, OnPlatters):
    pass


class EncryptedOnPlatters(Encrypted, OnPlatters):
    pass


class CompressedBtrfs(Peer):
    """One copy of data and of metadata, on a loop device that goes with its mount."""

    name = "btrfs"
    disk_count = 1

    def prepare(self) -> None:
        run("truncate", "--size=64G", self.disks[0])
        run("mkfs.btrfs", "-q", "-d", "single", "-m", "single", self.disks[0])

    def mount(self) -> None:
        run("mount", "-o", "loop,noatime,compress=zstd:3", self.disks[0], self.root)


class FileOf(LargeFile):
    def __init__(self, path: Path, mib: int, content: bytes) -> None:
        super().__init__(path, mib)
        self.blocks = [bytearray(content[at : at + (1 << 20)]) for at in range(0, PERIOD, 1 << 20)]

    def numbered(self, number: int) -> bytearray:
        self.block = self.blocks[number % len(self.blocks)]
        return super().numbered(number)


def prose() -> bytes:
    """Made-up words that follow Zipf's law, which zstd:3 shrinks to about a third."""
    draw, ranks = random.Random(1), range(1, 2000)
    words = ["".join(draw.choices(string.ascii_lowercase, k=draw.randint(3, 9))) for _ in ranks]
    return " ".join(draw.choices(words, [1 / rank for rank in ranks], k=PERIOD // 4)).encode()


def turns(settings: Namespace, items: Sequence[Item]) -> Iterator[Item]:
    """Each round starts one further on, so that none gains from its place."""
    for start in range(settings.rounds):
        yield from (items[(start + step) % len(items)] for step in range(len(items)))


def status(mendfs: Mendfs) -> Any:
    return json.loads(run(mendfs.program, "status", "--json", mendfs.root))


def sequential(peer: Peer, file: LargeFile) -> Figures:
    return {
        "Sequential write, MiB/s": cold_rate(peer, file.mib, file.write),
        "Sequential read, MiB/s": cold_rate(peer, file.mib, file.read),
    }


def memory(settings: Namespace) -> None:
    """Plain, encrypted, compressed, gocryptfs on mergerfs, and the program that OLD names."""
    table, noise = Table(), os.urandom(PERIOD)
    kinds: list[type[Peer]] = [Plain, Encrypted, Compressed, Gocryptfs]
    ratios = [("encrypted", "plain"), ("encrypted", "gocryptfs"), ("compressed", "plain")]
    if "OLD" in os.environ:
        kinds.append(type("Old", (Mendfs,), {"name": "old", "program": os.environ["OLD"]}))
        ratios.append(("plain", "old"))
    for kind in turns(settings, kinds):
        with kind(settings.scratch) as peer:
            file = FileOf(peer.root / "large", settings.mib, noise)
            figures = sequential(peer, file)
            peer.remount()
            table.add(peer.name, figures | {"Random 4K reads a second": file.random_rate("read")})
    print("Random bytes\n")
    table.print(*ratios)

    table, text = Table(), prose()
    for volume in turns(settings, (Compressed, Plain)):
        with volume(settings.scratch) as mendfs:
            figures = sequential(mendfs, FileOf(mendfs.root / "large", settings.mib, text))
            ratio = status(mendfs)["compression_ratio"] if volume is Compressed else 1
            table.add(mendfs.name, figures | {"Compression ratio": ratio})
    print("\nCompressible bytes\n")
    table.print(("compressed", "plain"))


def disks(settings: Namespace) -> None:
    """Plain and encrypted on modelled disks, at the first size of readahead."""
    table, Platters.readahead_kib = Table(), settings.readahead[0]
    for kind in turns(settings, (PlainOnPlatters, EncryptedOnPlatters)):
        with kind(settings.scratch) as peer:
            table.add(peer.name, sequential(peer, LargeFile(peer.root / "large", settings.mib)))
    print(f"Readahead of {Platters.readahead_kib} KiB\n")
    table.print(("encrypted", "plain"))


def size(tree: Path) -> int:
    return sum(path.lstat().st_size for path in tree.rglob("*") if path.is_file())


def crates() -> list[Path]:
    """Those of Cargo.lock that are unpacked, in its order, but for any that would not fit."""
    registry = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")) / "registry/src"
    unpacked = {path.name: path for path in registry.glob("*/*")}
    chosen, room = [], TREE_BYTES
    for crate in tomllib.loads((HERE / "../../Cargo.lock").read_text())["package"]:
        path = unpacked.get(f"{crate['name']}-{crate['version']}")
        if path and (needed := size(path)) <= room:
            chosen.append(path)
            room -= needed
    if not chosen:
        raise SystemExit(f"{registry} has none of the crates; build, or give --tree")
    return chosen


def footprint(settings: Namespace) -> None:
    """The space that a source tree takes with zstd:3, beside btrfs. One round."""
    table, trees = Table(), [settings.tree.resolve()] if settings.tree else crates()

    def copy_to(peer: Peer) -> None:
        run("cp", "--recursive", *trees, peer.root)
        peer.remount()
        for tree in trees:
            run("diff", "--brief", "--recursive", "--no-dereference", tree, peer.root / tree.name)

    with Compressed(settings.scratch) as mendfs:
        copy_to(mendfs)
        code = status(mendfs)
        shards = (shard for disk in mendfs.disks for shard in disk.rglob("*.shard"))
        raw = sum(shard.stat().st_size for shard in shards) / (1 << 20)
        # Metadata has more parity than data, so this still counts some of that.
        net = raw * code["data"] / (code["data"] + code["parity"])
        table.add("mendfs", {"Without parity, MiB": net, "Raw, MiB": raw})
    with CompressedBtrfs(settings.scratch) as btrfs:
        copy_to(btrfs)
        usage = run("btrfs", "filesystem", "df", "--raw", btrfs.root)
        used = sum(map(int, re.findall(r"(?m)^(?:Data|Metadata),.* used=(\d+)", usage)))
        table.add("btrfs", dict.fromkeys(table.rows(), used / (1 << 20)))
    print(f"{sum(map(size, trees)) / (1 << 20):,.1f} MiB of files\n")
    table.print(("mendfs", "btrfs"))


def milliseconds(work: Callable[[], object], before: Callable[[], object] = lambda: None) -> float:
    """The median of several calls, for what is too brief to time once."""
    times = []
    for _ in range(9):
        before()
        times.append(seconds(work))
    return statistics.median(times) * 1000


class History(Mendfs):
    """Small files that change one at a time. It is mounted only in its turn, to disturb no other."""

    def __init__(self, scratch: Path, name: str, count: int) -> None:
        self.name, self.changes, self.taken = name, 0, 0
        super().__init__(scratch)
        self.small = SmallFiles(self.root / "old", count, largest=200)
        self.small.write()
        self.unmount()

    def stop(self) -> None:
        if self.daemon.poll() is None:
            self.unmount()

    def change(self) -> None:
        self.changes += 1
        path = Path(self.small.files[self.changes % len(self.small.files)][0])
        path.write_bytes(os.urandom(200))
        fsync(path)

    def snapshot(self) -> None:
        self.taken += 1
        run(self.program, "snapshot", "create", self.root, f"s{self.taken}")

    def listing(self) -> Figures:
        command = partial(run, self.program, "snapshot", "list", self.root)
        return {"`snapshot list`, ms": milliseconds(command)}

    def first_read(self) -> None:
        self.mount()
        Path(self.small.files[0][0]).read_bytes()

    def costs(self, mib: int) -> Figures:
        large, small = LargeFile(self.root / "large", mib), SmallFiles(self.root / "new", 5000)
        figures = {
            "Mount and first read, ms": milliseconds(self.first_read, self.stop),
            "`status`, ms": milliseconds(partial(run, self.program, "status", self.root)),
            "Sequential write, ms": 1000 / cold_rate(self, 1, large.write),
            "Create 5,000 small files, ms": 1000 / cold_rate(self, 1, small.write),
        } | self.listing()
        large.path.unlink()
        small.delete()
        self.unmount()
        return figures


def snapshots(settings: Namespace) -> None:
    """One history with 1,000 snapshots and with none, and a snapshot of 100 times the files."""
    table, volume = Table(), partial(History, settings.scratch)
    with (
        volume("none", settings.files) as none,
        volume(f"{settings.snapshots:,} snapshots", settings.files) as many,
    ):
        for mendfs in (none, many):
            mendfs.mount()
            for _ in range(settings.snapshots):
                mendfs.change()
                if mendfs is many:
                    mendfs.snapshot()
            mendfs.unmount()
        for mendfs in turns(settings, (none, many)):
            table.add(mendfs.name, mendfs.costs(settings.mib))
    table.print((many.name, none.name))

    table = Table()
    with (
        volume(f"{settings.files:,} files", settings.files) as small,
        volume(f"{100 * settings.files:,} files", 100 * settings.files) as large,
    ):
        for mendfs in turns(settings, (small, large)):
            mendfs.mount()
            figures = {"`snapshot create`, ms": milliseconds(mendfs.snapshot, mendfs.change)}
            table.add(mendfs.name, figures | mendfs.listing())
            mendfs.unmount()
    print()
    table.print((large.name, small.name))


PARTS = (memory, disks, footprint, snapshots)
