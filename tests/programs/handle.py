"""Files by their handles, as an NFS server has them.

handle.py get PATH prints a handle; handle.py open MOUNTPOINT HANDLE prints what it leads to.
"""

import ctypes
import os
import stat
import struct
import sys

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100


def checked(result):
    if result < 0:
        sys.exit(os.strerror(ctypes.get_errno()))
    return result


if sys.argv[1] == "get":
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    mount = ctypes.byref(ctypes.c_int())
    checked(libc.name_to_handle_at(AT_FDCWD, os.fsencode(sys.argv[2]), handle, mount, 0))
    print(handle.raw.hex())
else:
    top = os.open(sys.argv[2], os.O_RDONLY)
    file = checked(libc.open_by_handle_at(top, bytes.fromhex(sys.argv[3]), os.O_RDONLY))
    if stat.S_ISDIR(os.fstat(file).st_mode):
        print(os.readlink(f"/proc/self/fd/{file}"))
    else:
        print(os.read(file, 100).decode(), end="")
