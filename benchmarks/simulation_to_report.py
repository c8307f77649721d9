"""Time and peak memory of one O5 catalogue of 10,000 events, from simulation to report.

It runs `fastsiren simulate` on two processes and then `fastsiren infer`, with 5000 samples an
event, in a temporary folder that needs about 4 GB. The exit status is 1 if that takes 15 minutes
or 4 GB of memory, or if the chain does not converge. Memory is read from /proc, so it needs Linux.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

LONGEST_SECONDS, LARGEST_MEMORY = 15 * 60, 4e9
SCENARIO = """
network = "O5"

[counterparts]
beta1 = 220
beta2 = 200
"""


def tree_memory(process):
    """The peak resident bytes so far of a process and its living descendants, added up."""
    total = 0
    with suppress(OSError):  # It may have ended.
        folder = Path("/proc", str(process))
        lines = (folder / "status").read_text().splitlines()
        total += sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
        for children in folder.glob("task/*/children"):
            total += sum(map(tree_memory, children.read_text().split()))
    return total


def run(*arguments):
    """Gives the command's seconds and peak memory, workers included."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, "-m", "fastsiren", *map(str, arguments)]) as process:
        while process.poll() is None:
            peak = max(peak, tree_memory(process.pid))
            time.sleep(0.1)
    if process.returncode or not peak:
        sys.exit(f"fastsiren {arguments[0]} failed, or its memory could not be read.")
    seconds = time.perf_counter() - start
    print(f"== {arguments[0]}: {seconds:.0f} s, {peak / 1e9:.2f} GB", flush=True)
    return seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=10_000)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the report")
    options = parser.parse_args()
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists, and a run would resume from it.")
    with tempfile.TemporaryDirectory() as name:
        scenario, mock = Path(name, "scenario.toml"), Path(name, "mock")
        result = options.keep or Path(name, "result")
        scenario.write_text(SCENARIO, encoding="utf-8")
        flags = ("--events", options.events, "--processes", options.processes)
        costs = [
            run("simulate", scenario, *flags, "--out", mock),
            run("infer", mock / "analysis.toml", "--out", result),
        ]
        converged = json.loads((result / "summary.json").read_bytes())["converged"]
        megabytes = (result / "report.html").stat().st_size / 1e6
    seconds, peak = sum(cost[0] for cost in costs), max(cost[1] for cost in costs)
    print(
        f"== {options.events} events, from simulation to a report of {megabytes:.1f} MB: "
        f"{seconds / 60:.1f} minutes (target 15), {peak / 1e9:.2f} GB (target 4)"
    )
    return int(not converged or seconds >= LONGEST_SECONDS or peak >= LARGEST_MEMORY)


if __name__ == "__main__":
    sys.exit(main())
