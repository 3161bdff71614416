"""What the number of segments costs. They are made small, so that many fit."""

import json
import os
import socket
import statistics
import subprocess
import time
import urllib.request
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from peers import Mendfs, run, wait_for
from table import Table
from workloads import Figures, seconds

SEGMENT = 64 << 10
SIZES = (1_000, 10_000, 100_000)
IDLE_SECONDS = 15
BUSY_SECONDS = 20


class Small(Mendfs):
    def prepare(self) -> None:
        super().prepare()
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.metrics = f"127.0.0.1:{free.getsockname()[1]}"
        self.options = ("--segment-size", str(SEGMENT), "--metrics", self.metrics)

    def is_listed(self) -> bool:
        command = [self.program, "status", "--json", str(self.root)]
        return not json.loads(subprocess.check_output(command))["listing"]

    def cpu_seconds(self) -> float:
        tasks = Path(f"/proc/{self.daemon.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def scale(settings: Namespace) -> None:
    """A volume of 1,000 segments of 64 KiB, of 10,000 and of 100,000. It takes 12 GiB."""
    table, noise = Table(), os.urandom(100 * SEGMENT)
    with Small(settings.scratch) as mendfs:
        for number in range(SIZES[-1] // 100):
            (mendfs.root / str(number)).write_bytes(noise)
            for _ in range(settings.rounds if (number + 1) * 100 in SIZES else 0):
                table.add(f"{(number + 1) * 100:,}", probe(mendfs, number // 2))
    table.print((f"{SIZES[-1]:,}", f"{SIZES[0]:,}"))


def probe(mendfs: Small, number: int) -> Figures:
    def first_read() -> None:
        mendfs.mount()
        with (mendfs.root / str(number)).open("rb", buffering=0) as file:
            file.read(4096)

    def milliseconds(call: Callable[[], object]) -> float:
        return statistics.median(seconds(call) for _ in range(41)) * 1000

    def scrape() -> None:
        with urllib.request.urlopen(f"http://{mendfs.metrics}/metrics") as answer:
            answer.read()

    def statfs() -> None:
        os.statvfs(mendfs.root)

    mendfs.unmount()
    figures = {"Mount and first read, s": seconds(first_read)}
    figures["Then listing, s"] = seconds(lambda: wait_for(mendfs.is_listed, 0.02))
    figures["`status`, ms"] = milliseconds(lambda: run(mendfs.program, "status", mendfs.root))
    figures["`statfs`, ms"] = milliseconds(statfs)
    figures["Metrics, ms"] = milliseconds(scrape)
    before = mendfs.cpu_seconds()
    time.sleep(IDLE_SECONDS)
    figures["Idle, ms of CPU a second"] = (mendfs.cpu_seconds() - before) * 1000 / IDLE_SECONDS
    # These wait for any job that has the store's lock or the catalog's.
    slowest, until = 0.0, time.monotonic() + BUSY_SECONDS
    while time.monotonic() < until:
        slowest = max(slowest, seconds(statfs), seconds(lambda: os.utime(mendfs.root)))
        time.sleep(0.001)
    figures["Slowest call around a checkpoint, ms"] = slowest * 1000
    return figures | {"Memory, MiB": mendfs.memory("VmRSS"), "Peak memory, MiB": mendfs.memory()}
