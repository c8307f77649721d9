"""Joining and leaving the MPI job that this process may be part of."""

import atexit
import os
import sys
import threading
import time
import warnings
from typing import TYPE_CHECKING, NoReturn

from . import launch
from .errors import SetupError

if TYPE_CHECKING:
    from .mpi import MpiCrew

_JOIN_VARIABLE = "FASTSIREN_JOIN_SECONDS"
_JOIN_SECONDS = 300
_LEAVE_SECONDS = 10.0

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
    from .worker import CANCEL_SIGNAL

    crew.signal(CANCEL_SIGNAL)
    deadline = time.monotonic() + _LEAVE_SECONDS
    while crew.busy:
        if crew.collect(deadline - time.monotonic()) is None:
            abort(status)
    crew.close()


def _join(ranks: int) -> "MpiCrew":
    given = os.environ.get(_JOIN_VARIABLE, "")
    seconds = int(given) if given.isdecimal() else _JOIN_SECONDS
    watchdog = threading.Timer(seconds, _give_up, [ranks, seconds])
    watchdog.daemon = True
    watchdog.start()
    try:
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
        return mpi.MpiCrew(on_contact=watchdog.cancel)
    finally:
        watchdog.cancel()


def _refuse(message: str) -> NoReturn:
    if launch.launched_rank() != 0:
        # With any other status, the launcher might kill the first rank before it has explained.
        sys.exit(0)
    raise SetupError(message) from None


def _give_up(ranks: int, seconds: int) -> None:
    sys.stderr.write(
        f"Error: the {ranks} ranks did not all make contact within {seconds} s. Look above for one "
        f"that failed early. If they are only slow to start, raise {_JOIN_VARIABLE}.\n"
    )
    sys.stderr.flush()
    os._exit(1)
