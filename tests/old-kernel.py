"""Runs a command on a kernel that seems to be RHEL 8's 4.18: every later system call is unknown."""

import ctypes
import errno
import os
import struct
import sys

# From Linux 5.1 on, new calls have the same number on every architecture.
FIRST_NEW_CALL = 424
PR_SET_SECCOMP, SECCOMP_MODE_FILTER, PR_SET_NO_NEW_PRIVS = 22, 2, 38
LOAD, JUMP_IF_AT_LEAST, RETURN = 0x20, 0x35, 0x06
FAIL, ALLOW = 0x0005_0000, 0x7FFF_0000

instructions = [
    (LOAD, 0, 0, 0),
    (JUMP_IF_AT_LEAST, 0, 1, FIRST_NEW_CALL),
    (RETURN, 0, 0, FAIL | errno.ENOSYS),
    (RETURN, 0, 0, ALLOW),
]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in instructions))
program = struct.pack("HP", len(instructions), ctypes.addressof(code))
prctl = ctypes.CDLL(None).prctl
assert prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program, 0, 0) == 0
os.execvp(sys.argv[1], sys.argv[1:])
