"""The ``samples`` engine for the paper's model: one search, whose reach is a step in cos²ι.

A tile is a few of an event's samples that lie close together in u (see ``bands``) and cos²ι. Where
the step passes by a tile, its samples need no test. Those of a missed event then need not be read
at all, since their sum against a cubic follows from four moments.
"""

from typing import NamedTuple

import numpy as np

from .bands import DENSITY, Bands, Cubic, Lanes, cubic_at, load_cubic
from .elementary import exp2_factors
from .jit import Array, hot_kernel, inline
from .points import BATCH, BETA1, BETA2
from .simd import Mask, Vector, lane_bits, larger, load_wide, repeat, smaller, store, where, widen

TILE = 64
_ALL_POINTS = 2**BATCH - 1

# An event's columns. A found event's weight is a logarithm, base 2, and only it has the SNRs.
DRAW, COS_SQUARED, WEIGHT, OPTIMAL_SNR, MATCHED_SNR = range(5)

# Each tile's box, then the sums of weight × u^n.
_LOW_U, _HIGH_U, _LOW_COS, _HIGH_COS, _MOMENTS = range(5)


class Steps(NamedTuple):
    """By run: the samples of one event in one band."""

    data: Array
    start: Array
    samples: Array
    column_stride: Array
    band: Array
    slot: Array
    search: Array
    """-1 for none."""
    depth: Array
    """The factor on the reach."""
    share: Array
    """The covered fraction."""
    first_tile: Array
    tiles: Array
    """(tiles, 8)."""


@inline
def _sides(tiles: Array, tile: int, rise: Vector, base: Vector) -> tuple[Vector, Vector]:
    """Positive where the whole tile is within the step, and where it is all beyond."""
    at = tile * 8
    one, other = (
        rise * repeat(tiles, at + _LOW_COS) + base,
        rise * repeat(tiles, at + _HIGH_COS) + base,
    )
    within = smaller(one, other) - repeat(tiles, at + _HIGH_U)
    return within - 1e-5, repeat(tiles, at + _LOW_U) - larger(one, other) - 1e-5


@inline
def _kernel(data: Array, at: int, stride: int, scale: Vector) -> tuple[Vector, Vector]:
    optimal = repeat(data, at + OPTIMAL_SNR * stride) * scale
    residual = optimal - repeat(data, at + MATCHED_SNR * stride)
    return exp2_factors(repeat(data, at + WEIGHT * stride) - residual * residual)


@inline
def _is_beyond(data: Array, at: int, stride: int, rise: Vector, base: Vector) -> Mask:
    return repeat(data, at) > rise * repeat(data, at + COS_SQUARED * stride) + base


@inline
def _found(steps: Steps, run: int, rise: Vector, base: Vector, scale: Vector) -> Vector:
    data, stride, tile = steps.data, steps.column_stride[run], steps.first_tile[run]
    end, integral = steps.start[run] + steps.samples[run], widen(0.0)
    for first in range(steps.start[run], end, TILE):
        within, beyond = _sides(steps.tiles, tile, rise, base)
        tile += 1
        part = widen(0.0)
        if lane_bits(within > 0.0) == _ALL_POINTS:
            for at in range(first, min(end, first + TILE)):
                near_one, power = _kernel(data, at, stride, scale)
                part += near_one * power
        elif lane_bits(beyond > 0.0) != _ALL_POINTS:
            for at in range(first, min(end, first + TILE)):
                near_one, power = _kernel(data, at, stride, scale)
                part += near_one * where(_is_beyond(data, at, stride, rise, base), 0.0, power)
        integral += part
    return integral * steps.share[run] / (scale * scale * scale)


@inline
def _missed(steps: Steps, run: int, rise: Vector, base: Vector, cubic: Cubic) -> Vector:
    data, stride, tile = steps.data, steps.column_stride[run], steps.first_tile[run]
    end, tiles = steps.start[run] + steps.samples[run], steps.tiles
    everywhere = outside = widen(0.0)
    for first in range(steps.start[run], end, TILE):
        within, beyond = _sides(tiles, tile, rise, base)
        box = tile * 8
        at = box + _MOMENTS
        tile += 1
        whole = cubic[0] * repeat(tiles, at) + cubic[1] * repeat(tiles, at + 1)
        whole += cubic[2] * repeat(tiles, at + 2) + cubic[3] * repeat(tiles, at + 3)
        part = widen(0.0)
        if lane_bits((within > 0.0) | (beyond > 0.0)) != _ALL_POINTS:
            # Across one tile the cubic is a straight line.
            middle = 0.5 * (repeat(tiles, box + _LOW_U) + repeat(tiles, box + _HIGH_U))
            slope = cubic[1] + middle * (2.0 * cubic[2] + 3.0 * middle * cubic[3])
            level = cubic_at(cubic, middle) - slope * middle
            for at in range(first, min(end, first + TILE)):
                weight = repeat(data, at + WEIGHT * stride)
                weight = where(_is_beyond(data, at, stride, rise, base), weight, 0.0)
                part += weight * (level + slope * repeat(data, at))
        everywhere += whole
        outside += where(beyond > 0.0, whole, part)
    return steps.share[run] * outside + (np.float32(1) - steps.share[run]) * everywhere


@hot_kernel
def sum_steps(steps: Steps, bands: Bands, lanes: Lanes, integrals: Array) -> None:
    """Fill one slot a run. Each lane's sum is the same whatever the other lanes hold."""
    scale = load_wide(lanes.scale, 0)
    for run in range(len(steps.start)):
        band, search = steps.band[run], steps.search[run]
        # The step, as a bound on u.
        rise, base = widen(0.0), widen(1e9)
        if search >= 0:
            unit = widen(steps.depth[run] / bands.centre[band])
            unit = unit * scale if bands.found[band] else unit
            rise = load_wide(lanes.searches[search, BETA1], 0) * unit
            base = load_wide(lanes.searches[search, BETA2], 0) * unit - 1.0
        if bands.found[band]:
            integral = _found(steps, run, rise, base, scale)
        else:
            integral = _missed(steps, run, rise, base, load_cubic(lanes, band, DENSITY))
        store(integrals, steps.slot[run] * BATCH, integral)
