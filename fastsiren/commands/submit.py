from pathlib import Path
from typing import Any

import click

from fastsiren.errors import InputError, suggest

_CONFIGURED = ("infer", "scaling", "simulate", "chain")


@click.command("submit", context_settings={"ignore_unknown_options": True})
@click.argument("name", metavar="COMMAND")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "--slurm",
    "slurm_file",
    type=click.Path(path_type=Path),
    help="A TOML file with a [slurm] section. By default, the command's own config.",
)
@click.option("--dry-run", is_flag=True, help="Print the jobs, and write and submit nothing.")
def command(name: str, arguments: tuple[str, ...], slurm_file: Path | None, dry_run: bool) -> None:
    """Run a fastsiren command on Slurm.

    COMMAND is any other command, followed by its usual arguments. It may also be "chain", which
    takes the arguments of "simulate" and goes on through an array of PE jobs to a result.
    """
    from fastsiren import submission
    from fastsiren.hpc import slurm
    from fastsiren.slurm_settings import SlurmSettings

    given = _parse(name, arguments)
    config = Path(given["first"]) if given.get("first") else None
    folder, events = Path(given.get("--out") or "."), 0
    if name in ("infer", "scaling") and config:
        from fastsiren.analysis import Analysis

        Analysis.from_toml(config)
    elif name == "chain":
        from fastsiren.simulation.scenario import Scenario

        scenario = Scenario.from_toml(config) if config else Scenario()
        events = given["--events"] or scenario.events
    elif name == "pe" and config:
        folder, config = config, config / "analysis.toml"
        events = submission.count_events(folder)

    settings = SlurmSettings()
    if slurm_file:
        settings = submission.read_slurm_settings(slurm_file, required=True)
    elif config and config.is_file() and (name in _CONFIGURED or config.suffix == ".toml"):
        settings = submission.read_slurm_settings(config, required=False)

    if name == "chain":
        jobs = submission.chain_jobs(arguments, folder, settings, events)
    else:
        jobs = submission.command_jobs(name, arguments, settings, events)
    if dry_run:
        click.echo(slurm.preview(jobs, folder), nl=False)
        return
    for job, number in slurm.submit(jobs, folder).items():
        click.echo(f"Submitted {job} as job {number}.")
    click.echo(f"Logs go to {folder / slurm.JOBS_FOLDER}. `fastsiren status` shows the progress.")


def _parse(name: str, arguments: tuple[str, ...]) -> dict[str, Any]:
    """The command's values by flag, and its first argument. A typo must not wait in the queue."""
    root = click.get_current_context().find_root()
    assert isinstance(root.command, click.Group)
    choices = sorted({"chain", *root.command.commands} - {"submit"})
    if name not in choices:
        raise InputError(f"'{name}' is not a command to submit. {suggest(name, choices)}")
    target = root.command.commands["simulate" if name == "chain" else name]
    with target.make_context(name, list(arguments), click.get_current_context()) as context:
        values = {option: context.params.get(option.name or "") for option in target.params}
    given = {flag: value for option, value in values.items() for flag in option.opts}
    positional = [value for option, value in values.items() if isinstance(option, click.Argument)]
    if positional and isinstance(positional[0], str | Path):
        given["first"] = positional[0]
    return given
