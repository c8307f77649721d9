"""The catalogue, the models and the points on which the likelihood is timed."""

import dataclasses
import sys

import numpy as np

import fastsiren
from fastsiren.catalogue.event import Search
from fastsiren.simulation import mock
from fastsiren.simulation.scenario import Scenario
from fastsiren.simulation.selection import detection_probability

from .textbook import ExactCosmology, Problem, has_sum

POINTS_A_CALL = 32
TRUTH = {"H0": 70.0, "beta1": 110.0, "beta2": 100.0}
MODELS = {
    "cos2, step": {"reach": "cos2", "edge": "step"},
    "cos2, sigmoid": {"reach": "cos2", "edge": "sigmoid"},
    "spline, sigmoid": {"reach": "spline", "edge": "sigmoid"},
}
_EDGE_WIDTH = 0.1


def simulate_events(count, size, seed):
    """O4 mergers with their samples in memory. A missed one has no known direction.

    One event with no sample on the right side of the step would make the peers' likelihood zero,
    and leave nothing to compare. The next event takes its place.
    """
    scenario = Scenario(
        events=2 * count,
        seed=seed,
        cosmology={"H0": TRUTH["H0"]},
        counterparts={"beta1": TRUTH["beta1"], "beta2": TRUTH["beta2"]},
        pe={"samples": size},
    )
    cosmology, points = ExactCosmology(), batches(list(TRUTH), count)[0]
    events = []
    for event in mock.simulate_events(scenario):
        # This draws the samples, which are then kept, so that no timing includes it.
        if has_sum(peers_problem([event]), cosmology, points):
            events.append(event)
        else:
            print(f"{event.name} is replaced: the peers' sum over its samples is zero.")
        if len(events) == count:
            return events
    sys.exit(f"{size} samples an event are too few for the peers.")


def with_depths(events):
    """The same events, each searched to another limiting magnitude."""
    depths = np.linspace(21.9, 22.1, len(events))
    return [
        dataclasses.replace(event, searches=(Search(limiting_magnitude=depth),))
        for event, depth in zip(events, depths, strict=True)
    ]


def _true_reach(cos_iota):
    return TRUTH["beta1"] * cos_iota**2 + TRUTH["beta2"]


def analysis(events, engine, model="cos2, step"):
    settings = {
        "selection": {"network": "O4"},
        "counterparts": MODELS[model],
        "likelihood": {"engine": engine},
        "sampler": {"seed": 1},
    }
    return fastsiren.Analysis.from_events(events, settings)


def peers_problem(events):
    detected = detection_probability("O4")
    return Problem.from_events(events, lambda distance: detected(distance, 1.4, 1.4))


def batches(names, events, count=8):
    """Points scattered about the truth as walkers would be, each different from all the rest."""
    knots = [name for name in names if name.startswith("knot")]
    centre = {**TRUTH, "edge_width": _EDGE_WIDTH}
    centre.update(zip(knots, _true_reach(np.linspace(0, 1, len(knots))), strict=True))
    spread = np.array([0.015 if name == "H0" else 0.04 for name in names]) * (200 / events) ** 0.5
    offsets = np.random.default_rng(0).normal(size=(count, POINTS_A_CALL, len(names)))
    return list(np.array([centre[name] for name in names]) * np.exp(spread * offsets))
