"""Runs a program under the system call filter of a systemd unit: UNIT PROGRAM [ARGUMENT...]."""

import ctypes
import os
import subprocess
import sys

KILL_PROCESS, ALLOW = 0x80000000, 0x7FFF0000


def expand(name):
    if not name.startswith("@"):
        return {name}
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter", name], text=True)
    members = [line.strip() for line in listing.splitlines()[1:]]
    return set().union(*(expand(it) for it in members if it and not it.startswith("#")))


def allowed_by(unit):
    allowed = set()
    for line in open(unit):
        setting, _, value = line.strip().partition("=")
        if setting == "SystemCallFilter":
            named = set().union(*map(expand, value.lstrip("~").split()))
            allowed = allowed - named if value.startswith("~") else allowed | named
    return allowed


allowed = allowed_by(sys.argv[1])
assert "read" in allowed and not {"mincore", "setpriority"} & allowed
seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
context = ctypes.c_void_p(seccomp.seccomp_init(ctypes.c_uint32(KILL_PROCESS)))
for name in allowed:
    number = seccomp.seccomp_syscall_resolve_name(name.encode())
    if number >= 0:
        assert seccomp.seccomp_rule_add(context, ctypes.c_uint32(ALLOW), number, 0) == 0
assert seccomp.seccomp_load(context) == 0
os.execv(sys.argv[2], sys.argv[2:])
