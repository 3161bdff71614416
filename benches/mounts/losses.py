"""Experiments with two of six members lost."""

import json
import shutil
import time
from argparse import Namespace
from pathlib import Path

from peers import MENDFS, Gluster, Mendfs, run, succeeds, wait_for
from table import Table
from workloads import Figures, LargeFile, cold_rate, seconds

MIB = 512


def degraded(settings: Namespace) -> None:
    """Sequential reads, healthy and with two members gone."""
    table = Table()
    with Mendfs(settings.scratch) as mendfs:
        mendfs.options = ("--repair", "manual")
        large = LargeFile(mendfs.root / "large", MIB)
        large.write()
        for _ in range(settings.rounds):
            table.add("healthy", {"MiB/s": cold_rate(mendfs, MIB, large.read)})
            mendfs.lose_two()
            table.add("degraded", {"MiB/s": cold_rate(mendfs, MIB, large.read)})
            run(MENDFS, "repair", mendfs.root)
    table.print(("degraded", "healthy"))


def rebuild(settings: Namespace) -> None:
    """The time to rebuild two members of a 512 MiB file; for GlusterFS, from its first byte."""
    table, gluster = Table(), Gluster(settings.scratch)
    with Mendfs(settings.scratch) as mendfs, gluster:
        mendfs.options = ("--repair", "manual")
        for peer in (mendfs, gluster):
            LargeFile(peer.root / "large", MIB).write()
            peer.remount()
        for _ in range(settings.rounds):
            mendfs.lose_two()
            table.add(mendfs.name, {"Seconds": seconds(lambda: run(MENDFS, "repair", mendfs.root))})
            table.add(gluster.name, {"Seconds": heal(gluster)})
        for peer in (mendfs, gluster):
            LargeFile(peer.root / "large", MIB).read()
    table.print((Gluster.name, Mendfs.name))


def heal(gluster: Gluster) -> float:
    disks = gluster.disks[1::3]
    # Otherwise the first brick would be healed before the second is back.
    run(*gluster.command("heal", "peer", "disable"))
    for disk in disks:
        brick = f"{gluster.HOST}:{disk}"
        run(*gluster.command("reset-brick", "peer", brick, "start"))
        shutil.rmtree(disk)
        run(*gluster.command("reset-brick", "peer", brick, brick, "commit", "force"))
    run(*gluster.command("heal", "peer", "enable"))

    def healed(disk: Path) -> int:
        return sum(file.stat().st_blocks * 512 for file in disk.glob("large"))

    wait_for(lambda: any(map(healed, disks)) or succeeds(*gluster.command("heal", "peer", "full")))
    wait_for(lambda: any(map(healed, disks)))
    return seconds(lambda: wait_for(lambda: min(map(healed, disks)) >= (MIB << 20) // 4))


def busy(settings: Namespace) -> None:
    """Sequential reads and writes, healthy and while a repair runs with default settings."""
    table = Table()
    with Mendfs(settings.scratch) as mendfs:
        LargeFile(mendfs.root / "ballast", 16 * MIB).write()
        old, new = LargeFile(mendfs.root / "old", MIB), LargeFile(mendfs.root / "new", MIB)
        old.write()

        def state() -> str:
            status = run("sh", "-c", '"$0" status --json "$1" || true', MENDFS, mendfs.root)
            return str(json.loads(status)["state"])

        def measure(expected: str) -> Figures:
            mendfs.remount()
            wait_for(lambda: state() == expected, 0.05)
            figures = {
                "Read, MiB/s": MIB / seconds(old.read),
                "Write, MiB/s": MIB / seconds(new.write),
            }
            if state() != expected:
                raise RuntimeError(f"the volume stopped being {expected} too early")
            new.path.unlink()
            return figures

        for _ in range(settings.rounds):
            table.add("healthy", measure("healthy"))
            mendfs.lose_two()
            table.add("repairing", measure("repairing"))
            run(MENDFS, "repair", mendfs.root)
            time.sleep(1)
    table.print(("repairing", "healthy"))
