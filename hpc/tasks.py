"""Independent tasks that leave one result file each, so that a run can carry on after a kill.

A task folder holds ``tasks.json`` (the inputs' fingerprint and the tasks' names), ``results/``,
``logs/``, and in ``work/`` whatever unfinished tasks have saved.
"""

import functools
import hashlib
import json
import os
import shutil
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

from . import atomic, lock
from .errors import DiskFullError, RunError, SetupError
from .pool import Pool
from .records import read_record, write_record
from .signals import STOP, Interrupted, stop_requests

TaskState = Literal["done", "running", "failed", "interrupted", "waiting"]

MANIFEST = "tasks.json"
_FIELDS = {"fingerprint": dict, "suffix": str, "names": list}
_ATTEMPTS = 2


@dataclass(frozen=True)
class Task:
    name: str
    argument: Any
    cost: float = 1.0
    """Any measure of how long it takes. The longest start first."""


@dataclass(frozen=True)
class Attempt:
    result: Path
    """The file to write. It is moved into place once the task has returned."""
    work: Path
    """A folder for checkpoints. It survives a kill, and is emptied by success or failure."""
    number: int
    """0, and 1 for the retry."""


@dataclass(frozen=True)
class TaskFolder:
    path: Path
    suffix: str
    names: tuple[str, ...]

    @classmethod
    def read(cls, path: Path) -> "TaskFolder":
        record = read_record(path / MANIFEST, "tasks", _FIELDS)
        return cls(path, record["suffix"], tuple(map(str, record["names"])))

    def result(self, name: str) -> Path:
        return self._file("results", name, self.suffix)

    def log(self, name: str) -> Path:
        return self._file("logs", name, ".log")

    def state(self, name: str) -> TaskState:
        if self.result(name).exists():
            return "done"
        if lock.is_locked(self._file("work", name, ".lock")):
            return "running"
        if self._file("logs", name, ".failed").exists():
            return "failed"
        return "interrupted" if self._file("work", name, ".d").exists() else "waiting"

    def describe_failure(self, name: str) -> str:
        reason = self._file("logs", name, ".failed").read_text(encoding="utf-8", errors="replace")
        return f"{name}: {reason} (see {self.log(name)})"

    def results(self) -> list[Path]:
        """Every task's result, in the order given. Raises unless all are there."""
        missing = [name for name in self.names if not self.result(name).exists()]
        if missing:
            raise RunError(
                f"{len(missing)} of {len(self.names)} tasks in {self.path} have no result yet, "
                f"such as {missing[0]}. Run the same command again once no other job has them."
            )
        return [self.result(name) for name in self.names]

    def _file(self, folder: str, name: str, suffix: str) -> Path:
        stem = quote(name, safe="+")
        if len(stem) > 120:
            stem = f"{stem[:100]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
        return self.path / folder / f"{'%2E' + stem[1:] if stem[:1] == '.' else stem}{suffix}"


def array_share() -> tuple[int, int] | None:
    """This job's place in its Slurm array, and the array's size. None outside an array."""
    try:
        own, first, last, count = (
            int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "MIN", "MAX", "COUNT")
        )
    except (KeyError, ValueError):
        return None
    if last - first + 1 == count:
        return own - first, count
    # With gaps in the array a job cannot know its place, so it takes whatever is not locked.
    return 0, 1


def run_tasks(
    folder: Path,
    function: Callable[[Any, Attempt], object],
    tasks: Sequence[Task],
    *,
    fingerprint: Mapping[str, Any],
    pool: Pool,
    suffix: str,
    share: tuple[int, int] | None = None,
    fatal: tuple[type[Exception], ...] = (),
    callback: Callable[[str], object] | None = None,
) -> TaskFolder:
    """Run ``function(task.argument, attempt)`` for each task that has no result yet.

    ``fingerprint`` is JSON that names everything on which the results depend; a folder made from
    another is refused. ``share`` is from ``array_share``. All that a task's process prints goes to
    the task's log. ``callback`` gets the name of each task that is done, now or earlier.

    A task that fails is retried, and is reported by a ``RunError`` once the others have finished.
    Errors of the ``fatal`` types, and a full disk, end the run at once.
    """
    store = _prepare(folder, [task.name for task in tasks], fingerprint, suffix)
    place, count = share or (0, 1)
    own = sorted(tasks, key=lambda task: -task.cost)[place::count]
    done = {task.name for task in own if store.result(task.name).exists()}
    failed = []

    def report(outcome: tuple[str, TaskState]) -> None:
        if outcome[1] == "failed":
            failed.append(store.describe_failure(outcome[0]))
        elif outcome[1] == "done" and callback is not None:
            callback(outcome[0])

    for name in sorted(done):
        report((name, "done"))
    run = functools.partial(_run, store, function, (DiskFullError, *fatal))
    pool.map(run, [task for task in own if task.name not in done], report)
    if failed:
        listing = "".join(f"\n  - {failure}" for failure in sorted(failed))
        raise RunError(
            f"{len(failed)} of {len(own)} tasks failed. The others are saved, and the same command "
            f"tries only these again:{listing}"
        )
    return store


def _prepare(
    folder: Path, names: list[str], fingerprint: Mapping[str, Any], suffix: str
) -> TaskFolder:
    if len(set(names)) < len(names):
        raise ValueError("Every task needs a name of its own.")
    fields = {"fingerprint": json.loads(json.dumps(fingerprint)), "suffix": suffix, "names": names}
    with atomic.explaining_full_disk(folder):
        for part in ("results", "logs", "work"):
            (folder / part).mkdir(parents=True, exist_ok=True)
    # The tasks of an array all start at once.
    with lock.locked(folder / "work" / ".manifest", patience=120):
        if (folder / MANIFEST).exists():
            record = read_record(folder / MANIFEST, "tasks", _FIELDS)
            old, new = record["fingerprint"], fields["fingerprint"]
            if changed := [
                key
                for key in {**old, **new}
                if json.dumps(old.get(key), sort_keys=True)
                != json.dumps(new.get(key), sort_keys=True)
            ]:
                raise SetupError(
                    f"{folder} holds work from other inputs or settings ({', '.join(changed)}). "
                    "Put them back as they were, choose another output folder, or delete this one."
                )
        elif any((folder / "results").iterdir()):
            raise SetupError(
                f"{folder} holds results but no {MANIFEST}, so their inputs are unknown. "
                "Choose another output folder, or delete this one."
            )
        write_record(folder / MANIFEST, "tasks", fields)
    return TaskFolder(folder, suffix, tuple(names))


def _run(
    store: TaskFolder,
    function: Callable[[Any, Attempt], object],
    fatal: tuple[type[Exception], ...],
    task: Task,
) -> tuple[str, TaskState]:
    name = task.name
    work, marker = store._file("work", name, ".d"), store._file("logs", name, ".failed")
    with ExitStack() as stack:
        stack.enter_context(atomic.explaining_full_disk(store.path))
        try:
            stack.enter_context(lock.locked(store._file("work", name, ".lock"), patience=0.2))
        except lock.LockedError:
            return name, "running"
        if store.result(name).exists():
            return name, "done"
        marker.unlink(missing_ok=True)
        stack.enter_context(stop_requests())
        for number in range(_ATTEMPTS):
            work.mkdir(exist_ok=True)
            atomic.remove_scratch(work)
            attempt = Attempt(work / f".result{store.suffix}", work, number)
            reason = _attempt(store, function, task, attempt, fatal)
            shutil.rmtree(work, ignore_errors=True)
            if reason is None:
                return name, "done"
        atomic.write_text(marker, reason or "")
        return name, "failed"


def _attempt(
    store: TaskFolder,
    function: Callable[[Any, Attempt], object],
    task: Task,
    attempt: Attempt,
    fatal: tuple[type[Exception], ...],
) -> str | None:
    """Why the attempt failed, or None."""
    result, log = store.result(task.name), store.log(task.name)
    attempt.result.unlink(missing_ok=True)
    try:
        with _output_to(log), atomic.replacing(result) as scratch:
            function(task.argument, attempt)
            attempt.result.replace(scratch)
    except fatal:
        raise
    except (Exception, SystemExit) as error:  # noqa: BLE001 - logged, and reported by run_tasks
        if STOP.requested:
            raise Interrupted from None
        with log.open("a", encoding="utf-8", errors="backslashreplace") as stream:
            stream.write(f"Attempt {attempt.number + 1} failed.\n{traceback.format_exc()}\n")
        return f"{type(error).__name__}: {error}".splitlines()[0]
    if log.stat().st_size == 0:
        log.unlink()
    return None


@contextmanager
def _output_to(log: Path) -> Iterator[None]:
    """Redirect the descriptors themselves, which catches compiled libraries too."""
    with ExitStack() as stack:
        file = stack.enter_context(log.open("ab"))
        for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
            stream.flush()
            original = os.dup(descriptor)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, descriptor)
            stack.callback(stream.flush)
            os.dup2(file.fileno(), descriptor)
        yield
