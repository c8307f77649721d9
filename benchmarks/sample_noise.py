"""How far does having only 5000 posterior samples an event move H0?

python benchmarks/sample_noise.py [--keep DIR]

Each of ten mocks has 100 to 1000 O5 events of all four kinds. It is fitted on both engines, with
and without the SNR columns, and compared with a fit to five times as many independent samples.
"""

import argparse
import functools
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from campaigns import fit, kept

from fastsiren import Analysis, Scenario
from fastsiren.catalogue.event import Event
from fastsiren.simulation.follow_up import follow_up
from fastsiren.simulation.mock import analysis_settings
from fastsiren.simulation.posteriors import Posteriors

SAMPLES, REFERENCE_SAMPLES = 5000, 25_000
SIZES = (100, 100, 100, 100, 150, 150, 200, 300, 500, 1000)
SCENARIO = Scenario(
    network="O5",
    counterparts={"beta1": 250, "beta2": 300},
    hostless_fraction=0.15,
    unobserved_fraction=0.1,
)
MOST_RMS = {"with SNRs": 0.2, "without": 0.3}
"""In units of the reference fit's σ."""
ENGINES = ("tables", "samples")


def without_snrs(event: Event) -> Event:
    return replace(
        event, load=lambda: replace(event.load(), optimal_snr=None, matched_filter_snr=None)
    )


def fit_mock(scenario: Scenario) -> dict[str, Any]:
    mergers, settings = scenario.mergers(), analysis_settings(scenario)
    outcome = follow_up(mergers, scenario)
    # The mergers hold their data, so another seed changes only which samples are drawn.
    again = replace(mergers, seed=scenario.seed + 2**31)
    many = outcome.events(Posteriors(again, REFERENCE_SAMPLES, keep=False))
    fits = {"reference": fit(Analysis.from_events(many, settings))}
    events = outcome.events(Posteriors(mergers, SAMPLES))
    for columns, given in zip(MOST_RMS, (events, list(map(without_snrs, events))), strict=True):
        for engine in ENGINES:
            analysis = Analysis.from_events(given, settings | {"likelihood": {"engine": engine}})
            fits[f"{engine}, {columns}"] = fit(analysis)
    return {"fits": fits, "counts": Counter(outcome.counterpart.tolist())}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Save each mock, and resume.")
    options = parser.parse_args()

    limits = {f"{engine}, {kind}": rms for kind, rms in MOST_RMS.items() for engine in ENGINES}
    print(f"{'events':>6}{'found':>7}{'H0':>8}{'σ':>6}", *(f"{name:>19}" for name in limits))
    shifts, converged = [], True
    for seed, size in enumerate(SIZES, 1):
        path = options.keep and options.keep / f"sample-noise-{size}-{seed}.json"
        mock = kept(path, functools.partial(fit_mock, SCENARIO.changed(events=size, seed=seed)))
        h0 = {name: each["intervals"]["H0"] for name, each in mock["fits"].items()}
        converged &= all(each["converged"] for each in mock["fits"].values())
        median = h0["reference"]["median"]
        sigma = (h0["reference"]["upper"] - h0["reference"]["lower"]) / 2
        shifts.append([(h0[name]["median"] - median) / sigma for name in limits])
        start = f"{size:>6}{mock['counts']['found']:>7}{median:>8.2f}{sigma:>6.2f}"
        print(start, *(f"{shift:>+17.2f} σ" for shift in shifts[-1]), flush=True)

    rms = np.sqrt(np.mean(np.square(shifts), axis=0))
    for label, row in {
        "mean": np.mean(shifts, axis=0),
        "rms": rms,
        "limit": limits.values(),
    }.items():
        print(f"{label:<27}", *(f"{value:>17.2f} σ" for value in row))
    met = converged and all(rms < list(limits.values()))
    print("Met." if met else "MISSED." if converged else "MISSED: a fit did not converge.")
    return not met


if __name__ == "__main__":
    sys.exit(main())
