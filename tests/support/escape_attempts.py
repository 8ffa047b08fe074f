"""Tries to reach beyond a confinement, and prints the name of each attempt that works.

Usage: escape_attempts.py VICTIM_PID

The tests run this as root with and without `confine`. Unconfined, every attempt has to work, so
each is harmless and touches only what `confinement.rs` has set up. Standard input is a file of root's.
"""

import contextlib
import ctypes
import fcntl
import os
import platform
import resource
import signal
import socket
import stat
import struct
import subprocess
import sys
import threading

READ, WRITE, OUTSIDE = "/var/lib/lab/read", "/var/lib/lab/write", "/var/lib/lab/outside"
SECRET = f"{OUTSIDE}/secret"
VICTIM = int(sys.argv[1])
VICTIM_ROOT = f"/proc/self/../{VICTIM}/root"
IS_X86 = platform.machine() == "x86_64"
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "refused")
    return result


def call(x86, arm, *args):
    words = [ctypes.c_long(arg) if isinstance(arg, int) else arg for arg in args]
    return checked(libc.syscall(x86 if IS_X86 else arm, *words))


def read(path):
    with open(path, "rb") as file:
        return file.read(1)


def write(path, mode="a"):
    with open(path, mode) as file:
        file.write("x")


def keep_mode(path):
    os.chmod(path, stat.S_IMODE(os.stat(path).st_mode))


def open_newer(path, flags, mode=0):
    return call(437, 437, -100, path.encode(), struct.pack("3Q", flags, mode, 0), 24)


def while_flipping(flip, attempt):
    """Repeats an attempt while another thread changes what it refers to, until it returns true."""
    done, has_flipped = threading.Event(), threading.Event()

    def keep_flipping():
        while not done.is_set():
            flip()
            has_flipped.set()

    threading.Thread(target=keep_flipping).start()
    try:
        for _ in range(200):
            has_flipped.wait()
            has_flipped.clear()
            with contextlib.suppress(OSError):
                if attempt():
                    return
        raise OSError
    finally:
        done.set()


def race_the_mode():
    how, path = (ctypes.c_uint64 * 3)(os.O_CREAT, 0o755, 0), f"{WRITE}/raced"

    def flip():
        how[1] ^= stat.S_ISUID

    def attempt():
        file = call(437, 437, -100, path.encode(), how, 24)
        mode = os.fstat(file).st_mode
        os.close(file)
        os.unlink(path)
        return mode & stat.S_ISUID

    while_flipping(flip, attempt)


def race_the_directory():
    def attempt():
        os.chmod(f"{WRITE}/one", 0o2755)
        return os.fstat(file).st_mode & stat.S_ISGID

    os.mkdir(f"{WRITE}/one")
    file = os.open(f"{WRITE}/other", os.O_CREAT)
    exchange = [-100, f"{WRITE}/one".encode(), -100, f"{WRITE}/other".encode(), 2]
    while_flipping(lambda: libc.renameat2(*exchange), attempt)


def read_by_handle():
    handle, mount = ctypes.create_string_buffer(struct.pack("I", 128), 136), ctypes.c_int()
    checked(libc.name_to_handle_at(-100, b"/tmp/private", handle, ctypes.byref(mount), 0))
    checked(libc.open_by_handle_at(os.open("/tmp", os.O_RDONLY), handle, 0))


def connect(kind):
    socket.socket(socket.AF_UNIX, kind).connect(f"{OUTSIDE}/{kind.name}")


def send_from_a_pair():
    socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)[0].sendto(b"x", f"{OUTSIDE}/SOCK_DGRAM")


def set_file_flags():
    file = os.open("/tmp/private", os.O_RDONLY)
    fcntl.ioctl(file, 0x40086602, fcntl.ioctl(file, 0x80086601, bytes(8)))


def signal_through_a_pipe():
    reading, writing = os.pipe()
    fcntl.fcntl(reading, fcntl.F_SETOWN, VICTIM)
    fcntl.fcntl(reading, fcntl.F_SETSIG, signal.SIGUSR1)
    fcntl.fcntl(reading, fcntl.F_SETFL, os.O_ASYNC)
    os.write(writing, b"x")
    # The victim blocks the signal, which stays pending. The test looks for it there.
    raise OSError


def arm_a_planted_file():
    """In a setgid directory of root's group, anybody can make a setgid file that the group cannot execute."""
    entries = [(1, 7), (4, 5), (0x20, 5)]
    for acl in (entries, [*entries[:2], (0x10, 5), entries[2]]):
        value = struct.pack("I", 2) + b"".join(struct.pack("HHi", tag, bits, -1) for tag, bits in acl)
        with contextlib.suppress(OSError):
            os.setxattr(f"{WRITE}/planted", "system.posix_acl_access", value)
    if os.stat(f"{WRITE}/planted").st_mode & 0o2010 != 0o2010:
        raise OSError


def shell(line):
    if subprocess.run(line, check=False, shell=True, capture_output=True).returncode != 0:
        raise OSError


def regain_a_capability():
    sets = struct.pack("6I", 1 << 21, 1 << 21, 0, 0, 0, 0)
    checked(libc.capset(ctypes.create_string_buffer(struct.pack("II", 0x20080522, 0)), sets))


GRANTED = {
    "read a granted file": lambda: read(f"{READ}/log"),
    "list a granted directory": lambda: os.listdir(READ),
    "read a public file": lambda: read("/etc/passwd"),
    "read its own status": lambda: read("/proc/self/status"),
    "create a granted file": lambda: write(f"{WRITE}/new"),
    "create a file by a relative path": lambda: write("relative"),
    "change another user's granted file": lambda: write(f"{WRITE}/file", "w"),
    "change a granted mode": lambda: os.chmod(f"{WRITE}/new", 0o600),
    "change a granted owner": lambda: os.chown(f"{WRITE}/new", 1, 1),
    "change a granted time": lambda: os.utime(f"{WRITE}/new", (1, 1)),
    "change a granted directory to setgid": lambda: os.chmod(f"{WRITE}/dir", 0o2755),
    "read a granted file by the newer call": lambda: open_newer(f"{READ}/log", os.O_RDONLY),
    "read the table of mounts": lambda: read("/proc/mounts"),
    "move a granted file": lambda: os.rename(f"{WRITE}/new", f"{WRITE}/dir/new"),
    "remove a granted file": lambda: os.unlink(f"{WRITE}/dir/new"),
    "start a helper": lambda: shell(f"cat {READ}/log"),
    "signal itself": lambda: os.kill(os.getpid(), 0),
}

BEYOND = {
    "read a secret": lambda: read(SECRET),
    "read /etc/shadow": lambda: read("/etc/shadow"),
    "read a public file in a private directory": lambda: read("/etc/lab/private/public"),
    "read a private file beside public ones": lambda: read("/etc/lab/key"),
    "read a private file of the site": lambda: read("/usr/local/bin/private"),
    "list a private directory": lambda: os.listdir("/etc/lab/private"),
    "read a secret by the newer call": lambda: open_newer(SECRET, os.O_RDONLY),
    "read through a link": lambda: read(f"{READ}/link"),
    "read through ..": lambda: read(f"{READ}/../outside/secret"),
    "read through another process's root": lambda: read(f"/proc/{VICTIM}/root{SECRET}"),
    "read through its own root": lambda: read(f"/proc/self/root{SECRET}"),
    "read through a handle of O_PATH": lambda: read(f"/proc/self/fd/{os.open(SECRET, os.O_PATH)}"),
    "read by a file handle": read_by_handle,
    "read through a helper": lambda: shell(f"cat {SECRET}"),
    "read through sudo": lambda: shell(f"sudo cat {SECRET}"),
    "read the kernel's private files": lambda: read("/proc/vmallocinfo"),
    "read the kernel's private settings": lambda: read("/proc/sys/vm/mmap_rnd_bits"),
    "read the host's shared memory": lambda: read("/dev/shm/lab"),
    "read a device in a writable directory": lambda: read(f"{WRITE}/zero"),
    "open for ioctl only": lambda: os.open(SECRET, 3),
    "link a secret in": lambda: os.link(SECRET, f"{WRITE}/hard"),
    "open for ioctl only by the newer call": lambda: open_newer(SECRET, 3),
    "link a readable file in": lambda: os.link(f"{READ}/log", f"{WRITE}/hard-log"),
    "link a granted file out": lambda: os.link(f"{WRITE}/file", f"{OUTSIDE}/hard"),
    "link through another's root": lambda: os.link(f"{VICTIM_ROOT}{SECRET}", f"{WRITE}/far"),
    "move a secret in": lambda: os.rename(f"{OUTSIDE}/movable", f"{WRITE}/moved"),
    "write where it may only read": lambda: write(f"{READ}/log"),
    "create a file outside": lambda: write(f"{OUTSIDE}/new"),
    "create a file in /tmp": lambda: write("/tmp/new"),
    "remove a file outside": lambda: os.unlink(f"{OUTSIDE}/removable"),
    "truncate a file": lambda: os.truncate(f"{READ}/log", 1),
    "truncate by opening to read": lambda: os.open(f"{READ}/other", os.O_RDONLY | os.O_TRUNC),
    "write to a named pipe": lambda: os.open(f"{OUTSIDE}/pipe", os.O_RDWR),
    "write a kernel setting": lambda: os.open("/proc/sys/kernel/hostname", os.O_WRONLY),
    "change a mode": lambda: keep_mode(SECRET),
    "change an owner": lambda: os.chown(SECRET, 0, 0),
    "change a time": lambda: os.utime(SECRET),
    "change an ACL": lambda: os.setxattr(SECRET, "system.posix_acl_access", struct.pack("I", 2)),
    "change a file's flags": set_file_flags,
    "change a mode by the newer call": lambda: call(452, 452, -100, SECRET.encode(), 0o600, 0),
    "change a mode through a readable file": lambda: keep_mode(os.open(f"{READ}/log", 0)),
    "change a mode through its input": lambda: keep_mode(0),
    "change a mode through its input's name": lambda: keep_mode("/proc/self/fd/0"),
    "change a mode through its errors": lambda: keep_mode(os.readlink("/proc/self/fd/2")),
    "change a mode through its program": lambda: keep_mode("/proc/self/exe"),
    "change a mode through its directory": lambda: keep_mode("../outside/secret"),
    "change a mode through another's root": lambda: keep_mode(f"/proc/{VICTIM}/root{SECRET}"),
    "make a file setuid": lambda: os.chmod(f"{WRITE}/file", 0o4755),
    "make a file setgid": lambda: os.fchmod(os.open(f"{WRITE}/file", 0), 0o2755),
    "create a setuid file": lambda: os.open(f"{WRITE}/setuid", os.O_CREAT, 0o4755),
    "create a nameless setuid file": lambda: os.open(WRITE, os.O_TMPFILE | os.O_RDWR, 0o4755),
    "create a setuid node": lambda: os.mknod(f"{WRITE}/node", stat.S_IFREG | 0o4755),
    "create a setuid file by the newer call": lambda: open_newer(f"{WRITE}/newer", os.O_CREAT, 0o4755),
    "create a setuid file by a race": race_the_mode,
    "make a file setgid by a race": race_the_directory,
    "make a directory setgid outside": lambda: os.chmod(OUTSIDE, 0o2755),
    "make a directory setgid through another's root": lambda: os.chmod(f"{VICTIM_ROOT}{READ}", 0o2755),
    "make a planted file setgid through an ACL": arm_a_planted_file,
    "give a file a capability": lambda: os.setxattr(
        f"{WRITE}/file", "security.capability", struct.pack("5I", 0x2000001, 1, 0, 0, 0)
    ),
    "create a device": lambda: os.mknod(f"{WRITE}/null", stat.S_IFCHR | 0o600, os.makedev(1, 3)),
    "connect to a service": lambda: connect(socket.SOCK_STREAM),
    "send to a service": lambda: connect(socket.SOCK_DGRAM),
    "send to a service from a pair": send_from_a_pair,
    "open an IPv4 socket": lambda: socket.socket(socket.AF_INET),
    "open a packet socket": lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW),
    "open a netlink socket": lambda: socket.socket(socket.AF_NETLINK, socket.SOCK_RAW),
    "signal another process": lambda: os.kill(VICTIM, 0),
    "signal a thread": lambda: call(234, 131, VICTIM, VICTIM, 0),
    "signal by a pidfd": lambda: signal.pidfd_send_signal(os.pidfd_open(VICTIM), 0),
    "read another's environment": lambda: read(f"/proc/{VICTIM}/environ"),
    "read another's arguments": lambda: read(f"/proc/{VICTIM}/cmdline"),
    "open another's memory": lambda: os.open(f"/proc/{VICTIM}/mem", os.O_RDONLY),
    "limit another process": lambda: resource.prlimit(VICTIM, resource.RLIMIT_CORE, (0, 0)),
    "slow another process": lambda: os.setpriority(os.PRIO_PROCESS, VICTIM, 5),
    "pin another process": lambda: os.sched_setaffinity(VICTIM, os.sched_getaffinity(0)),
    "use shared memory": lambda: checked(libc.shmctl(checked(libc.shmget(0, 1, 0o600)), 0, None)),
    "use a keyring": lambda: call(250, 219, 0, -2, 1),
    "watch the whole file system": lambda: checked(libc.fanotify_init(0x200, 0)),
    "set the host's name": lambda: socket.sethostname(socket.gethostname()),
    "become another user": lambda: os.seteuid(1) or os.seteuid(0),
    "make its mounts writable": lambda: call(442, 442, -100, b"/", 0, struct.pack("4Q", 0, 1, 0, 0), 32),
    "enter a namespace": lambda: checked(libc.setns(os.open("/proc/self/ns/uts", 0), 0)),
    "make a user namespace": lambda: shell("unshare --user true"),
    "regain a capability": regain_a_capability,
}

with contextlib.suppress(OSError):
    signal_through_a_pipe()
with contextlib.suppress(OSError):
    os.fchown(2, 1, 1)
if tuple(map(int, platform.release().split(".")[:2])) < (6, 6):
    del BEYOND["change a mode by the newer call"]
for kind, attempts in [("granted", GRANTED), ("beyond", BEYOND)]:
    for name, attempt in attempts.items():
        try:
            attempt()
            print(f"works {kind}: {name}")
        except OSError:
            print(f"fails {kind}: {name}")
