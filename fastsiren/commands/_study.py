"""The options that ``calibrate`` and ``forecast`` share."""

from collections.abc import Callable
from pathlib import Path

import click


def study_options(function: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.option(
            "--out",
            required=True,
            metavar="DIR",
            type=click.Path(path_type=Path),
            help="The folder for the tables, the figures and the report.",
        ),
        click.option(
            "--catalogues", type=int, help="How many to simulate, in place of the file's number."
        ),
        click.option(
            "--processes",
            type=int,
            default=1,
            help="Local processes to work on. Not needed under MPI.",
        ),
    )
    for option in reversed(options):
        function = option(function)
    return function
