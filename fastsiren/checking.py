"""What ``fastsiren check`` says of an analysis that is ready to run."""

from collections import Counter

from fastsiren.errors import InputError
from fastsiren.hpc.asking import mpi_library
from fastsiren.hpc.errors import RunError
from fastsiren.hpc.pool import Pool
from fastsiren.likelihood.building import Built
from fastsiren.problem import Problem
from fastsiren.sampling.settings import count_walkers


def describe_setup(problem: Problem, built: Built, pool: Pool) -> list[str]:
    model = problem.model
    counts = Counter(event.counterpart for event in problem.events)
    priors = [f"{n} {p.as_setting()}" for n, p in zip(model.names, model.priors, strict=True)]
    walkers = count_walkers(problem.config.sampler, len(model.names))
    return [
        *(f"Note: {note}" for note in (*problem.notes, *built.notes)),
        *(f"Warning: {warning}" for warning in (*problem.warnings, *built.warnings)),
        f"Events: {', '.join(f'{count} {kind}' for kind, count in counts.most_common())}",
        f"Priors: {'; '.join(priors)}",
        f"Engine: {problem.engine}, with {walkers} walkers",
        f"MPI: {_describe_mpi(problem, pool)}",
    ]


def _describe_mpi(problem: Problem, pool: Pool) -> str:
    if pool.ranks > 1:
        return f"all {pool.ranks} ranks answer, in {1e3 * pool.round_trip_seconds():.2g} ms"
    try:
        return f"{mpi_library()} loads. To try the ranks, run this under mpiexec or srun."
    except RunError as error:
        reason = str(error)
    if problem.config.slurm.ranks > 1:
        raise InputError(
            f"{problem.source}: [slurm] ranks = {problem.config.slurm.ranks} needs MPI, which does "
            f"not load ({reason}). Load your cluster's MPI module and install 'fastsiren[mpi]'."
        )
    return f"not available ({reason}), so runs use one process"
