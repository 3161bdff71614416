"""Writes copies of SOURCE in the ways that scatter a file.

writers.py together SOURCE FILE...    side by side, in turns
writers.py torrent SOURCE FILE        in random order
writers.py image SOURCE FILE          in order, and then six times over at random
"""

import os
import random
import sys
from pathlib import Path

PIECE = 64 << 10

how, source, *paths = sys.argv[1:]
data, draw = Path(source).read_bytes(), random.Random(1)
offsets = list(range(0, len(data), PIECE))
if how == "torrent":
    draw.shuffle(offsets)
elif how == "image":
    offsets += draw.choices(offsets, k=6 * len(offsets))
files = [os.open(path, os.O_WRONLY | os.O_CREAT) for path in paths]
for offset in offsets:
    for file in files:
        os.pwrite(file, data[offset : offset + PIECE], offset)
for file in files:
    os.fsync(file)
