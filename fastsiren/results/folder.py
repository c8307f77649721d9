"""The output folder of an analysis."""

import json
from pathlib import Path

from fastsiren.hpc.atomic import replacing
from fastsiren.hpc.lock import output_lock
from fastsiren.results import store
from fastsiren.results.result import Result


def write_folder(result: Result, folder: Path) -> None:
    with (
        output_lock(folder),
        replacing(folder / "summary.json") as summary,
        replacing(folder / store.FILE_NAME) as stored,
    ):
        summary.write_text(json.dumps(result.summary(), indent=2) + "\n", encoding="utf-8")
        store.write_result(result, stored)
