import re
import subprocess
import tomllib

import pytest

# A folder of one person's machine, or a package index other than the default.
MACHINE_PATH = re.compile(
    rb"(?<![\w./~$}-])/(?:work|root|opt|Users|tmp|home(?!/(?:you|user|me)\b))/[\w.-]+"
    rb"|--(?:extra-)?index-ur[l]"
)


@pytest.fixture(scope="module")
def tracked(root, unavailable):
    if not (root / ".git").exists():
        unavailable("not a git checkout")
    listing = subprocess.run(["git", "ls-files", "-z"], cwd=root, capture_output=True, check=True)
    paths = [root / name for name in listing.stdout.decode().split("\0")]
    return [path for path in paths if path.is_file()]


def test_no_tracked_file_holds_a_path_of_one_machine(root, tracked):
    assert MACHINE_PATH.search(b'source = "/' + b'home/ada/events.csv"')
    assert root / "pyproject.toml" in tracked
    found = {
        str(path.relative_to(root)): match[0]
        for path in tracked
        if (match := MACHINE_PATH.search(path.read_bytes()))
    }
    assert found == {}


def test_no_tracked_file_is_a_copy_of_a_reference_file(tracked, reference):
    sizes = {path.stat().st_size for path in tracked} - {0}
    files = [path for path in reference.rglob("*") if path.is_file()]
    contents = {path.read_bytes() for path in files if path.stat().st_size in sizes}
    assert [path for path in tracked if path.read_bytes() in contents] == []


def test_the_citation_names_this_version(root):
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = (root / "CITATION.cff").read_text(encoding="utf-8").splitlines()
    assert f"version: {project['version']}" in citation
