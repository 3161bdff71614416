#!/usr/bin/env python3
"""Shows the status page to Chromium in each state of a volume whose names are all hostile.

    sudo scripts/test-page.py DIRECTORY    saves screenshots there, for a person to look at

It needs Debian's chromium and chromium-driver, and takes the program from MENDFS or a debug build.
It runs in namespaces of its own, so the browser reaches nothing but the mount.
"""

import base64
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parent.parent / "target"))
MENDFS = Path(os.environ.get("MENDFS", TARGET / "debug/mendfs")).absolute()
PAGE, DRIVER = "http://127.0.0.1:9740/", "http://127.0.0.1:9515"
POINT = "</title><img id=pwned src=x>"
HOSTILE = [
    "</title></text></svg><script id=pwned>alert(1)</script>",
    "\"'><img id=pwned src=x onerror=alert(1)> &lt; ]]> <!--",
    "W" * 200,
    "\u202eright to left\n\x1b[31m שלום Z" + "\u0301" * 40,
    "`touch pwned` {{7*7}} %s",
    "plain",
]
SCREENS = [("phone", 360, "light"), ("narrow", 320, "dark"), ("desktop", 1280, "light")]

INSPECT = """return {
    injected: document.querySelectorAll('#pwned, script, img, [onerror]').length,
    fetched: performance.getEntriesByType('resource').length,
    too_wide: [...document.querySelectorAll('html, header, section, li')]
        .filter(box => box.scrollWidth > box.clientWidth).length,
    names: [...document.querySelectorAll('.members h3')].map(name => name.textContent),
    state: document.querySelector('h1').textContent,
    newcomers: document.querySelectorAll('.live .newcomer').length,
    height: Math.ceil(document.body.getBoundingClientRect().height),
}"""


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def await_true(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "a state was never reached"
        time.sleep(0.2)


def status() -> Any:
    answer = subprocess.run(
        [MENDFS, "status", "--json", "mnt/" + POINT], capture_output=True, check=False
    )
    return json.loads(answer.stdout)


def drive(path: str, **body: object) -> Any:
    request = urllib.request.Request(DRIVER + path, json.dumps(body).encode())
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return json.load(opener.open(request))["value"]
    except urllib.error.HTTPError as error:
        sys.exit(f"{path}: {error.read().decode()}")


class Browser:
    def __init__(self, shots: Path) -> None:
        driver = subprocess.Popen(["chromedriver", "--port=9515"], stdout=subprocess.PIPE)
        assert driver.stdout and any(b"successfully" in line for line in driver.stdout)
        flags = ["--headless", "--disable-gpu", "--disable-background-networking"]
        flags += ["--no-proxy-server", "--hide-scrollbars"]
        # Chromium has no sandbox for root, and does not start without being told so.
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []
        wishes = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}}
        session = drive("/session", capabilities={"alwaysMatch": wishes})
        self.driver, self.shots, self.session = driver, shots, f"/session/{session['sessionId']}"

    def tools(self, command: str, **params: object) -> Any:
        return drive(f"{self.session}/goog/cdp/execute", cmd=command, params=params)

    def resize(self, width: int, height: int) -> None:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        self.tools("Emulation.setDeviceMetricsOverride", **size)

    def check(self, state: str, newcomers: int = 0) -> None:
        for screen, width, scheme in SCREENS:
            colours = [{"name": "prefers-color-scheme", "value": scheme}]
            self.tools("Emulation.setEmulatedMedia", features=colours)
            self.resize(width, 700)
            drive(f"{self.session}/url", url=PAGE)
            # This cancels the page's own refresh, which could come in the middle of a screenshot.
            self.tools("Page.stopLoading")
            found = drive(f"{self.session}/execute/sync", script=INSPECT, args=[])
            self.resize(width, found["height"])
            image = base64.b64decode(self.tools("Page.captureScreenshot")["data"])
            (self.shots / f"{state}-{screen}.png").write_bytes(image)
            assert not (found["injected"] or found["fetched"] or found["too_wide"]), found
            assert (found["state"], found["newcomers"]) == (state, newcomers), found
            for name in filter(str.isprintable, HOSTILE):
                assert any(shown.endswith(name) for shown in found["names"]), (name, found)
            print(f"ok {state}, {screen}", flush=True)


def make_disk(number: int) -> Path:
    """A loop device, with a record in this namespace's own udev database."""
    disk, image = Path(f"disk{number}"), f"disk{number}.img"
    disk.mkdir()
    run("truncate", "-s", f"{64 + 16 * number}M", image)
    run("mkfs.ext4", "-q", image)
    run("mount", "-o", "loop", image, disk)
    device = disk.stat().st_dev
    model = HOSTILE[0] if number == 1 else "WDC WD40EFRX-68N32N0"
    record = f"E:ID_MODEL={model}\nE:ID_SERIAL_SHORT=WD-WCC7K{number}PX41TE\n"
    Path(f"/run/udev/data/b{os.major(device)}:{os.minor(device)}").write_text(record)
    return disk


def play(shots: Path) -> None:
    run("ip", "link", "set", "lo", "up")
    run("mount", "-t", "tmpfs", "run", "/run")
    Path("/run/udev/data").mkdir(parents=True)
    disks = [make_disk(number) for number in range(len(HOSTILE))]
    members = [disk / name for disk, name in zip(disks, HOSTILE, strict=True)]
    point = Path("mnt", POINT)
    for path in [point, *members]:
        path.mkdir(parents=True)
    run(MENDFS, "create", "--segment-size", "1MiB", *members)
    slowly = ["--repair", "manual", "--repair-rate", "100KiB", "--metrics", "9740"]
    run(MENDFS, "mount", *slowly, point, *members)
    (point / "file").write_bytes(os.urandom(48 << 20))
    run("sync", point / "file")

    browser = Browser(shots)
    browser.check("healthy")
    for member in members[:2]:
        shutil.rmtree(member)
    await_true(lambda: status()["can_lose"] == 0)
    browser.check("degraded")
    subprocess.Popen([MENDFS, "repair", point])
    await_true(lambda: (status()["current_repair"] or {}).get("rebuilt_bytes", 0) > 1 << 20)
    browser.check("repairing", newcomers=2)
    run("umount", "--lazy", *disks[2:5])
    await_true(lambda: status()["state"] == "unavailable" and not status()["activity"])
    browser.check("unavailable")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        play(Path(sys.argv[2]))
    elif len(sys.argv) != 2:
        sys.exit(__doc__)
    else:
        directory = Path(sys.argv[1]).absolute()
        directory.mkdir(parents=True, exist_ok=True)
        apart = ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
        again = [sys.executable, str(Path(__file__).absolute()), "--inside", str(directory)]
        with tempfile.TemporaryDirectory() as scratch:
            settings = os.environ | {"MENDFS": str(MENDFS), "TMPDIR": scratch}
            sys.exit(
                subprocess.run(apart + again, cwd=scratch, env=settings, check=False).returncode
            )
