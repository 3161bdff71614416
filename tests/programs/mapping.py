"""Copies a file through a shared mapping, in random order: mapping.py SOURCE TARGET."""

import mmap
import random
import sys
from pathlib import Path

PIECE = 3000

data = Path(sys.argv[1]).read_bytes()
offsets = list(range(0, len(data), PIECE))
random.Random(1).shuffle(offsets)
with open(sys.argv[2], "w+b") as target:
    target.truncate(len(data))
    mapping = mmap.mmap(target.fileno(), len(data))
for count, offset in enumerate(offsets):
    mapping[offset : offset + PIECE] = data[offset : offset + PIECE]
    if count == len(offsets) // 4:
        mapping.flush()
