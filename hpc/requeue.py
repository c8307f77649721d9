"""Run a command in a Slurm job, and requeue the job if it runs out of time.

A batch script asks for ``--signal=B:USR1@120`` and ends with
``exec python -m fastsiren.hpc.requeue COMMAND``. Only the script's own process gets that signal,
so it is passed on from here.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

from . import slurm
from .errors import RunError
from .signals import INTERRUPTED_STATUS, handling

SAVING_SECONDS = 30
"""How long the command has to save its work."""

# A job too short to reach its next checkpoint would otherwise use an allocation for ever.
_MOST_RESTARTS = 100
_NOT_FOUND_STATUS = 127


def supervise(command: Sequence[str]) -> int:
    try:
        child = subprocess.Popen(command)
    except OSError as error:
        _say(f"Error: cannot start {command[0]} ({error.strerror}). Check the job's launcher.")
        return _NOT_FOUND_STATUS
    warned: list[float] = []

    def pass_on(number: int, _frame: object) -> None:
        warned.append(time.monotonic())
        child.send_signal(number)

    # Slurm sends its SIGTERM to every process. Staying alive gives the command time to save.
    with handling([signal.SIGUSR1], pass_on), handling([signal.SIGTERM], lambda *_: None):
        while child.poll() is None:
            if warned and time.monotonic() > warned[0] + SAVING_SECONDS:
                break
            with suppress(subprocess.TimeoutExpired):
                child.wait(1)
        if warned and child.returncode != 0:
            _requeue()
            return INTERRUPTED_STATUS
    return child.returncode if child.returncode >= 0 else 128 - child.returncode


def _requeue() -> None:
    environment = os.environ
    job = environment["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in environment:
        # One task has the number of the whole array, and would requeue all the others.
        job = f"{environment['SLURM_ARRAY_JOB_ID']}_{environment['SLURM_ARRAY_TASK_ID']}"
    if int(environment.get("SLURM_RESTART_COUNT", "0")) >= _MOST_RESTARTS:
        _say(f"Error: job {job} ran out of time {_MOST_RESTARTS} times. Submit it with more time.")
        return
    _say(f"Job {job} is near its time limit, and goes back in the queue.")
    try:
        slurm.requeue(job)
    except RunError as error:
        _say(f"Error: Slurm did not requeue it ({error}). Submit it again to carry on.")


def _say(message: str) -> None:
    sys.stderr.write(f"{message}\n")
    sys.stderr.flush()


if __name__ == "__main__":
    sys.exit(supervise(sys.argv[1:]))
