"""What the ``samples`` engine knows of each point, with the points in the lanes.

Each sample is paired with one fixed draw: a distance from its own kernel, or for a found event a
redshift from its host. Samples are sorted into bands of that draw, within which every cosmological
curve is a cubic in u = draw / band centre - 1.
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
from .elementary import LOG2_E, log2
from .jit import Array, hot_kernel, inline
from .points import BATCH, Points, cosmology_row
from .simd import Vector, larger, load_wide, store

BAND_WIDTH = 0.5
"""In ln D for events without a redshift, and in ln x for those with one."""

BAND_NODES = np.expm1(BAND_WIDTH / 2 * np.cos(np.pi * (np.arange(4) + 0.5) / 4))
_FIT_CUBIC = np.linalg.inv(np.vander(BAND_NODES, increasing=True))

# Cubics: the population's density; log2 of the electromagnetic distance over 1 + u; and
# 1 / (1 + z), or for a found event the factor on its column of optimal SNRs.
DENSITY, LOG2_DISTANCE, SHRINK = range(3)

Cubic = tuple[Vector, Vector, Vector, Vector]


class Bands(NamedTuple):
    centre: Array
    """Mpc, or for found events x in the cosmology that the columns assume."""
    found: Array
    log_redshift: Array
    """For found events, at the four nodes; and ln p(z) / z² there."""
    log_density: Array


class Lanes(NamedTuple):
    """Work space whose last axis is the point. Spare lanes repeat the last point."""

    scale: Array
    """H0 / c."""
    cubics: Array
    """(bands, 3, 4, BATCH)."""
    searches: Array
    """(searches, 6, BATCH)."""
    log2_reach: Array
    """(searches, nodes, BATCH), with no nodes where every reach is a plain step."""


@inline
def _at_node(points: Points, point: int, bands: Bands, band: int, node: int) -> tuple[float, ...]:
    row, log_scale = cosmology_row(points, point), points.log_scale[point]
    offset = math.log1p(BAND_NODES[node])
    log_draw = math.log(bands.centre[band]) + offset
    if bands.found[band]:
        curves, log_z = points.by_redshift[row], bands.log_redshift[band, node]
        log_x = log_z + at_redshift(curves[LOG_DISTANCE], log_z)
        change = at_redshift(curves[LOG_DENSITY], log_z) - bands.log_density[band, node]
        log_distance = log_x - log_scale - at_redshift(curves[LOG_STRETCH], log_z)
        density, shrink = math.exp(change - 3 * log_scale), math.exp(log_draw - log_x + log_scale)
    else:
        tables, log_x = points.by_distance[row], log_draw + log_scale
        log_distance = log_draw - at_distance(tables[LOG_STRETCH], log_x)
        density = at_distance(tables[DILUTION], log_x)
        shrink = 1 / (1 + math.exp(log_x) * at_distance(tables[REDSHIFT], log_x))
    return density, LOG2_E * (log_distance - offset), shrink


@hot_kernel
def fill_lanes(points: Points, bands: Bands, lanes: Lanes) -> None:
    count = len(points.log_scale)
    for lane in range(BATCH):
        point = min(lane, count - 1)
        lanes.scale[lane] = math.exp(points.log_scale[point])
        for band in range(len(bands.centre)):
            a, b = _at_node(points, point, bands, band, 0), _at_node(points, point, bands, band, 1)
            c, d = _at_node(points, point, bands, band, 2), _at_node(points, point, bands, band, 3)
            for which in range(3):
                for power in range(4):
                    fit = _FIT_CUBIC[power]
                    value = fit[0] * a[which] + fit[1] * b[which] + fit[2] * c[which]
                    lanes.cubics[band, which, power, lane] = value + fit[3] * d[which]
        for search in range(len(lanes.searches)):
            for column in range(lanes.searches.shape[1]):
                lanes.searches[search, column, lane] = points.searches[point, search, column]
            for node in range(lanes.log2_reach.shape[1]):
                lanes.log2_reach[search, node, lane] = points.reach[point, search, node]
    for at in range(0, lanes.log2_reach.size, BATCH):
        store(lanes.log2_reach, at, log2(larger(1e-6, load_wide(lanes.log2_reach, at))))


@inline
def load_cubic(lanes: Lanes, band: int, which: int) -> Cubic:
    cubic = lanes.cubics[band, which]
    low = load_wide(cubic, 0), load_wide(cubic, BATCH)
    return low[0], low[1], load_wide(cubic, 2 * BATCH), load_wide(cubic, 3 * BATCH)


@inline
def cubic_at(cubic: Cubic, u: Vector) -> Vector:
    return cubic[0] + u * (cubic[1] + u * (cubic[2] + u * cubic[3]))
