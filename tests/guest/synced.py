#!/usr/bin/env python3
"""Makes synced writes until the power fails, and checks them afterwards.

In each directory, a round appends to a log with O_DSYNC, and puts a new file in place by fsync and
rename. The bytes follow from the round's number, so the check needs only the count of rounds.
"""

import argparse
import itertools
import os
import random
import shutil
import sys
from pathlib import Path

# In a journal record, in several, and in more than one FUSE call.
SIZES = [100, 5_000, 70_000, 1_200_000]
RECORD_SIZE = 3_000


def contents(number: int) -> bytes:
    return random.Random(number).randbytes(SIZES[number % len(SIZES)])


def record(number: int) -> bytes:
    return random.Random(-number).randbytes(RECORD_SIZE)


def write(directories: list[Path]) -> None:
    logs = []
    for directory in directories:
        directory.mkdir()
        logs.append(os.open(directory / "log", os.O_WRONLY | os.O_CREAT | os.O_DSYNC))
    for number in itertools.count(1):
        for directory, log in zip(directories, logs, strict=True):
            with open(directory / "draft", "wb") as draft:
                draft.write(contents(number))
                draft.flush()
                os.fsync(draft.fileno())
            (directory / "draft").rename(directory / str(number))
            # This makes the rename durable too.
            os.write(log, record(number))
        print("synced", number, flush=True)


def check(directory: Path, rounds: int) -> None:
    found = {int(path.name) for path in directory.glob("[0-9]*")}
    # A file that was not acknowledged may be absent, but not wrong.
    for number in sorted(found | set(range(1, rounds + 1))):
        if (directory / str(number)).read_bytes() != contents(number):
            sys.exit(f"{directory}/{number} has wrong bytes")
    log = (directory / "log").read_bytes()
    if len(log) < rounds * RECORD_SIZE:
        sys.exit(f"{directory}/log has lost records")
    if not b"".join(record(number + 1) for number in range(len(found))).startswith(log):
        sys.exit(f"{directory}/log has wrong bytes, or is ahead of the files")
    print(f"{directory}: {rounds} rounds were acknowledged, and {len(found)} are there")
    shutil.rmtree(directory)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    writer, checker = actions.add_parser("write"), actions.add_parser("check")
    checker.add_argument("--rounds", type=int, required=True)
    for action in writer, checker:
        action.add_argument("mountpoints", type=Path, nargs="+")
    arguments = parser.parse_args()
    directories = [mountpoint / "synced" for mountpoint in arguments.mountpoints]
    if arguments.action == "write":
        write(directories)
    else:
        for directory in directories:
            check(directory, arguments.rounds)


if __name__ == "__main__":
    main()
