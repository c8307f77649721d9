"""Questions put to other programs."""

import subprocess
import sys

from .errors import RunError

_ANSWER_SECONDS = 120
_ASK_MPI = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "print(*MPI.Get_library_version().splitlines()[0].split(',')[0].split())"
)


def ask(*words: str, environment: dict[str, str] | None = None) -> str:
    """What a command prints. If it fails, the ``RunError`` holds its complaint."""
    try:
        done = subprocess.run(
            words,
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"{words[0]} gave no answer ({error}).") from None
    if done.returncode != 0:
        raise RunError(done.stderr.strip() or f"{words[0]} failed.")
    return done.stdout


def mpi_library() -> str:
    """The name and version of the MPI library that mpi4py loads."""
    try:
        # In a process of its own, since a broken library may end the one that loads it.
        return ask(sys.executable, "-Pc", _ASK_MPI).strip()
    except RunError as error:
        raise RunError(str(error).splitlines()[-1]) from None
