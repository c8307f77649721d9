"""The Slurm jobs that carry out a fastsiren command."""

import sys
from collections.abc import Sequence
from pathlib import Path

from fastsiren.errors import InputError
from fastsiren.files.settings import Section, parse_settings, read_toml
from fastsiren.hpc import slurm
from fastsiren.hpc.requeue import SAVING_SECONDS
from fastsiren.hpc.scripts import fill_in
from fastsiren.hpc.slurm import Job
from fastsiren.slurm_settings import SlurmSettings

SCRIPTS = Path(__file__).with_name("slurm")
_LONGEST_WARNING_SECONDS = 120


class _SlurmOnly(Section):
    slurm: SlurmSettings = SlurmSettings()


def read_slurm_settings(path: Path, *, required: bool) -> SlurmSettings:
    """The ``[slurm]`` section of any TOML file."""
    found = {key: own for key, own in read_toml(path).items() if key.strip().lower() == "slurm"}
    if required and not found:
        raise InputError(f"{path} has no [slurm] section. Put that line above its keys.")
    return parse_settings(found, _SlurmOnly, source=path, base=path.parent).slurm


def count_events(folder: Path) -> int:
    """How many events the simulation in a folder has."""
    from fastsiren.simulation.mock import read_mock

    return len(read_mock(folder)[0].mergers)


def command_jobs(
    command: str, arguments: Sequence[str], settings: SlurmSettings, events: int = 0
) -> list[Job]:
    """The jobs for ``fastsiren COMMAND ARGUMENTS``. ``events`` bounds the size of a PE array."""
    if command in ("infer", "scaling"):
        return [_job(command, command, arguments, settings)]
    if command != "pe":
        return [_job(command, "run", [command, *arguments], settings)]
    size = min(settings.array_size, slurm.array_limit(), events or settings.array_size)
    if size == 0:
        raise InputError("This cluster allows no job arrays. Use `sbatch run.sbatch pe DIR`.")
    single = settings.model_copy(update={"ranks": 1, "cores_per_rank": 1, "launcher": ("srun",)})
    return [
        _job("pe", "pe", arguments, single, array=size),
        _job("gather", "run", ["pe", *arguments], single),
    ]


def chain_jobs(
    simulate_arguments: Sequence[str], out: Path, settings: SlurmSettings, events: int
) -> list[Job]:
    """Simulation, PE for every event, and inference into ``out/result``."""
    out = out.absolute()
    inference = [str(out / "analysis.toml"), "--out", str(out / "result")]
    return [
        *command_jobs("simulate", ["--defer-pe", *simulate_arguments], settings),
        *command_jobs("pe", [str(out)], settings, events),
        *command_jobs("infer", inference, settings),
    ]


def _job(
    name: str,
    script: str,
    arguments: Sequence[str],
    settings: SlurmSettings,
    array: int | None = None,
) -> Job:
    template = (SCRIPTS / f"{script}.sbatch").read_text(encoding="utf-8")
    warning = min(_LONGEST_WARNING_SECONDS, max(settings.seconds // 3, SAVING_SECONDS + 10))
    given = {
        "job-name": f"fastsiren-{name}",
        "array": f"0-{array - 1}" if array else None,
        "account": settings.account,
        "partition": settings.partition,
        "time": settings.time,
        "mem-per-cpu": settings.memory,
        "ntasks": str(settings.ranks),
        "cpus-per-task": str(settings.cores_per_rank),
        "signal": f"B:USR1@{warning}" if "--signal" in template else None,
    }
    options: dict[str, str | None] = {key: value for key, value in given.items() if value}
    for option in settings.options:
        key, _, value = option.removeprefix("--").partition("=")
        # A job of one process cannot use the layout that the MPI jobs ask for.
        if settings.ranks > 1 or not key.startswith(("nodes", "ntasks")):
            options[key] = value or None
    launcher, *flags = settings.launcher
    if Path(launcher).name == "srun":
        flags = slurm.srun_options(flags, settings.ranks, settings.cores_per_rank)
    text = fill_in(
        template,
        options=options,
        modules=settings.modules,
        python=sys.executable,
        launcher=[launcher, *flags],
        directory=Path.cwd(),
        arguments=arguments,
    )
    return Job(name, text, is_array=array is not None)
