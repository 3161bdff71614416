"""Writes to a file and keeps it open: holder.py write|mmap SOURCE TARGET.

It prints a line once it has written. With mmap, only the mapping keeps the file open.
"""

import mmap
import os
import signal
import sys
from pathlib import Path

how, data = sys.argv[1], Path(sys.argv[2]).read_bytes()
target = os.open(sys.argv[3], os.O_RDWR | os.O_CREAT)
if how == "mmap":
    os.ftruncate(target, len(data))
    mapping = mmap.mmap(target, len(data))
    # Python maps a copy of the descriptor, and closing either would write the pages.
    os.closerange(target, target + 2)
    mapping[:] = data
else:
    os.write(target, data)
print("written", flush=True)
signal.pause()
