"""``fastsiren init``"""

import shlex
from pathlib import Path

import click

_MOST_SKIPPED = 20


@click.command("init", short_help="Start a config and an event table from your sample files.")
@click.argument("folder", type=click.Path(path_type=Path))
@click.option(
    "--out",
    metavar="DIR",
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
        f"Listed {starter.events} event{'s' * (starter.events != 1)} in {starter.table}. Next:\n"
        "  1. Keep one row for each merger, and fill in its counterpart, its redshift if it was "
        "found, and what its note asks for.\n"
        f"  2. In {starter.config}, set [selection] to the search that detected them.\n"
        f"  3. Run: fastsiren check {shlex.quote(str(starter.config))}"
    )
