"""Does in the directory argv[1] what Python programs ordinarily do, and prints the results."""

import concurrent.futures
import multiprocessing
import os
import pwd
import resource
import shutil
import socket
import subprocess
import sys
import tempfile
from multiprocessing import shared_memory

os.chdir(sys.argv[1])
print(pwd.getpwuid(os.getuid()).pw_name, socket.gethostname(), os.cpu_count(), shutil.disk_usage(".").total)
with tempfile.TemporaryDirectory(dir=".") as draft:
    os.chmod(draft, 0o2750)
    shutil.copy2("/etc/passwd", draft)
    shutil.copytree(draft, "tree")
shutil.make_archive("archive", "gztar", "tree")
shutil.unpack_archive("archive.tar.gz", "unpacked")
os.unlink("archive.tar.gz")
print(subprocess.check_output(["ls", "unpacked"]))

with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    print(list(pool.map(abs, [-1, -2])))
memory = shared_memory.SharedMemory(create=True, size=4096)
memory.close()
memory.unlink()
print(resource.prlimit(os.getpid(), resource.RLIMIT_NOFILE, (99, 99)), resource.getrlimit(resource.RLIMIT_NOFILE))
