"""surviving ORIGINAL PARTIAL MEMBER...: fails unless PARTIAL has each byte of ORIGINAL that lies in a
data shard on those members, and zeros for all others. ORIGINAL must be noise."""

import sys
from pathlib import Path

HEADER, FRAME, BLOCK = 128, 4100, 4096

original, partial = (Path(name).read_bytes() for name in sys.argv[1:3])
expected = bytearray(len(original))
for member in sys.argv[3:]:
    for shard in Path(member).rglob("*-[0-3].shard"):
        frames = shard.read_bytes()
        for start in range(HEADER, len(frames), FRAME):
            block = frames[start : start + BLOCK]
            # A commit can end a segment anywhere, and zeros then fill its last block.
            filled = block.rstrip(b"\0")
            if len(filled) >= 16 and (at := original.find(filled)) >= 0:
                expected[at : at + len(filled)] = filled
            elif (at := block.find(original[:16])) >= 0:
                expected[: BLOCK - at] = block[at:]
            elif (at := block.find(original[-16:])) >= 0:
                expected[-at - 16 :] = block[: at + 16]
assert any(expected)
assert partial[16:-16] == expected[16:-16]
