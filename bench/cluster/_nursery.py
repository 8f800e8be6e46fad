"""Ranks that start in milliseconds, as forks of a process that has done their imports. It needs Linux.

mpiexec starts a stand-in for each, which hands its environment and streams to the fork, passes SIGTERM on,
and ends as the fork ends. If the stand-in is killed, so is the fork. MPI itself starts afresh in every rank.
"""

import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from bench.harness import mpi

_LONGEST_REQUEST = 2**17
_STAND_IN = """
import json, os, signal, socket, sys
link = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
link.connect(sys.argv[1])
socket.send_fds(link, [json.dumps([sys.argv[2:], dict(os.environ)]).encode()], [0, 1, 2])
fork = int(link.recv(32))
signal.signal(signal.SIGTERM, lambda *_: os.kill(fork, signal.SIGTERM))
status = int(link.recv(32))
signal.signal(signal.SIGTERM, signal.SIG_DFL)
os.kill(os.getpid(), -status) if status < 0 else os._exit(status)
"""


@contextmanager
def nursery(*imports: str) -> Iterator[list[str]]:
    """A command that stands for ``python -m mpi4py -m``, with these modules imported."""
    with tempfile.TemporaryDirectory() as folder:
        address = str(Path(folder, "socket"))
        command = [*mpi.PYTHON, __name__, address, *imports]
        with subprocess.Popen(command, cwd=mpi.ROOT, env=mpi.environment(), stdout=subprocess.PIPE) as parent:
            try:
                if not parent.stdout.readline():
                    raise RuntimeError("the ranks' imports failed")
                yield [sys.executable, "-I", "-S", "-c", _STAND_IN, address]
            finally:
                parent.terminate()


def _await_stand_in(address: str) -> socket.socket:
    """Returns once for each, in a process of its own."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as door:
        door.bind(address)
        door.listen()
        print(flush=True)
        while True:
            link, _ = door.accept()
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return link
            link.close()


def _watch(link: socket.socket, fork: int) -> None:
    try:
        link.send(b"%d" % fork)
        select.select([link, os.pidfd_open(fork)], [], [])
    finally:
        os.kill(fork, signal.SIGKILL)  # which leaves the status of one that has ended
        status = os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])
    link.send(b"%d" % status)


def _become_rank(link: socket.socket) -> None:
    request, streams, *_ = socket.recv_fds(link, _LONGEST_REQUEST, 3)
    if fork := os.fork():
        try:
            _watch(link, fork)
        finally:
            os._exit(0)
    link.close()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    sys.argv, environment = json.loads(request)
    os.environ.update(environment)
    sys.modules.pop(sys.argv[0], None)  # or runpy warns of running it again
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        import_module(name)
    _become_rank(_await_stand_in(sys.argv[1]))
