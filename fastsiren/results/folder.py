"""The output folder of an analysis."""

import functools
import json
from pathlib import Path

from fastsiren.hpc.lock import output_lock
from fastsiren.results import event_figures, posterior_figures, store
from fastsiren.results.drawing import render
from fastsiren.results.output import csv_text, write_files
from fastsiren.results.report import report_page
from fastsiren.results.result import Result

REPORT = "report.html"
_MOST_CSV_DRAWS = 20_000
_FIGURES = {
    "h0": posterior_figures.draw_comparison,
    "corner": posterior_figures.draw_corner,
    "traces": posterior_figures.draw_traces,
    "reach": event_figures.draw_reach,
    "fit": event_figures.draw_fit,
}
# Not events.csv or reach.csv: a user's inputs often have those names, and may share the folder.
_TABLE_FILE = "result_{}.csv"
_SOMETIMES_ABSENT = (
    *(f"{name}.{suffix}" for name in ("h0", "reach", "fit") for suffix in ("png", "pdf")),
    *(_TABLE_FILE.format(name) for name in ("events", "reach", "fit")),
)


def write_folder(result: Result, folder: Path) -> None:
    files: dict[str, bytes | str] = {
        "summary.json": json.dumps(result.summary(), indent=2, allow_nan=False) + "\n",
        store.FILE_NAME: store.result_bytes(result),
    }
    with output_lock(folder):
        write_files(folder, files | _presentation(result), _SOMETIMES_ABSENT)


def remake_report(path: Path) -> Path:
    """Make the report, figures and CSV files again from a folder's ``result.h5``."""
    folder = path.parent if path.is_file() else path
    result = Result.load(path)
    write_files(folder, _presentation(result))
    return folder / REPORT


def _presentation(result: Result) -> dict[str, bytes | str]:
    possible = {
        "h0": "H0" in result.parameter_names,
        "reach": {"reach", "events"} <= result.tables.keys(),
        "fit": "fit" in result.tables,
    }
    figures: dict[str, bytes] = {}
    for name, draw in _FIGURES.items():
        if possible.get(name, True):
            figures |= render(name, functools.partial(draw, result))
    tables = result.tables | {"posterior": result.chain.thinned(_MOST_CSV_DRAWS).columns()}
    return {
        REPORT: report_page(result, figures),
        **figures,
        **{_TABLE_FILE.format(name): csv_text(columns) for name, columns in tables.items()},
    }
