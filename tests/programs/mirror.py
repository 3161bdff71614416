"""Does the same random things in two new directories: mirror.py SEED STOP FIRST SECOND.

Each call must give the same result, or the same error, in both. It ends once the file STOP exists.
"""

import errno
import itertools
import os
import random
import sys
from pathlib import Path

LEAST_STEPS = 500


def through(path: Path, flags: int, call, *arguments):
    file = os.open(path, flags, 0o644)
    try:
        return call(file, *arguments)
    finally:
        os.close(file)


def read(file: int, length: int, offset: int) -> bytes:
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file, length, offset)


def step(seed: str, top: Path):
    chance = random.Random(seed)
    path, other = (top.joinpath(*chance.choices("abcd", k=chance.randint(1, 3))) for _ in "12")
    offset, length = chance.randrange(1 << 19), chance.randrange(1 << chance.randrange(19))
    flags, data = os.O_WRONLY | os.O_CREAT, chance.randbytes(length)
    calls = {
        lambda: through(path, flags, os.pwrite, data, offset): 8,
        lambda: through(path, os.O_RDONLY, read, length, offset): 6,
        lambda: through(path, os.O_RDONLY, os.fsync): 1,
        lambda: os.truncate(path, offset): 1,
        lambda: os.mkdir(path): 2,
        lambda: os.rmdir(path): 1,
        lambda: os.unlink(path): 3,
        lambda: os.link(path, other): 2,
        lambda: os.rename(path, other): 3,
        lambda: sorted(os.listdir(path)): 1,
        lambda: path.is_file() and (path.stat().st_size, path.stat().st_nlink): 1,
    }
    try:
        return chance.choices(list(calls), calls.values())[0]()
    except OSError as error:
        return errno.errorcode[error.errno]


def main(seed: str, stop: Path, *tops: Path) -> None:
    for top in tops:
        top.mkdir(parents=True)
    for count in itertools.count():
        first, second = (step(f"{seed} {count}", top) for top in tops)
        if first != second:
            sys.exit(f"step {count} of seed {seed} gave {first!r:.80}, not {second!r:.80}")
        if count >= LEAST_STEPS and stop.exists():
            print(f"seed {seed}: {count} steps")
            return


if __name__ == "__main__":
    main(sys.argv[1], *map(Path, sys.argv[2:]))
