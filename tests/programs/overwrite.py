"""Overwrites a file at random until the filesystem dies, and later checks what is left of it.

overwrite.py write FILE LOG    notes in LOG each write that fsync has acknowledged
overwrite.py check FILE LOG    FILE must be as it was after that write, or after a later one
overwrite.py churn FILE TIMES  overwrites FILE and FILE's copy in the working directory
"""

import itertools
import os
import random
import sys
from collections.abc import Iterator
from pathlib import Path

SIZE = 4 << 20
BETWEEN_SYNCS = 7


def writes() -> Iterator[tuple[int, bytes]]:
    """Each is one call to the daemon, and so happens whole or not at all."""
    chance = random.Random(1)
    yield from ((offset, chance.randbytes(1 << 16)) for offset in range(0, SIZE, 1 << 16))
    while True:
        offset = chance.randrange(0, SIZE - (1 << 16), 4096)
        yield offset, chance.randbytes(chance.randrange(1, 1 << 16))


def write(path: Path, log: Path) -> None:
    file = os.open(path, os.O_CREAT | os.O_WRONLY)
    with log.open("w", buffering=1) as acknowledged:
        try:
            for count, (offset, data) in enumerate(writes(), 1):
                os.pwrite(file, data, offset)
                if count % BETWEEN_SYNCS == 0:
                    os.fsync(file)
                    print(count, file=acknowledged)
        except OSError as error:
            print(f"the filesystem has died: {error}")


def check(path: Path, log: Path) -> None:
    synced, found, model = int(log.read_text().split()[-1]), path.read_bytes(), bytearray()
    for count, (offset, data) in enumerate(itertools.islice(writes(), synced + BETWEEN_SYNCS), 1):
        model[offset : offset + len(data)] = data
        if count >= synced and model == found:
            return
    sys.exit(f"{path} is not as it was at any moment since write {synced}")


def churn(path: Path, times: int) -> None:
    files = [os.open(name, os.O_WRONLY) for name in (path, path.name)]
    chance, size, length = random.Random(1), path.stat().st_size, 1 << 15
    for _ in range(times * size // length):
        offset, data = chance.randrange(size - length), chance.randbytes(length)
        for file in files:
            os.pwrite(file, data, offset)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", file, log]:
            write(Path(file), Path(log))
        case ["check", file, log]:
            check(Path(file), Path(log))
        case ["churn", file, times]:
            churn(Path(file), int(times))
        case _:
            sys.exit(__doc__)
