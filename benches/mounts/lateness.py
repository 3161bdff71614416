"""Experiments with a member that hangs or is slow."""

from argparse import Namespace

from peers import MENDFS, succeeds
from platters import OnPlatters, OnStallingDisk, Platters
from table import Table
from workloads import LargeFile, cold_rate, seconds


def hung(settings: Namespace) -> None:
    """The seconds that calls take just after one disk has begun to hang, on each kind of call."""
    table = Table()
    for call in ("nothing", "read", "write", "stat", "close"):
        with OnStallingDisk(settings.scratch) as mendfs:
            old, new = LargeFile(mendfs.root / "old", 256), LargeFile(mendfs.root / "new", 1)
            old.write()
            mendfs.remount()
            mendfs.hang(call)
            steps = {
                "Cold read of 256 MiB": old.read,
                "Status": lambda: succeeds(MENDFS, "status", mendfs.root),
                "First write and fsync": new.write,
                "Second write and fsync": new.write,
                "Status afterwards": lambda: succeeds(MENDFS, "status", mendfs.root),
            }
            table.add(call, {name: seconds(step) for name, step in steps.items()})
    table.print()


def slow(settings: Namespace) -> None:
    """Sequential reads from modelled spinning disks, with one of them ten times slower."""
    for kib in settings.readahead:
        table, Platters.readahead_kib = Table(), kib
        with OnPlatters(settings.scratch) as mendfs:
            large = LargeFile(mendfs.root / "large", 512)
            large.write()
            for _ in range(settings.rounds):
                for column, factor in (("even", 1), ("one slow", 10)):
                    mendfs.set_slowness(0, factor)
                    rate = cold_rate(mendfs, large.mib, large.read)
                    table.add(column, {f"MiB/s, readahead {kib} KiB": rate})
        table.print(("one slow", "even"))
