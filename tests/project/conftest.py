import ast
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def imports(root):
    """Every import in the package, inside functions too, as (importing module, imported name)."""
    found = []
    for folder in ("fastsiren", "kernels", "hpc"):
        for path in (root / folder).rglob("*.py"):
            parts = path.relative_to(root).with_suffix("").parts
            parts = parts if folder == "fastsiren" else ("fastsiren", *parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                found += [(".".join(parts), name) for name in _imported(node, parts)]
    assert found
    return found


def _imported(node, module):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    package = [*module[: -node.level], *filter(None, [node.module])]
    # A leading dot marks a relative import.
    return ["." * bool(node.level) + ".".join([*package, alias.name]) for alias in node.names]
