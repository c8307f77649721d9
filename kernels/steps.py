"""The ``samples`` engine for the paper's model: one search, whose reach is a step in cos²ι.

A tile is sixty-four of an event's samples that lie close together in u (see ``bands``) and cos²ι.
It stays in registers while the points pass over it. Where a point's step does not cross a tile,
its samples need no test. Those of a missed event then need no pass at all, since their sum against
a cubic follows from four moments. A found event's tile is left out where all its terms are under
2⁻²⁰ of the event's largest at that point.
"""

from typing import NamedTuple

import numpy as np

from .bands import DENSITY, Bands, Cubic, Lanes, cubic_at, load_cubic
from .jit import Array, hot_kernel, inline
from .points import BATCH, BETA1, BETA2
from .quick_exp import FACTOR, quick_exp2_factors
from .simd import (
    LANES,
    Mask,
    Vector,
    lane_bits,
    larger,
    load,
    load_wide,
    lowest_bit,
    prefetch,
    repeat,
    smaller,
    store,
    transpose_square,
    where,
    widen,
)

TILE = 4 * LANES

# A tile's columns. Only a found event has the SNRs, and its weight is log2 + quick_exp.OFFSET.
DRAW, COS_SQUARED, WEIGHT, OPTIMAL_SNR, MATCHED_SNR = range(5)
_HALF = TILE // 2

# What is known of each tile. After its box, a missed event has the sums of weight × u^n. A found
# one has the ranges of optimal over matched SNR and of the latter, and its largest weight.
TILE_FACTS = 9
_LOW_U, _HIGH_U, _LOW_COS, _HIGH_COS, _MOMENTS = range(5)
_LOW_RATIO, _HIGH_RATIO, _LOW_SNR, _HIGH_SNR, _TOP_WEIGHT = range(_MOMENTS, TILE_FACTS)
_NEGLIGIBLE_BITS = 20.0

# Rows of the work space, (WORK_ROWS, BATCH). A row of sums a point follows these.
_RISE, _BASE, _SCALE, _LEVEL, _SLOPE, _SUMS = range(6)
WORK_ROWS = _SUMS + BATCH + LANES

Column = tuple[Vector, Vector]


class Steps(NamedTuple):
    """By run: the samples of one event in one band."""

    data: Array
    start: Array
    band: Array
    search: Array
    """-1 for none."""
    depth: Array
    """The factor on the reach."""
    share: Array
    """The covered fraction."""
    first_tile: Array
    slot: Array
    tiles: Array
    """(tiles, TILE_FACTS)."""


@inline
def _sides(tiles: Array, tile: int, rise: Vector, base: Vector) -> tuple[Mask, Mask]:
    """The points for which the whole tile is within the step, and those for which it is beyond."""
    one = rise * repeat(tiles, tile * TILE_FACTS + _LOW_COS) + base
    other = rise * repeat(tiles, tile * TILE_FACTS + _HIGH_COS) + base
    within = smaller(one, other) > repeat(tiles, tile * TILE_FACTS + _HIGH_U)
    return within, larger(one, other) < repeat(tiles, tile * TILE_FACTS + _LOW_U)


@inline
def _column(data: Array, at: int, column: int) -> Column:
    return load_wide(data, at + column * TILE), load_wide(data, at + column * TILE + _HALF)


@inline
def _prefetch_tile(data: Array, at: int, columns: int, ahead: int) -> None:
    for line in range(0, columns * TILE, LANES):
        prefetch(data, at + ahead * columns * TILE + line)


@inline
def _beyond(u: Column, cos_squared: Column, work: Array, point: int) -> tuple[Mask, Mask]:
    rise, base = repeat(work, _RISE * BATCH + point), repeat(work, _BASE * BATCH + point)
    return u[0] > rise * cos_squared[0] + base, u[1] > rise * cos_squared[1] + base


@inline
def _kernel(weight: Vector, optimal: Vector, matched: Vector, scale: Vector) -> Column:
    residual = optimal * scale - matched
    return quick_exp2_factors(weight - residual * residual)


@inline
def _clear_sums(work: Array) -> None:
    for point in range(BATCH):
        store(work, (_SUMS + point) * BATCH, widen(0.0))


@inline
def _sum_each_point(work: Array) -> Vector:
    """The total of each point's row of sums, with the points in the lanes."""
    for point in range(BATCH):
        at = (_SUMS + point) * BATCH
        store(work, at, load(work, at) + load(work, at + LANES))
    turned = (_SUMS + BATCH) * BATCH
    for first in range(0, BATCH, LANES):
        transpose_square(work, (_SUMS + first) * BATCH, BATCH, work, turned + first, BATCH)
    totals = widen(0.0)
    for lane in range(LANES):
        totals += load_wide(work, turned + lane * BATCH)
    return totals


@inline
def _bound_terms(tiles: Array, tile: int, scale: Vector) -> tuple[Vector, Vector]:
    """Lower and upper bounds on log2 of the tile's largest term, were there no step."""
    at = tile * TILE_FACTS
    above = repeat(tiles, at + _LOW_RATIO) * scale - 1.0
    below = 1.0 - repeat(tiles, at + _HIGH_RATIO) * scale
    farthest = smaller(above, below) * repeat(tiles, at + _HIGH_SNR)
    nearest = larger(0.0, larger(above, below)) * repeat(tiles, at + _LOW_SNR)
    weight = repeat(tiles, at + _TOP_WEIGHT)
    return weight - farthest * farthest, weight - nearest * nearest


@inline
def _add_found_tile(data: Array, at: int, whole: int, crossed: int, work: Array) -> None:
    """``whole`` and ``crossed`` have a bit for each point."""
    weight = _column(data, at, WEIGHT)
    optimal, matched = _column(data, at, OPTIMAL_SNR), _column(data, at, MATCHED_SNR)
    _prefetch_tile(data, at, MATCHED_SNR + 1, 1)
    while whole:
        point = lowest_bit(whole)
        whole &= whole - 1
        scale, sums = repeat(work, _SCALE * BATCH + point), (_SUMS + point) * BATCH
        a, b = _kernel(weight[0], optimal[0], matched[0], scale)
        c, d = _kernel(weight[1], optimal[1], matched[1], scale)
        store(work, sums, load_wide(work, sums) + a * b + c * d)
    while crossed:
        point = lowest_bit(crossed)
        crossed &= crossed - 1
        scale, sums = repeat(work, _SCALE * BATCH + point), (_SUMS + point) * BATCH
        cut = _beyond(_column(data, at, DRAW), _column(data, at, COS_SQUARED), work, point)
        a, b = _kernel(weight[0], optimal[0], matched[0], scale)
        c, d = _kernel(weight[1], optimal[1], matched[1], scale)
        more = load_wide(work, sums) + a * where(cut[0], 0.0, b) + c * where(cut[1], 0.0, d)
        store(work, sums, more)


@inline
def _found(steps: Steps, run: int, rise: Vector, base: Vector, wanted: int, work: Array) -> Vector:
    tiles, first, last = steps.tiles, steps.first_tile[run], steps.first_tile[run + 1]
    scale, largest = load_wide(work, _SCALE * BATCH), widen(0.0)
    for tile in range(first, last):
        within, _ = _sides(tiles, tile, rise, base)
        largest = larger(largest, where(within, _bound_terms(tiles, tile, scale)[0], 0.0))
    for tile in range(first, last):
        within, beyond = _sides(tiles, tile, rise, base)
        negligible = _bound_terms(tiles, tile, scale)[1] < largest - _NEGLIGIBLE_BITS
        counted = wanted & ~lane_bits(beyond | negligible)
        if counted:
            at = steps.start[run] + (tile - first) * (MATCHED_SNR + 1) * TILE
            whole = counted & lane_bits(within)
            _add_found_tile(steps.data, at, whole, counted & ~whole, work)
    return _sum_each_point(work) * (FACTOR * steps.share[run]) / (scale * scale * scale)


@inline
def _missed(
    steps: Steps, run: int, rise: Vector, base: Vector, cubic: Cubic, wanted: int, work: Array
) -> Vector:
    data, at, tiles = steps.data, steps.start[run], steps.tiles
    everywhere = outside = widen(0.0)
    for tile in range(steps.first_tile[run], steps.first_tile[run + 1]):
        within, beyond = _sides(tiles, tile, rise, base)
        box, moments = tile * TILE_FACTS, tile * TILE_FACTS + _MOMENTS
        whole = cubic[0] * repeat(tiles, moments) + cubic[1] * repeat(tiles, moments + 1)
        whole += cubic[2] * repeat(tiles, moments + 2) + cubic[3] * repeat(tiles, moments + 3)
        everywhere += whole
        outside += where(beyond, whole, 0.0)
        crossed = wanted & ~lane_bits(within | beyond)
        if crossed:
            _prefetch_tile(data, at, WEIGHT + 1, 2)
            # Across one tile the cubic is a straight line.
            middle = 0.5 * (repeat(tiles, box + _LOW_U) + repeat(tiles, box + _HIGH_U))
            slopes = cubic[1] + middle * (2.0 * cubic[2] + 3.0 * middle * cubic[3])
            store(work, _SLOPE * BATCH, slopes)
            store(work, _LEVEL * BATCH, cubic_at(cubic, middle) - slopes * middle)
            u, cos_squared = _column(data, at, DRAW), _column(data, at, COS_SQUARED)
            weight = _column(data, at, WEIGHT)
            while crossed:
                point = lowest_bit(crossed)
                crossed &= crossed - 1
                level, slope = repeat(work[_LEVEL], point), repeat(work[_SLOPE], point)
                counts, sums = _beyond(u, cos_squared, work, point), (_SUMS + point) * BATCH
                part = load_wide(work, sums)
                part = where(counts[0], part + weight[0] * (level + slope * u[0]), part)
                part = where(counts[1], part + weight[1] * (level + slope * u[1]), part)
                store(work, sums, part)
        at += (WEIGHT + 1) * TILE
    share = steps.share[run]
    return share * (outside + _sum_each_point(work)) + (np.float32(1) - share) * everywhere


@hot_kernel
def sum_steps(
    steps: Steps, bands: Bands, lanes: Lanes, count: int, work: Array, integrals: Array
) -> None:
    """Fill one slot a run, for the first ``count`` points."""
    scale, wanted = load_wide(lanes.scale, 0), (1 << count) - 1
    store(work, _SCALE * BATCH, scale)
    for run in range(len(steps.start)):
        band, search = steps.band[run], steps.search[run]
        # The step, as a bound on u.
        rise, base = widen(0.0), widen(1e9)
        if search >= 0:
            unit = widen(steps.depth[run] / bands.centre[band])
            unit = unit * scale if bands.found[band] else unit
            rise = load_wide(lanes.searches[search, BETA1], 0) * unit
            base = load_wide(lanes.searches[search, BETA2], 0) * unit - 1.0
        store(work, _RISE * BATCH, rise)
        store(work, _BASE * BATCH, base)
        _clear_sums(work)
        if bands.found[band]:
            integral = _found(steps, run, rise, base, wanted, work)
        else:
            integral = _missed(
                steps, run, rise, base, load_cubic(lanes, band, DENSITY), wanted, work
            )
        store(integrals, steps.slot[run] * BATCH, integral)
