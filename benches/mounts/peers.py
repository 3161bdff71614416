"""The filesystems under test. Each keeps its backing directories in a home of its own."""

import os
import shutil
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

MENDFS = os.environ["MENDFS"]
PATIENCE_SECONDS = 300

Item = TypeVar("Item")
Result = TypeVar("Result")


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def succeeds(*command: str | Path) -> bool:
    return subprocess.run(command, check=False, capture_output=True).returncode == 0


def together(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(work, items))


def wait_for(condition: Callable[[], bool], pause: float = 0.01) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} never came true")
        time.sleep(pause)


class Peer(ABC):
    name: str
    disk_count = 6

    def __init__(self, scratch: Path) -> None:
        self.home = scratch / self.name
        self.root = self.home / "mnt"
        self.disks = [self.home / f"d{number}" for number in range(1, self.disk_count + 1)]
        self.root.mkdir(parents=True)
        self.prepare()
        self.mount()

    def prepare(self) -> None:
        for disk in self.disks:
            disk.mkdir()

    def passphrase_file(self) -> Path:
        path = self.home / "passphrase"
        path.touch(0o600)
        path.write_text("a passphrase for benchmarks\n")
        return path

    @abstractmethod
    def mount(self) -> None: ...

    def unmount(self) -> None:
        run("umount", self.root)

    def remount(self) -> None:
        """Empties the filesystem's own caches. Its backing files stay in memory."""
        self.unmount()
        self.mount()

    def stop(self) -> None:
        self.unmount()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.home)


class Mergerfs(Peer):
    name = "mergerfs"

    def mount(self) -> None:
        run("mergerfs", ":".join(map(str, self.disks)), self.root)


class Gocryptfs(Peer):
    """On mergerfs, both with default options."""

    name = "gocryptfs"

    def prepare(self) -> None:
        self.below = Mergerfs(self.home)
        self.command = ["gocryptfs", "-q", "-nosyslog", f"-passfile={self.passphrase_file()}"]
        # A cheap key derivation shortens only the mounts, which are not timed.
        run(*self.command, "-init", "-scryptn=10", self.below.root)

    def mount(self) -> None:
        if not self.below.root.is_mount():
            self.below.mount()
        # Its daemon would hold a pipe open.
        command = [*self.command, str(self.below.root), str(self.root)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def unmount(self) -> None:
        super().unmount()
        wait_for(lambda: succeeds("umount", self.below.root))


class Gluster(Peer):
    """A dispersed 4+2 volume with default options."""

    name = "GlusterFS"
    # It refuses 127.0.0.1 as the host of a brick.
    HOST = "127.1.1.1"

    def command(self, *words: str) -> list[str]:
        return ["gluster", "--mode=script", f"--glusterd-sock={self.home}/socket", "volume", *words]

    def prepare(self) -> None:
        options = {
            "working-directory": f"{self.home}/state",
            "run-directory": f"{self.home}/run",
            "glusterd-sockfile": f"{self.home}/socket",
            "transport.socket.bind-address": self.HOST,
        }
        flags = [f"--xlator-option=management.{name}={value}" for name, value in options.items()]
        run("glusterd", f"--pid-file={self.home}/pid", f"--log-file={self.home}/log", *flags)
        bricks = [f"{self.HOST}:{disk}" for disk in self.disks]
        run(*self.command("create", "peer", "disperse", "6", "redundancy", "2", *bricks, "force"))
        run(*self.command("start", "peer"))

    def mount(self) -> None:
        log = f"--log-file={self.home}/client.log"
        run("glusterfs", f"--volfile-server={self.HOST}", "--volfile-id=peer", log, self.root)
        wait_for(lambda: succeeds("touch", self.root), 0.1)

    def stop(self) -> None:
        self.unmount()
        run(*self.command("stop", "peer", "force"))
        daemon = int((self.home / "pid").read_text())
        os.kill(daemon, signal.SIGTERM)
        wait_for(lambda: not Path(f"/proc/{daemon}/fd/0").exists())


class Mendfs(Peer):
    """A 4+2 volume on directories, with default options but for those that are set here."""

    name = "mendfs"
    program = MENDFS
    options: tuple[str, ...] = ()
    # Options for the first mount alone, which makes the volume.
    creation: tuple[str, ...] = ()
    # The most memory that any of its daemons has had, in MiB.
    peak = 0.0

    def prepare(self) -> None:
        self.members = [str(disk) for disk in self.disks]

    def mount(self) -> None:
        options, self.creation = (*self.creation, *self.options), ()
        command = [self.program, "mount", "--create", "--foreground", *options, str(self.root)]
        quiet = os.environ | {"MENDFS_LOG": "error"}
        self.daemon = subprocess.Popen(
            [*command, *self.members], env=quiet, stdout=subprocess.DEVNULL
        )
        wait_for(lambda: self.is_mounted() or self.daemon.poll() is not None, 0.002)
        if self.daemon.poll() is not None:
            raise RuntimeError("mendfs did not mount")
        # The daemon answers once it has finished setting the mount up.
        os.statvfs(self.root)

    def is_mounted(self) -> bool:
        return os.path.ismount(self.root)

    def memory(self, field: str = "VmHWM") -> float:
        lines = Path(f"/proc/{self.daemon.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

    def unmount(self) -> None:
        self.peak = max(self.peak, self.memory())
        run(self.program, "unmount", self.root)
        self.daemon.wait()

    def crash(self) -> None:
        self.peak = max(self.peak, self.memory())
        self.daemon.kill()
        self.daemon.wait()
        run("umount", "--lazy", self.root)

    def lose_two(self) -> None:
        for disk in self.disks[1::3]:
            shutil.rmtree(disk)


class MendfsOnServers(Mendfs):
    name = "mendfs-servers"

    def prepare(self) -> None:
        key = str(self.home / "key")
        run(self.program, "keygen", key)
        self.options = ("--key-file", key)
        serve = [self.program, "serve", "--listen", "127.0.0.1:0", *self.options]
        self.servers = [
            subprocess.Popen([*serve, disk], stdout=subprocess.PIPE, text=True)
            for disk in self.disks
        ]
        self.members = [it.stdout.readline().strip() for it in self.servers if it.stdout]

    def stop(self) -> None:
        self.unmount()
        for server in self.servers:
            server.terminate()
            server.wait()
