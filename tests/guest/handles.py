#!/usr/bin/env python3
"""Keeps file handles, and opens them later without their names.

A handle of an NFS client's file holds the server's handle. So it can be tried after the client has
been mounted again, which no open file survives.
"""

import argparse
import ctypes
import errno
import hashlib
import json
import os
import stat
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

AT_FDCWD = -100
MAX_HANDLE_SIZE = 128
HEADER = struct.Struct("Ii")
libc = ctypes.CDLL(None, use_errno=True)


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def handle_of(path: Path) -> bytes:
    handle = ctypes.create_string_buffer(HEADER.pack(MAX_HANDLE_SIZE, 0) + bytes(MAX_HANDLE_SIZE))
    mount_id = ctypes.byref(ctypes.c_int())
    checked(libc.name_to_handle_at(AT_FDCWD, bytes(path), handle, mount_id, 0))
    return handle.raw


def describe(mount: int, handle: bytes) -> str:
    """The inode number, and a digest of a file's bytes or of a directory's names and parent."""
    descriptor = checked(libc.open_by_handle_at(mount, handle, os.O_RDONLY))
    try:
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            parent = os.stat("..", dir_fd=descriptor).st_ino
            contents = repr((parent, sorted(os.listdir(descriptor)))).encode()
        else:
            with open(descriptor, "rb", closefd=False) as file:
                contents = file.read()
        return f"inode {status.st_ino} with {hashlib.sha1(contents).hexdigest()}"
    finally:
        os.close(descriptor)


def save(mountpoint: Path, names: list[str]) -> None:
    mount = os.open(mountpoint, os.O_RDONLY)
    handles = {name: handle_of(mountpoint / name) for name in names}
    described = {name: (raw.hex(), describe(mount, raw)) for name, raw in handles.items()}
    store(mountpoint).write_text(json.dumps(described))


def faults(mountpoint: Path, valid: list[str], stale: list[str]) -> Iterator[str]:
    mount = os.open(mountpoint, os.O_RDONLY)
    saved = json.loads(store(mountpoint).read_text())
    for name in valid + stale:
        handle, before = saved[name]
        expected = before if name in valid else "ESTALE"
        try:
            found = describe(mount, bytes.fromhex(handle))
        except OSError as error:
            found = errno.errorcode[error.errno or 0]
        if found != expected:
            yield f"{mountpoint / name} gives {found}, not {expected}"


def store(mountpoint: Path) -> Path:
    return Path(f"{mountpoint.name}.handles")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["save", "check"])
    parser.add_argument("mountpoints", type=Path, nargs="+")
    parser.add_argument("--valid", nargs="+", required=True, help="files that stay as they are")
    parser.add_argument("--stale", nargs="+", required=True, help="files that are deleted")
    arguments = parser.parse_args()
    found: list[str] = []
    for mountpoint in arguments.mountpoints:
        if arguments.action == "save":
            save(mountpoint, arguments.valid + arguments.stale)
        else:
            found += faults(mountpoint, arguments.valid, arguments.stale)
    if found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
