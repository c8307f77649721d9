"""Kill `fastsiren infer` at random moments, and check that it resumes to the very same result.

    python benchmarks/kill_and_resume.py [--kills 50] [--config FILE]

Each trial has a new folder and one SIGKILL, at any moment from taking the lock to writing the
report. The status is 1 if a result differs, a run starts over, or too much work is lost.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fastsiren.files.settings import read_toml
from fastsiren.results.result import Result

FASTSIREN = [sys.executable, "-m", "fastsiren"]
# A checkpoint falls due during a step, and then has to be written.
STEP_AND_WRITE_SECONDS = 1.0


def make_config(folder):
    simulate = ["simulate", "--events", "100", "--samples", "1000", "--out", folder]
    subprocess.run([*FASTSIREN, *simulate], check=True, capture_output=True)
    config = folder / "analysis.toml"
    config.write_text(config.read_text() + "steps = 2000\ncheckpoint_seconds = 0.25\n")
    return config


def start(config, out):
    command = [*FASTSIREN, "infer", config, "--out", out]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def await_lock(process, out):
    while not (out / ".lock").exists() and process.poll() is None:
        time.sleep(0.01)


def saved_state(out):
    """The checkpoint's step (-1 before the first step), and whether sampling is over."""
    if not (out / "checkpoint.npz").exists():
        return -1, False
    with np.load(out / "checkpoint.npz") as arrays:
        header = json.loads(arrays["header"].tobytes())
    return header.get("ensemble", {}).get("step", -1), header["spent"]


def finish(process, out):
    """Wait for a run to end, and give the earliest step that its checkpoint held meanwhile."""
    earliest = saved_state(out)[0]
    while process.poll() is None:
        time.sleep(0.1)
        earliest = min(earliest, saved_state(out)[0])
    errors = process.communicate()[1]
    if process.returncode != 0:
        sys.exit(f"infer ended with status {process.returncode}.\n{errors}")
    return earliest


def outcome(out):
    chain = Result.load(out).chain
    summary = json.loads((out / "summary.json").read_text())
    return chain.paths.tobytes(), chain.log_posterior.tobytes(), summary


def kill_after(config, out, delay):
    """The moment of the kill, or None if the run ended first."""
    with start(config, out) as process:
        await_lock(process, out)
        try:
            process.wait(delay)
        except subprocess.TimeoutExpired:
            process.kill()
            return time.time()
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--config", type=Path, help="one that sets [sampler] checkpoint_seconds")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        config = options.config or make_config(folder / "mock")
        interval = read_toml(config)["sampler"]["checkpoint_seconds"]
        process = start(config, folder / "whole")
        await_lock(process, folder / "whole")
        began = time.monotonic()
        finish(process, folder / "whole")
        duration = time.monotonic() - began
        expected = outcome(folder / "whole")

        random, trials, worst_loss = np.random.default_rng(1), [], 0.0
        while len(trials) < options.kills:
            out = Path(tempfile.mkdtemp(dir=folder))
            delay = random.uniform(0, duration)
            if (killed_at := kill_after(config, out, delay)) is None:
                duration = delay  # The first run was slower: it may have compiled the kernels.
                continue
            step, over = saved_state(out)
            phase = "after sampling" if over else "sampling" if step >= 0 else "before sampling"
            if phase == "sampling":
                worst_loss = max(worst_loss, killed_at - (out / "checkpoint.npz").stat().st_mtime)
            carried_on = finish(start(config, out), out) >= step
            same = outcome(out) == expected and not list(out.glob(".*.partial*"))
            trials.append((phase, carried_on and same))
            print(f"{delay:6.2f} s, {phase} (step {step}): {carried_on=}, {same=}", flush=True)

    phases, passed = zip(*trials, strict=True)
    counts = ", ".join(f"{phases.count(phase)} {phase}" for phase in sorted(set(phases)))
    print(f"{sum(passed)} of {len(passed)} kills resumed to the same result ({counts}).")
    print(
        f"The oldest checkpoint at a kill was {worst_loss:.2f} s old; the interval is {interval}."
    )
    return int(not all(passed) or worst_loss > interval + STEP_AND_WRITE_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
