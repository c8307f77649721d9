"""Small JSON files that carry the name and version of their format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .atomic import write_text
from .errors import SetupError

_VERSION = 1


def write_record(path: Path, kind: str, fields: Mapping[str, Any]) -> None:
    record = {"format": f"fastsiren-{kind}", "format_version": _VERSION, **fields}
    write_text(path, json.dumps(record, indent=1) + "\n")


def read_record(path: Path, kind: str, fields: Mapping[str, type]) -> dict[str, Any]:
    """The record, which must have these fields with these types."""
    damaged = SetupError(f"{path} is damaged. Restore it, or start again in another folder.")
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise SetupError(f"Cannot read {path} ({error.strerror}).") from None
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(record, dict) or record.get("format") != f"fastsiren-{kind}":
        raise damaged
    if isinstance(record.get("format_version"), int) and record["format_version"] > _VERSION:
        raise SetupError(f"{path} was written by a newer fastsiren. Upgrade to read it.")
    if not all(isinstance(record.get(name), expected) for name, expected in fields.items()):
        raise damaged
    return record
