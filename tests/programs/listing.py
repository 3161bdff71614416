"""Lists a large directory while it changes: listing.py DIRECTORY ENTRIES.

An entry that nobody touches must appear exactly once.
"""

import collections
import itertools
import os
import random
import subprocess
import sys
import threading
from pathlib import Path


def change(directory: Path, names: list[str], stop: threading.Event) -> None:
    """Renames, removes and makes the entries in `names`, all over the directory."""
    random.Random(1).shuffle(names)
    queue = collections.deque(names)
    for count in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
        old, new = directory / queue.popleft(), directory / f"new-{count}"
        if count % 2:
            old.rename(new)
        else:
            old.unlink()
            os.mknod(new)
        queue.append(new.name)


def main(directory: Path, entries: int) -> None:
    names = [f"{'kept' if number % 4 else 'doomed'}-{number}" for number in range(entries)]
    for name in names:
        os.mknod(directory / name)
    kept = sorted(name for name in names if name.startswith("kept"))
    stop = threading.Event()
    doomed = [name for name in names if name.startswith("doomed")]
    changer = threading.Thread(target=change, args=(directory, doomed, stop), daemon=True)
    changer.start()
    for _ in range(3):
        # It complains of entries that go between its readdir and its stat.
        ls = subprocess.run(["ls", "-l", directory], check=False, capture_output=True, text=True)
        listed = sorted(word for word in ls.stdout.split() if word.startswith("kept"))
        assert listed == kept, f"{len(listed)} entries were listed, of {len(kept)}"
    assert changer.is_alive()
    stop.set()
    changer.join()
    assert len(os.listdir(directory)) == entries


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
