"""Time and peak memory of a whole `fastsiren infer` on the tables engine, as catalogues grow.

Each catalogue is simulated to disk first, at about 0.1 MB an event. The exit status is 1 if a run
needs 2 GB, or if its time or memory an event grows with the catalogue.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

LARGEST_MEMORY = 2e9
LARGEST_GROWTH = 1.2
"""Of the cost an event, from one size to the next. A cost that is linear gives 1 or less."""

SCENARIO = """
[counterparts]
beta1 = 110
beta2 = 100
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: float


def fastsiren(*arguments):
    """Run one command in a process of its own, and give what it cost."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "fastsiren", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            sys.exit(f"fastsiren {arguments[0]} failed:\n{log.read()}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit
    )


def measure(events, samples, network):
    with tempfile.TemporaryDirectory() as name:
        scenario, mock, result = (Path(name) / part for part in ("scenario.toml", "mock", "result"))
        scenario.write_text(SCENARIO, encoding="utf-8")
        flags = ("--events", events, "--samples", samples, "--network", network)
        simulation = fastsiren("simulate", scenario, *flags, "--out", mock)
        inference = fastsiren("infer", mock / "analysis.toml", "--out", result)
        summary = json.loads((result / "summary.json").read_text(encoding="utf-8"))
    if summary["engine"] != "tables" or not summary["converged"]:
        sys.exit(f"With {events} events there is no converged run on tables: {summary}")
    return simulation, inference, summary["parameters"]["H0"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, nargs="+", default=[1000, 3000, 10000])
    parser.add_argument("--samples", type=int, default=5000, help="an event")
    parser.add_argument("--network", default="O4")
    arguments = parser.parse_args()

    measure(100, 1000, arguments.network)  # Compiles the kernels, if they are not cached.
    print("  events  simulate, s  infer, s  CPU, s  peak, MB  H0 (truly 70)")
    costs = {}
    for events in sorted(set(arguments.events)):
        simulation, cost, h0 = measure(events, arguments.samples, arguments.network)
        costs[events], error = cost, (h0["upper"] - h0["lower"]) / 2
        print(
            f"{events:8}{simulation.seconds:13.1f}{cost.seconds:10.1f}{cost.cpu_seconds:8.1f}"
            f"{cost.peak_bytes / 1e6:10.0f}  {h0['median']:.2f} ± {error:.2f}",
            flush=True,
        )

    small = max(cost.peak_bytes for cost in costs.values()) < LARGEST_MEMORY
    print(f"Under {LARGEST_MEMORY / 1e9:g} GB: {'met' if small else 'MISSED'}")
    linear = [report_growth(costs, *sizes) for sizes in itertools.pairwise(costs)]
    return 0 if small and all(linear) else 1


def report_growth(costs, fewer, more):
    low, high = costs[fewer], costs[more]
    growth = max(high.cpu_seconds / low.cpu_seconds, high.peak_bytes / low.peak_bytes)
    linear = growth <= LARGEST_GROWTH * more / fewer
    seconds = (high.cpu_seconds - low.cpu_seconds) / (more - fewer)
    size = (high.peak_bytes - low.peak_bytes) / (more - fewer)
    print(
        f"From {fewer} to {more} events, each adds {1e3 * seconds:.1f} ms of CPU and "
        f"{size / 1e3:.0f} kB: {'no worse than linear' if linear else 'WORSE THAN LINEAR'}"
    )
    return linear


if __name__ == "__main__":
    sys.exit(main())
