"""``fastsiren init``"""

from pathlib import Path

import click

_MOST_SKIPPED = 20


@click.command("init")
@click.argument("folder", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default=".",
    help="Where to write analysis.toml and events.csv; by default, the current folder.",
)
def command(folder: Path, out: Path) -> None:
    """Write a commented config and an event table for a FOLDER of sample files."""
    from fastsiren.catalogue.starter import write_starter

    starter = write_starter(folder, out)
    for reason in starter.skipped[:_MOST_SKIPPED]:
        click.echo(f"Skipped: {reason}", err=True)
    if len(starter.skipped) > _MOST_SKIPPED:
        click.echo(f"Skipped {len(starter.skipped) - _MOST_SKIPPED} more files.", err=True)
    click.echo(
        f"Listed {starter.events} events in {starter.table}. Fill in their counterparts, "
        f"redshifts and whatever the notes ask for.\nThen go through {starter.config}, and run: "
        f"fastsiren check {starter.config}"
    )
