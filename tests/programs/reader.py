"""Copies the files out of a healthy, unmounted volume: reader.py OUT MEMBER...

It knows only what docs/format.md says, and so tests that page. It decodes no parity.
"""

import functools
import io
import itertools
import os
import stat
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

BLOCK, SHARD_HEADER, PIECE_HEAD = 4096, 128, 96
LOW32, LOW64 = 2**32 - 1, 2**64 - 1


def reflected_crc(polynomial: int, ones: int) -> Callable[[bytes], int]:
    table = list(range(256))
    for _ in range(8):
        table = [entry >> 1 ^ polynomial * (entry & 1) for entry in table]

    def crc(data: bytes) -> int:
        value = ones
        for byte in data:
            value = table[value & 255 ^ byte] ^ value >> 8
        return value ^ ones

    return crc


crc32c = reflected_crc(0x82F63B78, LOW32)
crc64_nvme = reflected_crc(0x9A6C9329AC4BC9B5, LOW64)


def mix32(x: int) -> int:
    x &= LOW64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & LOW64
    x = (x ^ x >> 27) * 0x94D049BB133111EB & LOW64
    return (x ^ x >> 31) & LOW32


def key_of(letter: bytes, *numbers: int) -> bytes:
    parts = (number.to_bytes((number.bit_length() + 7) // 8, "big") for number in numbers)
    return letter + b"".join(bytes([len(part)]) + part for part in parts)


class Fields(io.BytesIO):
    def more(self) -> bool:
        return self.tell() < len(self.getvalue())

    def take(self, count: int) -> bytes:
        data = self.read(count)
        assert len(data) == count, "a field is cut short"
        return data

    def u8(self) -> int:
        return self.take(1)[0]

    def uint(self) -> int:
        byte = self.u8()
        return byte if byte < 128 else byte & 127 | self.uint() << 7

    def uints(self, count: int) -> tuple[int, ...]:
        return tuple(self.uint() for _ in range(count))

    def blob(self) -> bytes:
        return self.take(self.uint())

    def each(self) -> range:
        """Counts the items of a list, or of an option."""
        return range(self.uint())

    def layout(self) -> tuple[int, ...]:
        return *self.take(3), *self.uints(2)


def body_of(data: bytes, magic: bytes) -> Fields:
    assert data[:10] == magic + b"\1\0", f"{data[:10]} is not version 1 of {magic}"
    end = 14 + int.from_bytes(data[10:14], "little")
    assert crc32c(data[:end]).to_bytes(4, "little") == data[end : end + 4], f"{magic} is damaged"
    return Fields(data[14:end])


class Root:
    def __init__(self, path: Path) -> None:
        body = body_of(path.read_bytes(), b"MENDROOT")
        features = {body.blob() for _ in body.each()}
        assert features <= {b"segment-classes"}, f"not all of {features} are known"
        fields = Fields(body.blob())
        self.volume, self.age, self.k = fields.take(16), fields.uints(2), fields.take(3)[0]
        for _ in fields.each():
            _id, address = fields.uints(2)
            assert address == 0, "a member is not a directory"
            _paths = [(fields.u8(), fields.blob()) for _ in range(2)]
            _detached, leaving = fields.u8(), fields.uint()
            _replacement = fields.uints(fields.u8()) if leaving else ()
            _errors = fields.uint()
        _next_member = fields.uint()
        self.journal = fields.uints(fields.uint())
        _next_segment = fields.uint()
        _jobs = fields.u8(), fields.uints(fields.u8()), fields.uint()
        self.tree = Fields(fields.blob())


class Volume:
    def __init__(self, members: list[Path]) -> None:
        folders = [folder for member in members for folder in member.glob("mendfs-*")]
        self.root = max((Root(folder / "root") for folder in folders), key=lambda root: root.age)
        self.folders, self.segments, self.open, self.keys = {}, {}, {}, {}
        for folder in folders:
            label = body_of((folder / "label").read_bytes(), b"MENDLABL")
            assert label.take(16) == self.root.volume, f"{folder} is of another volume"
            self.folders[label.uint()] = folder
        tree = self.root.tree
        top = tree.uints(3) if tree.u8() else None
        for _ in tree.each():
            self.add_segment(tree)
            _live = tree.uint()
        self.levels = self.walk(top, tree) if top else 0
        for record in self.records():
            self.replay(record)
        for key, value in self.keys.items():
            if key.startswith(b"S"):
                self.add_segment(Fields(value))

    def add_segment(self, fields: Fields) -> None:
        segment, edition, layout = fields.uint(), fields.uint(), fields.layout()
        shards = [fields.uints(2) for _ in fields.each()]
        _bad, _held_back = fields.uints(2)
        self.segments[segment] = functools.cache(
            lambda: self.read_segment(segment, edition, layout, shards)
        )

    def read_shard(self, identity: tuple, member: int, expected: int) -> bytes:
        segment, edition, _layout, index = identity
        folder, name = self.folders[member], f"{segment:010x}-{edition:016x}-{index}.shard"
        grouped = folder / f"{segment // 4096:07x}" / name
        data = (grouped if grouped.exists() else folder / name).read_bytes()
        header = body_of(data, b"MENDSHRD")
        assert header.take(16) == self.root.volume, f"{name} is of another volume"
        assert (*header.uints(2), header.layout(), header.u8()) == identity, f"{name} is misplaced"
        seed, digest, blocks = crc64_nvme(header.getvalue()), 0, []
        for row, start in enumerate(range(SHARD_HEADER, len(data), BLOCK + 4)):
            blocks.append(data[start : start + BLOCK])
            checksum = int.from_bytes(data[start + BLOCK : start + BLOCK + 4], "little")
            assert checksum == crc32c(blocks[-1]) ^ mix32(seed + row), f"{name} is damaged"
            digest = mix32(digest << 32 | checksum)
        assert digest == expected, f"{name} has another digest"
        return b"".join(blocks)

    def read_segment(self, segment: int, edition: int, layout: tuple, shards: list) -> bytes:
        k, _m, _g, length, unit = layout
        data = [self.read_shard((segment, edition, layout, i), *shards[i]) for i in range(k)]
        assert {len(shard) for shard in data} == {-(-length // (k * BLOCK)) * BLOCK}
        starts = range(0, len(data[0]), unit * BLOCK)
        return b"".join(shard[at : at + unit * BLOCK] for at in starts for shard in data)[:length]

    def read(self, segment: int, offset: int, length: int) -> bytes:
        data = self.segments[segment]() if segment in self.segments else self.open[segment]
        assert offset + length <= len(data), f"a span leaves segment {segment}"
        return data[offset : offset + length]

    def walk(self, span: tuple[int, ...], rest: Fields) -> int:
        """Takes in the keys below a node, and returns the number of levels there."""
        data = self.read(*span)
        length = rest.uint() if rest.more() else len(data)
        assert data[:length] == data[-length:], f"the twins in {span} differ"
        node = Fields(data[:length])
        level = node.u8()
        while node.more():
            key, value = node.blob(), node.blob()
            if level:
                child = Fields(value)
                assert self.walk(child.uints(3), child) == level
            else:
                assert key > next(reversed(self.keys), b""), f"{key} is out of order"
                self.keys[key] = value
        return level + 1

    def records(self) -> Iterator[Fields]:
        root = self.root
        name = "{:016x}-{:08x}.journal".format(*root.age)
        paths = [self.folders[member] / name for member in root.journal[: root.k]]
        journals = [Fields(path.read_bytes() if path.exists() else b"") for path in paths]
        for number in itertools.count():
            parts = []
            for index, journal in enumerate(journals):
                if not any(head := journal.read(PIECE_HEAD)):
                    return
                head = body_of(head, b"MENDJRNL")
                found = head.take(16), head.uints(2), head.uint(), head.u8()
                assert found == (root.volume, root.age, number, index), f"{found} is misplaced"
                length, checksum = head.uints(2)
                parts.append(journal.take(-(-length // root.k)))
                assert crc32c(parts[-1]) == checksum, f"record {number} is damaged"
                journal.read(-journal.tell() % BLOCK)
            yield Fields(b"".join(parts)[:length])

    def replay(self, record: Fields) -> None:
        """Keeps no `O` or `U` keys up to date, since reading needs none."""
        for _ in record.each():
            self.add_segment(record)
        for _ in record.each():
            segment, offset = record.uints(2)
            data = self.open.setdefault(segment, bytearray())
            assert offset == len(data), f"segment {segment} has a gap"
            data += record.blob()
        changes = Fields(record.blob())
        while changes.more():
            change = ("put", "insert", "delete", "link", "unlink")[changes.uint()]
            key = changes.blob()
            if change in ("put", "insert"):
                self.keys[key] = changes.blob()
                continue
            start = changes.tell()
            if change != "delete":
                changes.uints(3)
            if change == "link":
                self.keys[key] = changes.getvalue()[start : changes.tell()]
            else:
                self.keys.pop(key, None)

    def below(self, prefix: bytes) -> Iterator[tuple[bytes, Fields]]:
        for key, value in self.keys.items():
            if key.startswith(prefix):
                yield key.removeprefix(prefix), Fields(value)

    def copy(self, inode: int, path: Path, copied: dict[int, Path]) -> None:
        if copied.setdefault(inode, path) != path:
            os.link(copied[inode], path, follow_symlinks=False)
            return
        mode, _uid, _gid, _links, size, _used, device = Fields(
            self.keys[key_of(b"i", inode)]
        ).uints(7)
        if stat.S_ISLNK(mode):
            os.symlink(Fields(self.keys[key_of(b"s", inode)]).blob(), path)
            return
        if stat.S_ISDIR(mode):
            path.mkdir()
            for name, entry in self.below(key_of(b"n", inode)):
                self.copy(entry.uint(), path / os.fsdecode(name), copied)
        elif stat.S_ISREG(mode):
            with path.open("xb") as file:
                for end, span in self.below(key_of(b"e", inode)):
                    data = self.read(*span.uints(3))
                    file.seek(int.from_bytes(end[1:], "big") - len(data))
                    file.write(data)
                file.truncate(size)
        else:
            os.mknod(path, mode, device)
        path.chmod(stat.S_IMODE(mode))


if __name__ == "__main__":
    volume = Volume([Path(member) for member in sys.argv[2:]])
    volume.copy(1, Path(sys.argv[1]), {})
    print(f"levels: {volume.levels}")
