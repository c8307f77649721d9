"""How this process was started, and how much of the machine it was given."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

MPI_SWITCH = "FASTSIREN_MPI"
"""Set to 0, it makes each process work alone, whatever launched it."""

# An MPI launcher's own count comes first: under mpiexec, Slurm's counts the launcher's helpers.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_LIBRARY_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def launched_ranks() -> int:
    """How many processes mpiexec or srun started. MPI itself is not touched."""
    if os.environ.get(MPI_SWITCH) == "0":
        return 1
    # In the shell that `srun --pty` opens, one task alone runs the user's commands.
    slurms = [] if "SLURM_PTY_PORT" in os.environ else ["SLURM_STEP_NUM_TASKS"]
    return next(iter(_numbers([*_SIZE_VARIABLES, *slurms])), 1)


def launched_rank() -> int:
    return next(iter(_numbers(_RANK_VARIABLES)), 0)


def own_step() -> str | None:
    """The Slurm step, as JOB.STEP, if srun itself started these ranks and nothing else in it."""
    others = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "SLURM_PTY_PORT")
    ranks, job_and_step = launched_ranks(), _numbers(["SLURM_JOB_ID", "SLURM_STEP_ID"])
    if any(name in os.environ for name in others) or len(job_and_step) < 2:
        return None
    if ranks == 1 or _numbers(["SLURM_STEP_NUM_TASKS"]) != [ranks]:
        return None
    return ".".join(map(str, job_and_step))


def step_nodes() -> int:
    """How many nodes this process's Slurm step spans."""
    return next(iter(_numbers(["SLURM_STEP_NUM_NODES"])), 1)


def affinity() -> frozenset[int]:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def node_cores(affinities: Sequence[frozenset[int]]) -> int:
    """How many cores the processes of one node have between them."""
    limits = [len(frozenset().union(*affinities)), *_numbers(["SLURM_CPUS_ON_NODE"])]
    with suppress(OSError, ValueError):  # There is no such file, or it says "max".
        quota, period = _CPU_QUOTA.read_text(encoding="ascii").split()
        limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


def fair_threads(own: frozenset[int], affinities: Sequence[frozenset[int]]) -> int:
    """One process's share of the cores, given the affinity of each process on its node."""
    rivals = sum(1 for other in affinities if other & own)
    limits = [len(own) // rivals, node_cores(affinities) // len(affinities)]
    return max(1, min(limits + _numbers(["SLURM_CPUS_PER_TASK", *_THREAD_LIMITS])))


def thread_count() -> int:
    """How many threads this process may use. In a pool's worker, that is the worker's share."""
    return fair_threads(affinity(), [affinity()])


def limit_threads(threads: int) -> None:
    """Hold this process to its share: libraries already loaded, and those still to come."""
    import threadpoolctl

    for name in _LIBRARY_THREADS:
        os.environ[name] = str(min([threads, *_numbers([name])]) or threads)
    for library in threadpoolctl.ThreadpoolController().lib_controllers:
        library.set_num_threads(min(threads, library.num_threads))


def _numbers(names: Sequence[str]) -> list[int]:
    values = [os.environ.get(name, "").strip() for name in names]
    return [int(value) for value in values if value.isdecimal()]
