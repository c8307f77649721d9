"""How far does the shape assumed for the reach move H0, and what does a free shape cost?

python benchmarks/free_shape.py [--catalogues 3] [--events 3000] [--samples 1000] [--keep DIR]
"""

import argparse
import functools
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from campaigns import kept

import fastsiren
from fastsiren.simulation.follow_up import follow_up, true_reach
from fastsiren.simulation.posteriors import Posteriors

LARGEST_SHIFT = 0.5  # per cent
# The sigmoid nearest to a scatter of 0.5 mag: they differ by under 0.01 in the chance of finding.
SCATTER, SCATTER_WIDTH = 0.5, 0.5 * 0.2 * math.log(10) / 1.702


def sharp_rise(cos_iota):
    return 95 + 110 / (1 + np.exp(-(cos_iota - 0.55) / 0.05))


def linear(cos_iota):
    return 90 + 120 * cos_iota


TRUTHS = {
    "sharp rise": {"counterparts": {"function": sharp_rise}},
    "linear": {"counterparts": {"function": linear}},
    "scatter": {"counterparts": {"beta1": 110, "beta2": 100}, "brightness_scatter": SCATTER},
    "anisotropic": {"counterparts": {"kilonova": "anisotropic", "telescope": "ztf-g"}},
}
MODELS = {
    "cos2, step": {"reach": "cos2"},
    "spline, sigmoid": {"reach": "spline", "edge": "sigmoid"},
}


def fit(events, diagnose, **sections):
    settings = {"selection": {"network": "O4"}, **sections}
    result = fastsiren.Analysis.from_events(events, settings).run(diagnose=diagnose)
    return result.interval("H0") | {
        "converged": result.converged,
        "flagged": any("does not describe" in warning for warning in result.warnings),
        "p_value": result.diagnostics.get("fit_p_value"),
    }


def fit_every_way(scenario, mergers, posteriors, check_fit):
    events = follow_up(mergers, scenario).events(posteriors)
    cos_iota = np.linspace(0, 1, 201)
    with tempfile.TemporaryDirectory() as folder:
        curve = Path(folder) / "reach.csv"
        table = np.column_stack([cos_iota, true_reach(scenario.counterparts)(cos_iota)])
        np.savetxt(curve, table, delimiter=",", header="cos_iota,reach_mpc", comments="")
        known = {"counterparts": {"reach": "known", "curve": curve}}
        if scenario.brightness_scatter:
            known["counterparts"]["edge"] = "sigmoid"
            known["priors"] = {"edge_width": SCATTER_WIDTH}
        fits = {"known": fit(events, False, **known)}
    for name, model in MODELS.items():
        fits[name] = fit(events, check_fit and name == "cos2, step", counterparts=model)
    return fits


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalogues", type=int, default=3)
    parser.add_argument("--events", type=int, default=3000)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--keep", type=Path, metavar="DIR")
    options = parser.parse_args()

    fits = {truth: [] for truth in TRUTHS}
    for seed in range(1, options.catalogues + 1):
        base = fastsiren.Scenario(events=options.events, seed=seed)
        mergers = base.mergers()
        posteriors = Posteriors(mergers, options.samples)
        for truth, changes in TRUTHS.items():
            name = f"{truth}-{seed}-{options.events}-{options.samples}.json"
            work = (
                base.changed(**changes),
                mergers,
                posteriors,
                truth in ("sharp rise", "scatter"),
            )
            path = options.keep and options.keep / name
            fits[truth].append(kept(path, functools.partial(fit_every_way, *work)))

    met = all(each["cos2, step"]["flagged"] for each in fits["sharp rise"])
    print("Shift of H0, and width of its interval, against the fit that knows the truth")
    for truth, runs in fits.items():
        for model in MODELS:
            shifts = [100 * (run[model]["median"] / run["known"]["median"] - 1) for run in runs]
            widths = [width(run[model]) / width(run["known"]) for run in runs]
            converged = all(run[model]["converged"] for run in runs)
            p_values = [run[model]["p_value"] for run in runs if run[model]["p_value"] is not None]
            print(
                f"{truth:<12} {model:<16} {np.mean(shifts):+.2f} %",
                f"({', '.join(f'{shift:+.2f}' for shift in shifts)})  × {np.mean(widths):.2f}",
                *(f"p = {p:.1g}" for p in p_values),
                "" if converged else "NOT CONVERGED",
            )
            met &= model == "cos2, step" or (converged and abs(np.mean(shifts)) <= LARGEST_SHIFT)
    print(f"{'Met' if met else 'MISSED'}: spline within {LARGEST_SHIFT} %, wrong step flagged.")
    return not met


def width(interval):
    return interval["upper"] - interval["lower"]


if __name__ == "__main__":
    sys.exit(main())
