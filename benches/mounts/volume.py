"""Experiments on how cost, memory and raw space grow with the volume."""

import os
import random
import subprocess
import time
from argparse import Namespace
from functools import partial

from peers import Mendfs, Mergerfs, run, wait_for
from table import Table
from workloads import Figures, LargeFile, SmallFiles, cold_rate, full_round, seconds, small_round

BATCH = 100_000


def tenfold(settings: Namespace) -> None:
    """The workloads with 512 MiB and 2,000 files, and with ten times as much."""
    # The machine itself may be slower with more data, which mergerfs would show too.
    table, control = Table(), Table()
    for _ in range(settings.rounds):
        for column, scale in (("once", 1), ("tenfold", 10)):
            with Mendfs(settings.scratch) as mendfs:
                table.add(column, full_round(mendfs, scale) | {"Peak memory, MiB": mendfs.peak})
            with Mergerfs(settings.scratch) as mergerfs:
                control.add(f"mergerfs {column}", full_round(mergerfs, scale))
    table.print(("tenfold", "once"))
    print()
    control.print(("mergerfs tenfold", "mergerfs once"))


def million(settings: Namespace) -> None:
    """Operations on a volume of 100,000 files, and of a million."""
    table = Table()
    with Mendfs(settings.scratch) as mendfs:
        for batches in range(1, 11):
            SmallFiles(mendfs.root / str(batches), BATCH, largest=200).write()
            for _ in range(settings.rounds if batches in (1, 10) else 0):
                table.add(f"{batches * BATCH:,} files", probe(mendfs, batches))
    table.print(("1,000,000 files", "100,000 files"))


def probe(mendfs: Mendfs, batches: int) -> Figures:
    draw = random.Random(1).randrange
    picks = [(1 + draw(batches), draw(BATCH)) for _ in range(500)]
    paths = [mendfs.root / f"{batch}/d{number // 100}/f{number}" for batch, number in picks]
    mendfs.remount()
    figures = small_round(mendfs, 5000)
    figures["Scattered files read a second"] = cold_rate(
        mendfs, len(paths), lambda: [path.read_bytes() for path in paths]
    )
    mendfs.unmount()
    figures["Mount, seconds"] = seconds(mendfs.mount)
    # Nearly as much as the journal holds before a checkpoint retires it.
    unsettled = SmallFiles(mendfs.root / "unsettled", 20_000, largest=200)
    unsettled.write()
    mendfs.crash()
    figures["Mount after a crash, seconds"] = seconds(mendfs.mount)
    unsettled.read()
    unsettled.delete()
    # The kernel then holds every inode, and the daemon counts each.
    sum(len(names) for _, _, names in os.walk(mendfs.root))
    return figures | {"Peak memory, MiB": max(mendfs.peak, mendfs.memory())}


def churn(settings: Namespace) -> None:
    """The daemon's memory while a million files are created and deleted."""
    table = Table()
    with Mendfs(settings.scratch) as mendfs:
        for batches in range(1, 11):
            files = SmallFiles(mendfs.root / str(batches), BATCH, largest=200)
            files.write()
            files.delete()
            if batches in (2, 5, 10):
                table.add(f"{batches * BATCH:,} files", {"Peak memory, MiB": mendfs.memory()})
    table.print(("1,000,000 files", "500,000 files"))


def listing(settings: Namespace) -> None:
    """`ls -l` of one directory of 10,000 entries, and of 100,000."""
    table = Table()
    with Mendfs(settings.scratch) as mendfs:
        for count in (BATCH // 10, BATCH):
            folder = mendfs.root / str(count)
            folder.mkdir()
            for number in range(count):
                os.mknod(folder / str(number))
            for _ in range(settings.rounds):
                rate = cold_rate(mendfs, count, partial(run, "ls", "-l", folder))
                table.add(f"{count:,}", {"Entries a second": rate})
    table.print(("100,000", "10,000"))


def space(settings: Namespace) -> None:
    """Raw space while a file is overwritten 20 times at random, and after it is deleted."""
    table = Table()
    for mib in (256, 1024):
        with Mendfs(settings.scratch) as mendfs:
            table.add(f"{mib:,} MiB", overwrite(mendfs, mib))
    table.print()


def overwrite(mendfs: Mendfs, mib: int) -> Figures:
    def raw_mib() -> int:
        # A shard may go while it is being counted.
        usage = subprocess.run(["du", "-scm", *mendfs.disks], capture_output=True, check=False)
        return int(usage.stdout.split()[-2])

    file, peak = LargeFile(mendfs.root / "file", mib), 0
    file.write()
    job = [
        "--rw=randwrite",
        "--bs=64k",
        "--norandommap",
        f"--size={mib}m",
        f"--io_size={20 * mib}m",
    ]
    command = ["fio", "--name=job", f"--filename={file.path}", *job]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as fio:
        while fio.poll() is None:
            peak = max(peak, raw_mib())
            time.sleep(0.1)
    if fio.returncode != 0:
        raise RuntimeError("the overwrites failed")
    file.path.unlink()
    return {
        "Peak raw MiB": peak,
        "Beyond twice the coded size": peak - 2 * mib * 6 // 4,
        "Seconds to shrink": seconds(lambda: wait_for(lambda: raw_mib() < 8, 0.1)),
    }
