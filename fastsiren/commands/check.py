"""``fastsiren check``."""

from pathlib import Path

import click


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Read every input that CONFIG names, and try MPI, without sampling.

    Run it before you queue a job. Under mpiexec or srun it also tries the ranks.
    """
    from fastsiren.analysis import Analysis

    click.echo("\n".join(Analysis.from_toml(config).check()))
    click.echo(f"{config} is ready for fastsiren infer.")
