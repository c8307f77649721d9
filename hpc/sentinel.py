"""Making a rank's sudden exit with status 0 count as a failure.

When compiled code calls ``exit(0)`` in one rank, MPICH's launcher either reports success or
waits for ever. Only a parent can see such an exit, so each rank is given one.
"""

import atexit
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from . import launch


def post_sentinel() -> None:
    """In a rank, carry on as a child of this process. Call it before any thread or MPI starts."""
    if launch.launched_ranks() == 1 or "mpi4py.MPI" in sys.modules:
        return
    parent_end, child_end = socket.socketpair()
    if child := os.fork():
        child_end.close()
        _watch(child, parent_end)
    parent_end.close()
    atexit.register(child_end.send, b"ended in order")
    threading.Thread(target=_end_with_sentinel, args=[child_end], daemon=True).start()


def _watch(child: int, link: socket.socket) -> NoReturn:
    def pass_on(number: int, _frame: object) -> None:
        with suppress(ProcessLookupError):
            os.kill(child, number)

    signal.signal(signal.SIGTERM, pass_on)
    signal.signal(signal.SIGUSR1, pass_on)
    # Launchers send Ctrl-C to the child too, and a second one would mean "do not wait".
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status < 0:
        # Dying by a signal is what makes every launcher end the other ranks.
        _say(f"was killed by signal {-status}. Check that there is enough memory")
        os.kill(os.getpid(), signal.SIGKILL)
    with suppress(BlockingIOError):
        if link.recv(1, socket.MSG_DONTWAIT):
            os._exit(status)
    if status == 0:
        _say("exited before its work was done")
    os._exit(status or 1)


def _say(what: str) -> None:
    with suppress(OSError):
        os.write(2, f"Error: rank {launch.launched_rank()} {what}.\n".encode())


def _end_with_sentinel(link: socket.socket) -> None:
    with suppress(OSError):
        link.recv(1)
    os._exit(1)
