"""Experiments on a healthy volume."""

import os
import re
import signal
import statistics
import subprocess
from argparse import Namespace
from collections.abc import Callable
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


def backing(settings: Namespace) -> None:
    """The calls on shards, over all six members, for one sequential GiB."""
    table = Table()
    with Mendfs(settings.scratch) as mendfs:
        large = LargeFile(mendfs.root / "large", 1024)
        table.add("writing", traced(mendfs, "pwrite64", large.write))
        mendfs.remount()
        table.add("reading", traced(mendfs, "pread64,preadv2", large.read))
    table.print()


def traced(mendfs: Mendfs, call: str, work: Callable[[], None]) -> Figures:
    log = mendfs.home / "trace"
    flags = ["--follow-forks", "--successful-only", "--decode-fds=path", "--string-limit=0"]
    command = ["strace", *flags, f"--trace={call}", f"--output={log}", f"-p{mendfs.daemon.pid}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as strace:
        if not strace.stderr or b"attached" not in strace.stderr.readline():
            raise RuntimeError("strace cannot follow the daemon")
        work()
        strace.send_signal(signal.SIGINT)
        strace.communicate()
    calls = re.findall(r"<(\S+\.shard)\S*>.* = (\d+)$", log.read_text(), re.MULTILINE)
    sizes = [int(size) / 1024 for _, size in calls]
    return {
        "Calls": len(sizes),
        "Median KiB": statistics.median(sizes),
        "Mean KiB": statistics.mean(sizes),
        "Files": len({name for name, _ in calls}),
    }
