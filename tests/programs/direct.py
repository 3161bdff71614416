"""Asynchronous direct writes: direct.py FILE (O_DSYNC DAEMON | RWF_DSYNC DAEMON | race).

With a flag, it writes a block of N and kills the daemon the moment that the write completes. With
`race`, it checks that each write shows in ordinary reads, while another process keeps reading.
"""

import ctypes
import mmap
import os
import platform
import signal
import struct
import sys

IO_SETUP, IO_SUBMIT, IO_GETEVENTS = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4)}[
    platform.machine()
]
IOCB_CMD_PWRITE = 1
ROUNDS = 100

libc = ctypes.CDLL(None, use_errno=True)
context = ctypes.c_ulong()


def call(*words: int) -> None:
    if libc.syscall(*map(ctypes.c_long, words)) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def write(file: int, data: bytes, flags: int = 0) -> None:
    aligned = mmap.mmap(-1, len(data))
    aligned[:] = data
    address = ctypes.addressof(ctypes.c_char.from_buffer(aligned))
    iocb = struct.pack("12xIH2xIQQ24x", flags, IOCB_CMD_PWRITE, file, address, len(data))
    request, event = ctypes.create_string_buffer(iocb), ctypes.create_string_buffer(32)
    requests = ctypes.c_void_p(ctypes.addressof(request))
    call(IO_SUBMIT, context.value, 1, ctypes.addressof(requests))
    call(IO_GETEVENTS, context.value, 1, 1, ctypes.addressof(event), 0)
    assert struct.unpack("16xq8x", event.raw) == (len(data),)


def race(path: str) -> None:
    size = 2 << 20
    direct, plain = os.open(path, os.O_WRONLY | os.O_DIRECT), os.open(path, os.O_RDONLY)
    os.ftruncate(direct, size)
    reader = os.fork()
    while reader == 0:
        os.pread(plain, size, 0)
    try:
        for mark in range(1, ROUNDS + 1):
            write(direct, bytes([mark]) * size)
            old = size - os.pread(plain, size, 0).count(mark)
            assert old == 0, f"{old} old bytes were read after write {mark}"
    finally:
        os.kill(reader, signal.SIGKILL)
        os.waitpid(reader, 0)


def write_and_kill(path: str, flag: str, daemon: int) -> None:
    on_open, on_write = {"O_DSYNC": (os.O_DSYNC, 0), "RWF_DSYNC": (0, os.RWF_DSYNC)}[flag]
    write(os.open(path, os.O_WRONLY | os.O_DIRECT | on_open), b"N" * 4096, on_write)
    os.kill(daemon, signal.SIGKILL)


if __name__ == "__main__":
    call(IO_SETUP, 1, ctypes.addressof(context))
    if sys.argv[2] == "race":
        race(sys.argv[1])
    else:
        write_and_kill(sys.argv[1], sys.argv[2], int(sys.argv[3]))
