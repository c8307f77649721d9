"""The ``fastsiren`` command. Each module of ``fastsiren.commands`` adds one subcommand."""

import importlib
import pkgutil
import sys

import click

from fastsiren import commands
from fastsiren.errors import InputError


@click.group()
@click.version_option(package_name="fastsiren")
def group() -> None:
    """Measure H0 from bright sirens, with the counterpart selection effect removed."""


for _module in pkgutil.iter_modules(commands.__path__):
    if not _module.name.startswith("_"):
        group.add_command(importlib.import_module(f"{commands.__name__}.{_module.name}").command)


def main() -> None:
    try:
        group(prog_name="fastsiren")
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
