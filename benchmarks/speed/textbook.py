"""The textbook sum over samples, which every peer computes, and its Monte Carlo error.

With a D² prior divided out, a sample's weight is the dilution p(D | H0) / D², times
Normal(z_obs | z, σ) × [D ≤ ε] for a found event, or [D > ε] for a missed one.
"""

import functools
from dataclasses import dataclass

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from numpy.polynomial import polynomial

SPEED_OF_LIGHT = 299792.458
_X_STEP = 2e-4
LARGEST_H0 = 90.0
"""The polynomials are fitted up to here and no further, so that low degrees serve."""


@dataclass(frozen=True)
class Problem:
    """Equally weighted samples, (events, samples) in float32, with the found events first."""

    distance: np.ndarray
    cos_squared: np.ndarray
    redshift: np.ndarray
    redshift_error: np.ndarray
    selection_distance: np.ndarray
    selection_weight: np.ndarray
    """ξ is the sum of this times the dilution at each ``selection_distance``."""

    @classmethod
    def from_events(cls, events, detection_probability):
        grid = np.arange(1.0, 3000.0, 2.0)
        detected = detection_probability(grid)
        within = detected > 1e-7
        found = [event for event in events if event.counterpart == "found"]
        missed = [event for event in events if event.counterpart == "missed"]
        distance, cos_squared = [], []
        for event in found + missed:
            samples = event.load()
            prior = samples.distance_prior
            if samples.weight is not None or (prior.kind, prior.alpha) != ("power-law", 2):
                raise ValueError("The peers need unweighted samples from a D² prior.")
            distance.append(samples.luminosity_distance.astype(np.float32))
            cos_squared.append(samples.cos_iota.astype(np.float32) ** 2)
        return cls(
            np.array(distance),
            np.array(cos_squared),
            np.array([event.redshift for event in found]),
            np.array([event.redshift_error for event in found]),
            grid[within],
            (grid**2 * detected)[within],
        )

    @property
    def found(self):
        return len(self.redshift)


class ExactCosmology:
    """Functions of x = H0 D / c, from Astropy."""

    def __init__(self):
        universe = FlatLambdaCDM(H0=100, Om0=0.30966)
        z = np.linspace(0, 2, 20001)
        comoving = (universe.comoving_distance(z) / universe.hubble_distance).value
        slope = comoving + (1 + z) * universe.inv_efunc(z)
        dilution = universe.inv_efunc(z) / ((1 + z) ** 3 * slope)
        x, nodes = (1 + z) * comoving, np.arange(0, 3, _X_STEP)
        self.redshift = functools.partial(_look_up, np.interp(nodes, x, z))
        self.dilution = functools.partial(_look_up, np.interp(nodes, x, dilution))


def _look_up(table, x):
    position = x / _X_STEP
    node = position.astype(np.intp)
    below = table.take(node)
    return below + (position - node) * (table.take(node + 1) - below)


@dataclass(frozen=True)
class Polynomials:
    """The peers' cosmology in x, and ξ in H0 / c. The constant term comes first."""

    redshift: np.ndarray
    dilution: np.ndarray
    log_dilution: np.ndarray
    selection: np.ndarray

    @classmethod
    def fit(cls, problem):
        exact, detected = ExactCosmology(), problem.selection_distance
        # Fitted where the samples lie, which is where errors count.
        x = np.quantile(problem.distance[:, :200], np.linspace(0, 1, 2000)) / SPEED_OF_LIGHT
        x = np.concatenate([x * 70, x * LARGEST_H0])
        # Folded into moments, the selection integral is a polynomial too.
        x_detected = detected * LARGEST_H0 / SPEED_OF_LIGHT
        series = polynomial.polyfit(x_detected, exact.dilution(x_detected), 7)
        moments = [detected**power @ problem.selection_weight for power in range(len(series))]
        return cls(
            polynomial.polyfit(x, exact.redshift(x), [1, 2, 3]),
            polynomial.polyfit(x, exact.dilution(x), 3),
            polynomial.polyfit(x, np.log(exact.dilution(x)), 2),
            series * moments / moments[0],
        )


def horner(coefficients, x):
    """A polynomial, unrolled, for any array library."""
    value = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + float(coefficient) if coefficient else value * x
    return value


def _weights(problem, event, cosmology, points):
    """(points, samples), in float64."""
    scale, beta1, beta2 = points[:, :1] / SPEED_OF_LIGHT, points[:, 1:2], points[:, 2:]
    distance = problem.distance[event].astype(float)
    within = distance <= beta1 * problem.cos_squared[event] + beta2
    dilution = cosmology.dilution(scale * distance)
    if event >= problem.found:
        return dilution * ~within
    offset = cosmology.redshift(scale * distance) - problem.redshift[event]
    return dilution * within * np.exp(-0.5 * (offset / problem.redshift_error[event]) ** 2)


def has_sum(problem, cosmology, points):
    """Whether each event has a sample that counts, in float32, at every point."""
    events = range(len(problem.distance))
    return all(_weights(problem, e, cosmology, points).sum(axis=1).min() > 1e-30 for e in events)


def log_likelihood_and_error(problem, points):
    """ln L in float64, and the jackknife error of its difference from the mean over the points."""
    cosmology, events = ExactCosmology(), len(problem.distance)
    x = points[:, :1] / SPEED_OF_LIGHT * problem.selection_distance
    value, variance = -events * np.log(cosmology.dilution(x) @ problem.selection_weight), 0.0
    for event in range(events):
        weights = _weights(problem, event, cosmology, points)
        total = weights.sum(axis=1)
        left_out = np.log1p(-np.minimum(weights / total[:, None], 1 - 1e-3))
        value += np.log(total)
        variance += np.sum((left_out - left_out.mean(axis=0)) ** 2, axis=1)
    return value, np.sqrt(variance)
