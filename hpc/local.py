"""Processes on this machine as a crew, on schwimmbad's ``MultiPool``."""

import os
import queue
import sys
import threading
import time
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import multiprocess
from schwimmbad import MultiPool

from . import launch
from .errors import RunError
from .worker import become_worker, execute

_CLOSE_SECONDS = 2.0


class _OneProcess(MultiPool):  # type: ignore[misc]
    """A pool of one, so that a job can be sent to the process that holds its data."""

    def __init__(self, threads: int) -> None:
        # A forked child would inherit locks, and dies if its parent has used GNU OpenMP.
        super().__init__(1, _start, (threads,), context=multiprocess.get_context("spawn"))
        self.process = self._pool[0]

    def _repopulate_pool(self) -> None:
        super()._repopulate_pool()
        # The pool keeps this many alive. A replacement would lack the dead process's data, and
        # would run the user's script again.
        self._processes = 0


class LocalCrew:
    def __init__(self, processes: int) -> None:
        self.size = processes
        self.busy: set[int] = set()
        self._replies: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        threads = launch.fair_threads(launch.affinity(), [launch.affinity()] * processes)
        with _script_hidden():
            self._pools = [_OneProcess(threads) for _ in range(processes)]

    def post(self, worker: int, job: bytes) -> None:
        self.busy.add(worker)
        self._pools[worker].apply_async(
            execute, (job,), callback=lambda reply: self._replies.put((worker, reply))
        )

    def collect(self, timeout: float) -> tuple[int, bytes] | None:
        for pool in self._pools:
            if (status := pool.process.exitcode) is not None:
                how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
                raise RunError(f"A worker process {how}. Check that there is enough memory.")
        try:
            worker, reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            return None
        self.busy.discard(worker)
        return worker, reply

    def signal(self, number: int) -> None:
        for worker in self.busy:
            if self._pools[worker].process.is_alive():
                with suppress(ProcessLookupError):
                    os.kill(self._pools[worker].process.pid, number)

    def close(self) -> None:
        for pool in self._pools:
            pool.close()
        deadline = time.monotonic() + _CLOSE_SECONDS
        for worker, pool in enumerate(self._pools):
            pool.process.join(0 if worker in self.busy else deadline - time.monotonic())
            pool.process.kill()
            pool.process.join()
            # This blocks for good if the process died holding the lock of a queue.
            tidying = threading.Thread(target=pool.terminate, daemon=True)
            tidying.start()
            tidying.join(0.2)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so that it needs no guard."""
    script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _start(threads: int) -> None:
    become_worker()
    launch.limit_threads(threads)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """An orphan must not write to an output whose lock died with the master."""
    multiprocess.parent_process().join()
    os._exit(1)
