"""The output folder of a calibration or forecast."""

from pathlib import Path

from fastsiren.errors import InputError
from fastsiren.results import folder as analysis_folder
from fastsiren.results import store
from fastsiren.results.folder import REPORT
from fastsiren.results.output import csv_text, write_files
from fastsiren.studies.calibration_report import calibration_files
from fastsiren.studies.forecast_report import forecast_files
from fastsiren.studies.study import FILE_NAME, Study, study_text


def check_folder(folder: Path) -> None:
    if (folder / store.FILE_NAME).exists():
        raise InputError(
            f"{folder} holds the result of `infer`, whose report a study would replace. "
            "Choose another output folder."
        )


def write_study(study: Study, folder: Path) -> None:
    write_files(folder, {FILE_NAME: study_text(study)} | _presentation(study))


def remake_report(path: Path) -> Path:
    """Make the report, figures and CSV files of a study, or of an analysis, again."""
    file = path / FILE_NAME if path.is_dir() else path
    if file.name != FILE_NAME or not file.is_file():
        if path.is_dir() and not (path / store.FILE_NAME).exists():
            raise InputError(
                f"There is no result in {path}. Give the folder in which `infer`, `calibrate` or "
                "`forecast` has finished."
            )
        return analysis_folder.remake_report(path)
    study = Study.load(file)
    try:
        files = _presentation(study)
    except (LookupError, TypeError) as error:
        raise InputError(f"{file} is damaged ({error!r}). Run the study again.") from None
    write_files(file.parent, files)
    return file.parent / REPORT


def _presentation(study: Study) -> dict[str, bytes | str]:
    page, figures = (calibration_files if study.kind == "calibration" else forecast_files)(study)
    names = [name for name in ("summary", "precision", "fits") if name in study.tables]
    tables = {f"{name}.csv": csv_text(study.tables[name]) for name in names}
    return {REPORT: page, **figures, **tables}
