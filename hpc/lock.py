"""Locks that the kernel holds, so that they end with their process however it dies."""

import errno
import fcntl
import os
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .atomic import explaining_full_disk, remove_scratch
from .errors import SetupError
from .world import join_world

OUTPUT_LOCK = ".lock"
# Long enough for a look by `is_locked`, or a process that has just been killed, to let go.
_PATIENCE_SECONDS = 2.0
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)

_held: set[tuple[int, Path]] = set()


class LockedError(SetupError):
    """Another process holds the lock."""


@contextmanager
def output_lock(folder: Path, *, shared: bool = False) -> Iterator[None]:
    """Make the folder, and be its only writer. A thread may take its own lock again.

    The tasks of an array take it ``shared``: they admit one another, but no other job.
    """
    join_world()  # The other ranks of a script must not compete with their master.
    claim = (threading.get_ident(), folder.resolve())
    with ExitStack() as stack:
        if claim not in _held:
            try:
                with explaining_full_disk(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(locked(folder / OUTPUT_LOCK, shared=shared))
            except OSError as error:
                raise SetupError(
                    f"Cannot write to the folder {folder} ({error.strerror}). Choose another."
                ) from None
            _held.add(claim)
            stack.callback(_held.discard, claim)
            if not shared:
                remove_scratch(folder)
        yield


@contextmanager
def locked(
    path: Path, *, shared: bool = False, patience: float = _PATIENCE_SECONDS
) -> Iterator[None]:
    """Hold the lock on a file, or raise ``LockedError`` after ``patience`` seconds."""
    with path.open("a+b", buffering=0) as file:
        deadline = time.monotonic() + patience
        while not _acquire(file.fileno(), path, shared):
            if time.monotonic() > deadline:
                raise LockedError(
                    f"{path.parent} is being written by {holder(path) or 'another job'}. "
                    "Wait for it to end, or choose another output folder."
                )
            time.sleep(0.05)
        with suppress(OSError):  # The name only improves messages.
            file.truncate(0)
            file.write(b"" if shared else identity().encode())
        yield


def is_locked(path: Path) -> bool | None:
    """Whether a live process holds the lock, or None if the file system cannot tell."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return False


def holder(path: Path) -> str:
    """The ``identity`` of the last process to take a lock; empty if it was shared."""
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")[:200]
    return ""


def identity() -> str:
    job = os.environ.get("SLURM_JOB_ID")
    return f"process {os.getpid()} on {socket.gethostname()}" + (f" (job {job})" if job else "")


def _acquire(descriptor: int, path: Path, shared: bool) -> bool:
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        warnings.warn(
            f"The file system of {path.parent} has no locks, so nothing stops a second job from "
            "writing there. Run one at a time.",
            stacklevel=1,
        )
    return True
