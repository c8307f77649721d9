"""The catalogue, the models and the points on which the likelihood is timed."""

import functools

import numpy as np

import fastsiren
from fastsiren.catalogue.event import Event
from fastsiren.model.cosmology import SPEED_OF_LIGHT, Cosmology
from fastsiren.simulation.fast_pe import draw_samples
from fastsiren.simulation.mergers import Universe, draw_mergers
from fastsiren.simulation.network import load_network
from fastsiren.simulation.selection import detection_probability

from .textbook import Problem

POINTS_A_CALL = 32
TRUTH = {"H0": 70.0, "beta1": 110.0, "beta2": 100.0}
MODELS = {
    "cos2, step": {"reach": "cos2", "edge": "step"},
    "cos2, sigmoid": {"reach": "cos2", "edge": "sigmoid"},
    "spline, sigmoid": {"reach": "spline", "edge": "sigmoid"},
}
_REDSHIFT_ERROR = 200 / SPEED_OF_LIGHT
_EDGE_WIDTH = 0.1


def simulate_events(count, size, seed):
    """O4 mergers with their samples in memory. A missed one has no known direction."""
    universe = Universe(load_network("O4"), Cosmology(H0=TRUTH["H0"]), masses=None)
    mergers = draw_mergers(universe, count, seed=seed)
    found = mergers.luminosity_distance <= _true_reach(mergers.cos_iota)
    host = np.random.default_rng(seed).normal(mergers.redshift, _REDSHIFT_ERROR)
    events = []
    for row in range(count):
        load = functools.partial(_given, draw_samples(mergers, row, found[row], size))
        outcome = ("found", load, host[row], _REDSHIFT_ERROR) if found[row] else ("missed", load)
        events.append(Event(f"event{row}", *outcome))
    return events


def _given(samples):
    return samples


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
