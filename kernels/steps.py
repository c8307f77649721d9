"""The ``samples`` engine for the paper's model: one search, whose reach is a step in cos²ι.

A tile is a few of an event's samples that lie close together in u (see ``bands``) and cos²ι. Where
the step passes by a tile, its samples need no test. Those of a missed event then need not be read
at all, since their sum against a cubic follows from four moments.
"""

from typing import NamedTuple

import numpy as np

from .bands import DENSITY, Bands, Lanes, cubic_at, load_cubic
from .elementary import exp2_factors
from .jit import Array, hot_kernel, inline
from .points import BATCH, BETA1, BETA2
from .simd import (
    ALL_LANES,
    LANES,
    Vector,
    lane_bits,
    larger,
    load,
    repeat,
    smaller,
    splat,
    store,
    where,
)

TILE = 64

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
def _found(steps: Steps, run: int, rise: Vector, base: Vector, scale: Vector) -> Vector:
    data, stride, tile = steps.data, steps.column_stride[run], steps.first_tile[run]
    end, integral = steps.start[run] + steps.samples[run], splat(0.0)
    for first in range(steps.start[run], end, TILE):
        within, beyond = _sides(steps.tiles, tile, rise, base)
        tile += 1
        one = other = splat(0.0)
        if lane_bits(within > 0.0) == ALL_LANES:
            for at in range(first, min(end, first + TILE), 2):
                near_one, power = _kernel(data, at, stride, scale)
                next_near_one, next_power = _kernel(data, at + 1, stride, scale)
                one, other = one + near_one * power, other + next_near_one * next_power
        elif lane_bits(beyond > 0.0) != ALL_LANES:
            for at in range(first, min(end, first + TILE), 2):
                near_one, power = _kernel(data, at, stride, scale)
                next_near_one, next_power = _kernel(data, at + 1, stride, scale)
                one += near_one * where(_is_beyond(data, at, stride, rise, base), 0.0, power)
                next_power = where(_is_beyond(data, at + 1, stride, rise, base), 0.0, next_power)
                other += next_near_one * next_power
        integral += one + other
    return integral


@inline
def _is_beyond(data: Array, at: int, stride: int, rise: Vector, base: Vector) -> Vector:
    return repeat(data, at) > rise * repeat(data, at + COS_SQUARED * stride) + base


@inline
def _missed(steps: Steps, run: int, rise: Vector, base: Vector, lanes: Lanes, lane: int) -> Vector:
    data, stride, tile = steps.data, steps.column_stride[run], steps.first_tile[run]
    end, tiles = steps.start[run] + steps.samples[run], steps.tiles
    cubic = load_cubic(lanes, steps.band[run], DENSITY, lane)
    everywhere = outside = splat(0.0)
    for first in range(steps.start[run], end, TILE):
        within, beyond = _sides(tiles, tile, rise, base)
        at = tile * 8 + _MOMENTS
        tile += 1
        whole = cubic[0] * repeat(tiles, at) + cubic[1] * repeat(tiles, at + 1)
        whole += cubic[2] * repeat(tiles, at + 2) + cubic[3] * repeat(tiles, at + 3)
        one = other = splat(0.0)
        if lane_bits((within > 0.0) | (beyond > 0.0)) != ALL_LANES:
            for at in range(first, min(end, first + TILE), 2):
                weight = repeat(data, at + WEIGHT * stride)
                weight = where(_is_beyond(data, at, stride, rise, base), weight, 0.0)
                one += weight * cubic_at(cubic, repeat(data, at))
                weight = repeat(data, at + 1 + WEIGHT * stride)
                weight = where(_is_beyond(data, at + 1, stride, rise, base), weight, 0.0)
                other += weight * cubic_at(cubic, repeat(data, at + 1))
        everywhere += whole
        outside += where(beyond > 0.0, whole, one + other)
    return steps.share[run] * outside + (np.float32(1) - steps.share[run]) * everywhere


@hot_kernel
def sum_steps(steps: Steps, bands: Bands, lanes: Lanes, count: int, integrals: Array) -> None:
    """Fill one slot a run. Each lane's sum is the same whatever the other lanes hold."""
    for run in range(len(steps.start)):
        band, search = steps.band[run], steps.search[run]
        for lane in range(0, count, LANES):
            scale = load(lanes.scale, lane)
            # The step, as a bound on u.
            rise, base = splat(0.0), splat(1e9)
            if search >= 0:
                unit = splat(steps.depth[run] / bands.centre[band])
                unit = unit * scale if bands.found[band] else unit
                rise = load(lanes.searches[search, BETA1], lane) * unit
                base = load(lanes.searches[search, BETA2], lane) * unit - 1.0
            if bands.found[band]:
                integral = _found(steps, run, rise, base, scale) / (scale * scale * scale)
                integral *= steps.share[run]
            else:
                integral = _missed(steps, run, rise, base, lanes, lane)
            store(integrals, steps.slot[run] * BATCH + lane, integral)
