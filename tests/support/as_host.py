"""as_host.py UID LANDLOCK PROGRAM...: run a program as that user, on a kernel without Landlock
unless LANDLOCK is 1. A seccomp filter answers ENOSYS, as such a kernel does.
"""

import ctypes
import os
import struct
import sys

LOAD_NUMBER, IF_EQUAL, RETURN = 0x20, 0x15, 0x06
LANDLOCK_CREATE_RULESET, ENOSYS, ALLOW = 444, 0x50000 | 38, 0x7FFF0000
PR_SET_SECCOMP, FILTER = 22, 2

uid, landlock, program = int(sys.argv[1]), sys.argv[2] == "1", sys.argv[3:]
if not landlock:
    steps = [
        (LOAD_NUMBER, 0, 0, 0),
        (IF_EQUAL, 0, 1, LANDLOCK_CREATE_RULESET),
        (RETURN, 0, 0, ENOSYS),
        (RETURN, 0, 0, ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    header = struct.pack("HP", len(steps), ctypes.addressof(code))
    assert ctypes.CDLL(None).prctl(PR_SET_SECCOMP, ctypes.c_ulong(FILTER), header) == 0
os.setgroups([4])
os.setgid(uid)
os.setuid(uid)
os.execv(program[0], program)
