"""The ``samples`` engine: each event's integral as a sum over its samples.

Each sample is paired with one fixed draw: a distance from its own kernel, or for a found event a
redshift from its host. Samples are sorted into bands of that draw, within which every cosmological
curve is a cubic in u = draw / band centre - 1. A tile is one event's samples in one band; it stays
in the first-level cache while all points pass over it.
"""

import math
from typing import NamedTuple

import numpy as np

from .cosmology import (
    DILUTION,
    LOG_DENSITY,
    LOG_DISTANCE,
    LOG_STRETCH,
    REDSHIFT,
    at_distance,
    at_redshift,
)
from .elementary import exp2, log2, logistic2
from .jit import Array, hot_kernel, inline
from .masses import MassLaw, detector_mass_density, mass_factor
from .points import BETA1, BETA2, EDGE_WIDTH, Points, cosmology_row, interpolate_lanes
from .simd import LANES, Vector, larger, load, splat, sqrt, store, total, where

BAND_WIDTH = 0.5
"""In ln D for events without a redshift, and in ln x for those with one."""

BAND_NODES = np.expm1(BAND_WIDTH / 2 * np.cos(np.pi * (np.arange(4) + 0.5) / 4))
_FIT_CUBIC = np.linalg.inv(np.vander(BAND_NODES, increasing=True))

# A tile is groups of sixteen samples, each group its columns in turn. A found event's weight is
# a logarithm, base 2, and only found events have the two SNR columns. The mass columns come
# next (source frame for found events, detector frame for the rest), then any footprints.
DRAW, COS_SQUARED, WEIGHT, OPTIMAL_SNR, MATCHED_SNR = (column * LANES for column in range(5))

FOUND, HOSTLESS, MISSED = range(3)

# Cubics: the population's density; the electromagnetic distance; and 1 / (1 + z), or for a found
# event the optimal SNR's change from the cosmology that its columns assume.
_DENSITY, _DISTANCE, _SHRINK = range(3)


class Bands(NamedTuple):
    centre: Array
    """Mpc, or for found events x in the cosmology that the columns assume."""
    found: Array
    log_redshift: Array
    """For found events, at the four nodes; and ln p(z) / z² there."""
    log_density: Array


class Tiles(NamedTuple):
    data: Array
    start: Array
    groups: Array
    band: Array
    event: Array


class Events(NamedTuple):
    outcome: Array
    stride: Array
    """Floats in a group."""
    mass_column: Array
    """Offset of the first mass column in a group; -1 for none."""
    first_look: Array
    """Looks are in order of falling covered fraction."""
    search: Array
    depth: Array
    """The factor on the reach."""
    share: Array
    """The covered fraction, less that of the next look."""
    footprint_column: Array


class Features(NamedTuple):
    """Which parts of the model are in use."""

    tabulated: Array
    """For each search, whether the reach comes from ``Points.reach`` rather than β1 and β2."""
    mass_dependent: Array
    plain: Array
    """For each search, whether it is a step in cos² with no mass dependence."""
    plain_cosmology: bool
    """Whether only H0 is free, and both kinds of distance are the same."""
    mass_law: MassLaw


@hot_kernel
def fit_cubics(points: Points, bands: Bands, cubics: Array) -> None:
    """Fill ``cubics`` (bands, points, 3, 4)."""
    for band in range(len(bands.centre)):
        for point in range(len(points.log_scale)):
            row, log_scale = cosmology_row(points, point), points.log_scale[point]
            cubics[band, point] = 0.0
            for node in range(4):
                draw = bands.centre[band] * (1 + BAND_NODES[node])
                if bands.found[band]:
                    curves, log_z = points.by_redshift[row], bands.log_redshift[band, node]
                    log_x = log_z + at_redshift(curves[LOG_DISTANCE], log_z)
                    change = at_redshift(curves[LOG_DENSITY], log_z) - bands.log_density[band, node]
                    stretch = at_redshift(curves[LOG_STRETCH], log_z)
                    density, distance = math.exp(change), math.exp(log_x - log_scale - stretch)
                    shrink = draw * math.exp(-log_x)
                else:
                    tables, log_x = points.by_distance[row], math.log(draw) + log_scale
                    density = at_distance(tables[DILUTION], log_x)
                    distance = draw * math.exp(-at_distance(tables[LOG_STRETCH], log_x))
                    shrink = 1 / (1 + math.exp(log_x) * at_distance(tables[REDSHIFT], log_x))
                for power in range(4):
                    cubics[band, point, _DENSITY, power] += _FIT_CUBIC[power, node] * density
                    cubics[band, point, _DISTANCE, power] += _FIT_CUBIC[power, node] * distance
                    cubics[band, point, _SHRINK, power] += _FIT_CUBIC[power, node] * shrink


@inline
def _cubic(cubics: Array, which: int, u: Vector) -> Vector:
    return cubics[which, 0] + u * (cubics[which, 1] + u * (cubics[which, 2] + u * cubics[which, 3]))


@inline
def _kernel_at_host(data: Array, at: int, scale: Vector) -> Vector:
    residual = load(data, at + OPTIMAL_SNR) * scale - load(data, at + MATCHED_SNR)
    return exp2(load(data, at + WEIGHT) - residual * residual)


@inline
def _found_within_step(data: Array, groups: range, scale: float, rise: float, base: float) -> float:
    integral = splat(0.0)
    for at in groups:
        within = load(data, at + DRAW) <= rise * load(data, at + COS_SQUARED) + base
        integral = where(within, integral + _kernel_at_host(data, at, scale), integral)
    return total(integral)


@inline
def _missed_beyond_step(
    data: Array, groups: range, cubics: Array, rise: float, base: float
) -> tuple[float, float]:
    """The integral beyond the step, and over all samples."""
    beyond = whole = splat(0.0)
    for at in groups:
        u = load(data, at + DRAW)
        term = load(data, at + WEIGHT) * _cubic(cubics, _DENSITY, u)
        whole += term
        beyond = where(u > rise * load(data, at + COS_SQUARED) + base, beyond + term, beyond)
    return total(beyond), total(whole)


@inline
def _seen(
    data: Array,
    at: int,
    events: Events,
    event: int,
    features: Features,
    points: Points,
    point: int,
    distance: Vector,
    shrink: Vector,
) -> Vector:
    """The chance that any search finds the counterpart. They all see the same kilonova."""
    seen = best = splat(0.0)
    cos_squared = load(data, at + COS_SQUARED)
    for look in range(events.first_look[event], events.first_look[event + 1]):
        search = events.search[look]
        parameters = points.searches[point, search]
        if features.tabulated[search]:
            curve = points.reach[point, search]
            position = sqrt(cos_squared) * (len(curve) - 1)
            reach = interpolate_lanes(curve, splat(0.0), len(curve), position)
        else:
            reach = parameters[BETA1] * cos_squared + parameters[BETA2]
        reach *= events.depth[look]
        if features.mass_dependent[search]:
            masses = at + events.mass_column[event]
            mass_1, mass_2 = load(data, masses) * shrink, load(data, masses + LANES) * shrink
            reach *= mass_factor(parameters, mass_1, mass_2)
        if parameters[EDGE_WIDTH] == 0:
            chance = where(distance <= reach, 1.0, 0.0)
        else:
            log_ratio = log2(distance / larger(1e-20, reach))
            chance = logistic2(log_ratio * (np.float32(1) / parameters[EDGE_WIDTH]))
        if events.footprint_column[look] >= 0:
            chance *= load(data, at + events.footprint_column[look])
        best = larger(best, chance)
        seen += events.share[look] * best
    return seen


@inline
def _any_model(
    data: Array,
    groups: range,
    events: Events,
    event: int,
    features: Features,
    points: Points,
    point: int,
    cubics: Array,
    record: Array,
) -> float:
    outcome, masses = events.outcome[event], events.mass_column[event]
    searched = events.first_look[event] < events.first_look[event + 1]
    scale = math.exp(points.log_scale[point])
    integral, recorded = splat(0.0), 0
    for at in groups:
        u = load(data, at + DRAW)
        term, shrink = _cubic(cubics, _DENSITY, u), splat(1.0)
        if outcome == FOUND:
            term *= _kernel_at_host(data, at, scale * _cubic(cubics, _SHRINK, u))
        else:
            term *= load(data, at + WEIGHT)
            if masses >= 0:
                shrink = _cubic(cubics, _SHRINK, u)
                mass_1, mass_2 = load(data, at + masses), load(data, at + masses + LANES)
                term *= detector_mass_density(features.mass_law, mass_1, mass_2, shrink)
        if searched:
            distance = _cubic(cubics, _DISTANCE, u)
            seen = _seen(data, at, events, event, features, points, point, distance, shrink)
            term *= larger(0.0, 1.0 - seen) if outcome == MISSED else seen
        integral += term
        if len(record):
            store(record, recorded, term)
            recorded += LANES
    return total(integral)


@hot_kernel
def sum_tiles(
    tiles: Tiles,
    events: Events,
    bands: Bands,
    features: Features,
    points: Points,
    cubics: Array,
    integrals: Array,
    record: Array,
) -> None:
    """Fill ``integrals`` (tiles, BATCH), and unless it is empty ``record`` (points, samples)."""
    data, recorded = tiles.data, 0
    for tile in range(len(tiles.start)):
        event, band = tiles.event[tile], tiles.band[tile]
        outcome, stride, look = (
            events.outcome[event],
            events.stride[event],
            events.first_look[event],
        )
        groups = range(tiles.start[tile], tiles.start[tile] + tiles.groups[tile] * stride, stride)
        looks = events.first_look[event + 1] - look
        plain = (
            outcome != HOSTLESS
            and stride == (5 if outcome == FOUND else 3) * LANES
            and (looks == 0 or (looks == 1 and features.plain[events.search[look]]))
            and features.plain_cosmology
            and record.shape[1] == 0
        )
        for point in range(len(points.log_scale)):
            scale = math.exp(points.log_scale[point])
            cubic = cubics[band, point]
            if plain:
                # The step, as a bound on u.
                rise, base, share = 0.0, math.inf, 1.0 if outcome == FOUND else 0.0
                if looks:
                    unit = (scale if outcome == FOUND else 1.0) / bands.centre[band]
                    search = points.searches[point, events.search[look]]
                    rise = search[BETA1] * events.depth[look] * unit
                    base, share = search[BETA2] * events.depth[look] * unit - 1, events.share[look]
                if outcome == FOUND:
                    integral = share * _found_within_step(data, groups, scale, rise, base)
                else:
                    beyond, whole = _missed_beyond_step(data, groups, cubic, rise, base)
                    integral = share * beyond + (1 - share) * whole
            else:
                terms = record[point, recorded:]
                integral = _any_model(
                    data, groups, events, event, features, points, point, cubic, terms
                )
            integrals[tile, point] = integral / scale**3 if outcome == FOUND else integral
        recorded += tiles.groups[tile] * LANES
