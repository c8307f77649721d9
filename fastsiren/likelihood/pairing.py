"""Pairing each of an event's samples with a draw, for the ``samples`` engine.

See ``kernels.samples`` for the columns.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fastsiren.arrays import Floats, Integers
from fastsiren.catalogue.event import Event
from fastsiren.kernels.distance_kernel import FARTHEST
from fastsiren.kernels.samples import BAND_WIDTH, FOUND, HOSTLESS, MISSED
from fastsiren.kernels.simd import LANES
from fastsiren.likelihood.engine import offsets
from fastsiren.likelihood.looks import Look, list_looks
from fastsiren.likelihood.smoothing import Curves
from fastsiren.model.joint import Model

_OUTCOMES = {"found": FOUND, "hostless": HOSTLESS, "missed": MISSED, "unobserved": MISSED}
# Small sets of samples are used several times over, so that the draws add little noise.
_LEAST_PAIRS = 1024
# Draws are wider than what they stand for, so that its tails are covered too.
_WIDENING = 1.25
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_SNR_UNIT = math.sqrt(0.5 / math.log(2))
_NO_WEIGHT = -1000.0


@dataclass(frozen=True)
class Pairs:
    outcome: int
    data: Floats
    """float32 (groups, columns, LANES), in order of band."""
    bands: Integers
    groups: Integers
    """In each band."""
    mass_column: int
    looks: list[Look]
    """Without their footprints, which are now columns."""
    footprint_columns: list[int]
    sample: Integers | None
    """If asked for, the sample behind each lane of each group."""


def pair_event(event: Event, curves: Curves, model: Model, copies: int = 0) -> Pairs:
    """Any ``copies`` asks for so many draws a sample, and for ``Pairs.sample``."""
    repeats = max(copies, -(-_LEAST_PAIRS // len(curves.a)))
    sample = np.repeat(np.argsort(curves.a / curves.b, kind="stable"), repeats)
    normal, importance = _draws(len(sample))
    a, b, height = curves.a[sample], curves.b[sample], curves.height[sample] * importance / repeats
    masses = [mass[sample] for mass in curves.masses or ()]
    looks = list_looks(event, curves, model)
    outcome = _OUTCOMES[event.counterpart]

    if outcome == FOUND and event.redshift is not None and event.redshift_error is not None:
        redshift = event.redshift + event.redshift_error * normal
        allowed = redshift > 1e-5
        redshift = np.where(allowed, redshift, abs(event.redshift) + event.redshift_error)
        cosmology = model.fiducial
        draw = cosmology.gw_distance(redshift) / cosmology.hubble_distance
        volume = 4 * math.pi * cosmology.hubble_distance**3
        height *= allowed * _normal(normal) * cosmology.redshift_density(redshift) / volume
        masses = [mass / (1 + redshift) for mass in masses]
        if model.masses is not None:
            height *= model.masses.density(*masses) / (1 + redshift) ** 2
        if not any(model.searches[look.search].mass_dependent for look in looks):
            masses = []
        log_height = np.log2(height, out=np.full(len(height), _NO_WEIGHT), where=height > 0)
        columns = [log_height, _SNR_UNIT * a / draw, _SNR_UNIT * b]
    else:
        # The volume, D⁴ dρ, pulls the optimal SNR below the matched one.
        residual = normal - 4 / b
        allowed = (b + residual) * FARTHEST > b
        draw = a / np.where(allowed, b + residual, b)
        columns = [allowed * height * np.exp(-0.5 * residual**2) * (draw * draw) ** 2 / a]

    band = np.rint(np.log(draw) / BAND_WIDTH).astype(np.int16)
    offset = draw * np.exp(-BAND_WIDTH * band.astype(float)) - 1
    columns = [offset, curves.abs_cos_iota[sample] ** 2, *columns]
    mass_column = len(columns) * LANES if masses else -1
    columns += masses
    footprint_columns = []
    for look in looks:
        footprint_columns.append(-1 if look.footprint is None else len(columns) * LANES)
        columns += [] if look.footprint is None else [look.footprint[sample]]

    source, is_padding, bands, groups = _arrange(band)
    data = np.empty((len(source) // LANES, len(columns), LANES), np.float32)
    for number, column in enumerate(columns):
        data[:, number] = column[source].reshape(-1, LANES)
    data[:, 2][is_padding.reshape(-1, LANES)] = _NO_WEIGHT if outcome == FOUND else 0.0
    looks = [look._replace(footprint=None) for look in looks]
    behind = sample[source] if copies else None
    return Pairs(outcome, data, bands, groups, mass_column, looks, footprint_columns, behind)


@functools.lru_cache(maxsize=8)
def _draws(count: int) -> tuple[Floats, Floats]:
    """Normal quantiles, and one over their density, in an order that spreads any run of them."""
    rank = np.argsort(np.argsort((np.arange(count) * _GOLDEN_RATIO) % 1))
    quantiles = ndtri((rank + 0.5) / count)
    return _WIDENING * quantiles, _WIDENING / _normal(quantiles)


def _normal(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _arrange(band: Integers) -> tuple[Integers, Floats, Integers, Integers]:
    """The pair in each lane, which lanes only fill up a group, the bands, and their groups."""
    order = np.argsort(band, kind="stable")
    lowest = int(band.min())
    counts = np.bincount(band - lowest)
    bands = np.flatnonzero(counts)
    counts = counts[bands]
    groups = -(-counts // LANES)
    lanes = groups * LANES
    place = np.arange(lanes.sum()) - np.repeat(offsets(lanes.tolist())[:-1], lanes)
    is_padding = place >= np.repeat(counts, lanes)
    source = order[np.repeat(offsets(counts.tolist())[:-1], lanes) + place * ~is_padding]
    return source, is_padding, bands + lowest, groups
