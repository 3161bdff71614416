"""Experiments on a healthy volume."""

import os
from argparse import Namespace
from contextlib import ExitStack

from peers import Gluster, Mendfs, MendfsOnServers, Mergerfs, run
from table import Table
from workloads import Figures, LargeFile, full_round, seconds


def peers(settings: Namespace) -> None:
    """The same workloads on each filesystem, in turn."""
    table = Table()
    with ExitStack() as stack:
        kinds = (Mendfs, MendfsOnServers, Gluster, Mergerfs)
        running = [stack.enter_context(kind(settings.scratch)) for kind in kinds]
        for _ in range(settings.rounds):
            for peer in running:
                table.add(peer.name, full_round(peer))
    table.print(
        (Mendfs.name, Gluster.name),
        (Mendfs.name, Mergerfs.name),
        (MendfsOnServers.name, Gluster.name),
    )
    if settings.chart:
        settings.chart.write_text(table.chart(Mergerfs.name))


def release(settings: Namespace) -> None:
    """This build beside the program that OLD names, healthy and with two members lost."""
    for kind in (Mendfs, MendfsOnServers):
        old = type("Old", (kind,), {"name": f"old {kind.name}", "program": os.environ["OLD"]})
        table = Table()
        with kind(settings.scratch) as new_peer, old(settings.scratch) as old_peer:
            for number in range(settings.rounds):
                for peer in (new_peer, old_peer)[:: 1 if number % 2 else -1]:
                    table.add(peer.name, full_round(peer) | loss_round(peer))
        table.print((new_peer.name, old_peer.name))


def loss_round(peer: Mendfs) -> Figures:
    large, usual = LargeFile(peer.root / "large", 512), peer.options
    large.write()
    peer.options += ("--repair", "manual")
    peer.unmount()
    peer.lose_two()
    peer.mount()
    figures = {
        "Read with two lost, MiB/s": large.mib / seconds(large.read),
        "Rebuild two, MiB/s": large.mib / seconds(lambda: run(peer.program, "repair", peer.root)),
    }
    large.path.unlink()
    peer.options = usual
    return figures
