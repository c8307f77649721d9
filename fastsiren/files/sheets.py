"""Tables in formats that mark their own cells: xlsx, ECSV and FITS."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsiren.errors import InputError
from fastsiren.files.cells import is_comment
from fastsiren.files.delimited import HEAD_LINES, MOST_CELLS, Row, find_header, read_lines
from fastsiren.files.fits import table_header
from fastsiren.files.text import read_bytes

_MOST_XML_BYTES = 64 * 2**20
_MOST_XML_ELEMENTS = 2_000_000  # two a cell; openpyxl takes tens of seconds over this many
_MOST_YAML_ALIASES = 20
_TOO_MANY_CELLS = f"it has over {MOST_CELLS:,} cells, the limit"


def read_workbook(path: Path, known: Collection[str]) -> tuple[list[str], Iterator[Row]]:
    """The header and rows of the one sheet that holds the table."""
    try:
        sheets = _sheets(read_bytes(path))
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001  (openpyxl has no error class of its own for damage)
        raise InputError(f"{path} cannot be read as xlsx ({error}). Save it as CSV.") from None
    headers = {}
    for title, rows in sheets.items():
        head = [(bool(row) and is_comment(row[0]), row) for row in rows[:HEAD_LINES]]
        if found := find_header(head, known):
            headers[title] = found
    if not headers:
        raise InputError(f"{path} has no header. A table starts with a row that names its columns.")
    most = max(score[0] for score, _ in headers.values())
    titles = [title for title, (score, _) in headers.items() if score[0] >= min(most, 2)]
    if len(titles) > 1:
        raise InputError(f"{path} has a table on several sheets ({', '.join(titles)}). Keep one.")
    rows, index = sheets[titles[0]], headers[titles[0]][1]
    below = enumerate(rows[index + 1 :], start=index + 2)
    header = [cell.lstrip("#% ") for cell in rows[index]]
    return header, ((line, row) for line, row in below if row and not is_comment(row[0]))


def _sheets(content: bytes) -> dict[str, list[list[str]]]:
    import openpyxl

    _check_workbook_size(content)
    sheets: dict[str, list[list[str]]] = {}
    cells = 0
    with warnings.catch_warnings(action="ignore"):
        # A formula that no spreadsheet has computed has no value, and must not pass for empty.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        for sheet, source in zip(values.worksheets, formulas.worksheets, strict=True):
            if sheet.sheet_state != "visible":
                continue
            # The size that a sheet states is often wrong.
            sheet.reset_dimensions()
            source.reset_dimensions()
            rows = sheets[sheet.title] = []
            for row, typed in zip(sheet.iter_rows(), source.values, strict=True):
                cells += len(row) + 5
                if cells > MOST_CELLS:
                    raise ValueError(_TOO_MANY_CELLS)
                rows.append([_cell_text(*pair) for pair in zip(row, typed, strict=True)])
    return sheets


def _check_workbook_size(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > _MOST_XML_BYTES:
            raise ValueError(f"it unpacks to over {_MOST_XML_BYTES >> 20} MB, the limit")
        elements = sum(xml.count(b"<") - xml.count(b"</") for xml in map(archive.read, members))
    if elements > _MOST_XML_ELEMENTS:
        raise ValueError(f"it has over about {_MOST_XML_ELEMENTS // 2:,} cells, the limit")


def _cell_text(cell: Any, typed: Any) -> str:
    if cell.value is not None:
        return _spell(cell.value)
    return "" if typed is None or cell.data_type in ("s", "str") else str(typed)


def _spell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        # With an exponent, a stored 1.234 cannot be taken for a thousand and more.
        text = str(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_astropy(path: Path, kind: str) -> tuple[list[str], Iterator[Row]]:
    """The header, with units in brackets, and the rows of an "ECSV" or "FITS" table."""
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "FITS":
                table = _fits_table(path)
            else:
                table = Table.read(_ecsv_lines(path), format="ascii.ecsv")
            names = [name for name in table.colnames if len(table[name].shape) == 1]
            units = [getattr(table[name], "unit", None) for name in names]
            columns = [_column_text(table[name]) for name in names]
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001  (astropy and YAML raise many kinds for damage)
        raise InputError(f"{path} cannot be read as {kind} ({error}). Save it as CSV.") from None
    header = [
        name if unit is None else f"{name} [{unit}]"
        for name, unit in zip(names, units, strict=True)
    ]
    return header, enumerate(map(list, zip(*columns, strict=True)), start=1)


def _fits_table(path: Path) -> Any:
    from astropy.io import fits
    from astropy.table import Table

    if not table_header(path):
        raise ValueError("it does not start with a whole table")
    with fits.open(io.BytesIO(read_bytes(path))) as parts:
        tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        if len(tables) != 1:
            raise ValueError(f"it holds {len(tables)} tables, not one")
        header = tables[0].header
        if max(header["NAXIS2"], 1) * max(header["TFIELDS"], 1) > MOST_CELLS:
            raise ValueError(_TOO_MANY_CELLS)
        # Comments can describe objects for astropy to rebuild. Only the columns are wanted.
        header.remove("COMMENT", ignore_missing=True, remove_all=True)
        return Table.read(tables[0])


def _ecsv_lines(path: Path) -> list[str]:
    lines = read_lines(path)
    if sum(line.count(" ") + line.count(",") + 1 for line in lines) > MOST_CELLS:
        raise ValueError(_TOO_MANY_CELLS)
    header = "\n".join(line for line in lines if line.startswith("#"))
    # Astropy writes few aliases. Nested ones can stand for more data than memory holds.
    if len(header) > 1_000_000 or len(re.findall(r"[\s,[]\*\w", header)) > _MOST_YAML_ALIASES:
        raise ValueError("its header is too large")
    return lines


def _column_text(column: Any) -> list[str]:
    values = np.asarray(getattr(column, "value", column))
    masked = np.broadcast_to(getattr(column, "mask", False), values.shape)
    return ["" if hidden else _spell(value) for value, hidden in zip(values, masked, strict=True)]
