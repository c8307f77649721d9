"""Kill `fastsiren infer` at random moments, and check that it resumes to the very same result.

    python benchmarks/kill_and_resume.py [--kills 50] [--kills-a-run 5] [--config FILE]

Each run has a new folder, is sent SIGKILL several times on its way, and is then left to finish.
The moments fall before, during and after sampling. The status is 1 if a result differs from the
uninterrupted one, if a run starts over, or if a kill finds an overdue checkpoint.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from fastsiren.files.settings import read_toml
from fastsiren.results.result import Result

FASTSIREN = [sys.executable, "-m", "fastsiren"]
# A checkpoint falls due during a step, and then has to be written.
STEP_AND_WRITE_SECONDS = 1.0
# The chance of a kill before sampling, and after it.
EARLY, LATE = 0.12, 0.2


def make_config(folder):
    simulate = ["simulate", "--events", "100", "--samples", "1000", "--out", folder]
    subprocess.run([*FASTSIREN, *simulate], check=True, capture_output=True)
    config = folder / "analysis.toml"
    config.write_text(config.read_text() + "steps = 1500\ncheckpoint_seconds = 0.1\n")
    return config


def saved_step(out):
    """The checkpoint's step: -1 before the first, and infinite once sampling is over."""
    if not (out / "checkpoint.npz").exists():
        return -1
    with np.load(out / "checkpoint.npz") as arrays:
        header = json.loads(arrays["header"].tobytes())
    return np.inf if header["spent"] else header.get("ensemble", {}).get("step", -1)


class Attempt:
    """One process of a run, and a watch that its checkpoint never goes backwards."""

    def __init__(self, config, out):
        self.out, self.first_step, self.went_back = out, saved_step(out), False
        command = [*FASTSIREN, "infer", config, "--out", out]
        with (out.parent / "log").open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def watch(self, *, step=np.nan, seconds=np.inf):
        """Wait for a step to be saved, for some time, or for the end. Gives the time taken."""
        began = time.monotonic()
        while self.process.poll() is None and (left := began + seconds - time.monotonic()) > 0:
            saved = saved_step(self.out)
            self.went_back |= saved < self.first_step
            if saved >= step:
                break
            time.sleep(min(left, 0.05))
        if self.process.returncode:
            sys.exit(f"infer failed:\n{(self.out.parent / 'log').read_text()}")
        return time.monotonic() - began


def outcome(out):
    chain = Result.load(out).chain
    summary = json.loads((out / "summary.json").read_text())
    return chain.paths.tobytes(), chain.log_posterior.tobytes(), summary


class Trials:
    def __init__(self, config, folder):
        self.config, self.folder = config, folder
        sampler = read_toml(config)["sampler"]
        self.steps, self.interval = sampler["steps"], sampler["checkpoint_seconds"]
        self.random = np.random.default_rng(1)
        self.kills, self.oldest = Counter(), 0.0
        whole = Attempt(config, folder / "whole")
        self.early_seconds = whole.watch(step=0)
        whole.watch(step=np.inf)
        self.late_seconds = whole.watch()
        self.expected = outcome(whole.out)

    def run(self, kills):
        """Whether a run that is killed up to so many times ends as it should."""
        out, went_back = Path(tempfile.mkdtemp(dir=self.folder)), False
        for place in np.sort(self.random.random(kills)):
            attempt = Attempt(self.config, out)
            self._await_moment(attempt, (place - EARLY) / (1 - EARLY - LATE))
            attempt.process.kill()
            killed_at = time.time()
            went_back |= attempt.went_back
            if attempt.process.wait() == 0:
                break  # It ended first.
            step = saved_step(out)
            self.kills["before" if step < 0 else "after" if step == np.inf else "during"] += 1
            if attempt.first_step < step < np.inf:
                self.oldest = max(self.oldest, killed_at - (out / "checkpoint.npz").stat().st_mtime)
        last = Attempt(self.config, out)
        last.watch()
        tidy = not list(out.glob(".*.partial*"))
        return outcome(out) == self.expected and tidy and not (went_back or last.went_back)

    def _await_moment(self, attempt, fraction):
        if fraction < 0:
            span = self.early_seconds
        elif fraction < 1:
            attempt.watch(step=max(fraction * self.steps, attempt.first_step + 1))
            span = 2 * self.interval
        else:
            attempt.watch(step=np.inf)
            span = self.late_seconds
        attempt.watch(seconds=self.random.uniform(0, span))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--kills-a-run", type=int, default=5)
    parser.add_argument("--config", type=Path, help="it must set steps and checkpoint_seconds")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trials = Trials(options.config or make_config(Path(scratch, "mock")), Path(scratch))
        passed = []
        while (left := options.kills - trials.kills.total()) > 0:
            passed.append(trials.run(min(left, options.kills_a_run)))
            print(f"{trials.kills.total()} kills: {'same' if passed[-1] else 'WRONG'}", flush=True)
    counts = ", ".join(f"{trials.kills[when]} {when}" for when in ("before", "during", "after"))
    print(f"Kills: {counts} sampling. {sum(passed)} of {len(passed)} runs gave the same result.")
    print(
        f"The oldest checkpoint was {trials.oldest:.2f} s old; the interval is {trials.interval}."
    )
    return int(not all(passed) or trials.oldest > trials.interval + STEP_AND_WRITE_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
