"""Runs a command on a local Ray cluster and kills a busy worker. Only for test_cluster.py."""

import contextlib
import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path


def bring_up_loopback():
    with socket.socket() as handle:
        fcntl.ioctl(
            handle, 0x8914, struct.pack("16sH22x", b"lo", 0x41)
        )  # SIOCSIFFLAGS: up, running


def busy_workers(title):
    """This runs in a process namespace of its own, so all that it sees are its own children."""
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (entry / "cmdline").read_bytes().startswith(title.encode()):
                yield int(entry.name)


def main(output, title, *command):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    assert os.getpid() == 1
    bring_up_loopback()
    killed = False
    with subprocess.Popen(command) as run:
        while run.poll() is None:
            if (
                not killed
                and any(Path(output).glob("*.lab"))
                and (workers := list(busy_workers(title)))
            ):
                os.kill(workers[0], signal.SIGKILL)
                killed = True
            time.sleep(0.01)
    print("killed a worker" if killed else "no worker was killed")
    return run.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
