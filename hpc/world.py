"""Joining and leaving the MPI job that this process may be part of."""

import atexit
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from . import launch
from .errors import SetupError
from .network import choose_network_layer

if TYPE_CHECKING:
    from .mpi import MpiCrew

_JOIN_VARIABLE = "FASTSIREN_JOIN_SECONDS"
# MPICH's launcher does not notice a rank that fails before MPI starts. Across nodes, a shared
# file system can hold some ranks back for minutes.
_JOIN_SECONDS_ON_ONE_NODE = 25
_JOIN_SECONDS = 300
_LEAVE_SECONDS = 5.0
_WATCHDOG = """
import os, select, sys
if not select.select([0], [], [], int(sys.argv[1]))[0]:
    os.write(2, sys.argv[2].encode() + b"\\n")
    os.kill(os.getppid(), 9)
"""

_crew: "MpiCrew | None" = None


def join_world() -> "MpiCrew | None":
    """The other ranks, if there are any. On those ranks this never returns: they work, then exit.

    So from the first call onward, a program runs on rank 0 alone.
    """
    global _crew
    ranks = launch.launched_ranks()
    if _crew is None and ranks > 1:
        _crew = _join(ranks)
        atexit.register(leave_world)
    return _crew


def leave_world(status: int = 1) -> None:
    """Dismiss the other ranks. If one is stuck in abandoned work, end the job with ``status``."""
    global _crew
    crew, _crew = _crew, None
    if crew is None:
        return
    from .mpi import abort
    from .worker import abandon_jobs

    if not abandon_jobs(crew, _LEAVE_SECONDS):
        abort(status)
    crew.close()


def _join(ranks: int) -> "MpiCrew":
    call_off = _start_watchdog(ranks)
    try:
        choose_network_layer()
        try:
            with warnings.catch_warnings():
                # Every rank would warn of the mismatch that rank 0 explains below.
                warnings.filterwarnings("ignore", "suspicious MPI execution environment")
                from . import mpi
        except (ImportError, RuntimeError) as error:
            _refuse(
                f"{ranks} processes were launched, but MPI cannot be loaded "
                f"({str(error).splitlines()[0]}). Load your cluster's MPI module and install "
                "'fastsiren[mpi]', or install 'fastsiren[mpich]', which brings its own."
            )
        if mpi.world_size() == 1:
            _refuse(
                f"{ranks} processes were launched, but each is alone in an MPI world of one rank, "
                "so all would do the same work. The launcher does not match the MPI library that "
                "mpi4py loaded. Use `srun --mpi=pmi2` for MPICH or Intel MPI, `srun --mpi=pmix` "
                "for Open MPI, or that library's own mpiexec. If the processes are meant to work "
                f"apart, set {launch.MPI_SWITCH}=0."
            )
        # Programs that a rank starts inherit the launcher's variables, but are not ranks.
        os.environ[launch.MPI_SWITCH] = "0"
        return mpi.MpiCrew(on_contact=call_off)
    finally:
        call_off()


def _refuse(message: str) -> NoReturn:
    if launch.launched_rank() != 0:
        # With any other status, the launcher might kill the first rank before it has explained.
        sys.exit(0)
    raise SetupError(message) from None


def _start_watchdog(ranks: int) -> Callable[[], None]:
    """Kill this rank unless the function returned is called in time."""
    given = os.environ.get(_JOIN_VARIABLE, "")
    one_node = os.environ.get("MPI_LOCALNRANKS") == str(ranks)
    usual = _JOIN_SECONDS_ON_ONE_NODE if one_node else _JOIN_SECONDS
    seconds = int(given) if given.isdecimal() else usual
    message = (
        f"Error: the {ranks} ranks did not all make contact within {seconds} s. Look above for one "
        f"that failed early. If they are only slow to start, raise {_JOIN_VARIABLE}."
    )
    # A process, since no thread can run while MPI starts.
    command = [sys.executable, "-ISc", _WATCHDOG, str(seconds), message]
    watchdog = subprocess.Popen(command, stdin=subprocess.PIPE)

    def call_off() -> None:
        with watchdog:  # Closes its pipe and waits for it.
            watchdog.kill()

    return call_off
