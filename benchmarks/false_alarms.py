"""How often does the check of fit warn when the reach model is right?

python benchmarks/false_alarms.py [--catalogues 100] [--events 200] [--samples 1000] [--keep DIR]
"""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np
from campaigns import kept
from free_shape import fit

import fastsiren

MOST_ALARMS = 0.05


def check(seed, events, samples):
    reach = {"beta1": 110, "beta2": 100}
    scenario = fastsiren.Scenario(
        events=events, seed=seed, counterparts=reach, pe={"samples": samples}
    )
    return fit(fastsiren.simulate_events(scenario), diagnose=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalogues", type=int, default=100)
    parser.add_argument("--events", type=int, default=200)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--keep", type=Path, metavar="DIR")
    options = parser.parse_args()

    runs = []
    for seed in range(1, options.catalogues + 1):
        size = (seed, options.events, options.samples)
        path = options.keep and options.keep / "alarm-{}-{}-{}.json".format(*size)
        runs.append(kept(path, functools.partial(check, *size)))
    alarms = sum(run["flagged"] for run in runs)
    p_values = np.sort([run["p_value"] for run in runs])
    print(f"{alarms} false alarms in {len(runs)} catalogues of {options.events} events.")
    print("The smallest p-values:", *(f"{p:.2g}" for p in p_values[:8]))
    return alarms > MOST_ALARMS * len(runs)


if __name__ == "__main__":
    sys.exit(main())
