"""The ``tables`` engine's view of the reach: its edge, blurred over one cell of a table."""

import math
from typing import NamedTuple

import numpy as np

from .cosmology import DILUTION, LOG_STEP, LOG_STRETCH
from .elementary import LN_2, log2, normal_cdf
from .jit import Array, hot_kernel, inline
from .points import EDGE_WIDTH, Points, curve_on_rows, place_curve
from .simd import (
    LANE_NUMBERS,
    LANES,
    WIDE,
    Mask,
    Vector,
    absolute,
    bit_length,
    inverse_sqrt,
    lane_bits,
    larger,
    least,
    load,
    load_wide,
    lowest_bit,
    most,
    repeat,
    smaller,
    sqrt,
    store,
    store_whole,
    where,
)
from .totals import log_expansion

BINS = WIDE
"""Bins in |cos ι|. ``Points.reach`` holds each bin's lower Gauss node, then each one's upper."""

ROW_VARIANCE = LOG_STEP**2 / 4
"""The blur in ln D that makes a sum over rows smooth. Tables are sharpened by as much."""

ROW_STRIDE = BINS + 2 * LANES

ROW_CELLS = BINS + 1
"""In a row of a block's table. The spare one keeps rows from sharing a place in the cache."""

SIGMOID_EXTENT = 14.0
"""How many widths beyond an edge's blur its sigmoid reaches."""

Rows = tuple[int, int]
Both = tuple[Array, Array]

_STEP = np.float32(LOG_STEP)
_WIDEST_BIN = 0.25
_SIGMOID_TAIL = 3e-6
_OUTER, _INNER = 48 ** (-1 / 3), 16 ** (-1 / 3)


class Edges(NamedTuple):
    """Work space, one entry a point. Rows count from ``first_row`` of the distance grid."""

    first_row: int
    every_row: bool
    """Whether ``miss`` is wanted away from the edge too, and ``log_expansion`` at all."""
    stretched: bool
    reach: Array
    """The mean of ln ε in each bin, then its variance: (points, searches, 2, BINS)."""
    curves: Array
    """g, ln(1 + z) and ln Ξ: (3, points, rows)."""
    miss: Array
    """1 - S: (points, searches, rows, ROW_STRIDE), zero beyond the bins."""
    cell: Array
    """Where ``miss`` changes from one bin to the next, as row × ROW_CELLS + bin. Like the next, it
    is shared by a pair of points, which then read each cell of a table once."""
    first_cell: Array
    """Where each row starts in ``cell``."""
    drop: Array
    """Each point's change at those cells, times g."""


ROW_DILUTION, ROW_LOG_EXPANSION, _ROW_LOG_STRETCH = range(3)


@inline
def blurred_edge(margin: Vector, variance: Vector, width: float) -> Vector:
    """The step or sigmoid of ``margin`` = ln(ε / D), averaged over Gaussian scatter in it."""
    if width == 0:
        return normal_cdf(margin * inverse_sqrt(variance))
    # A logistic is a mixture of normal laws. These four match it to 1e-4, and to 7 % at 12 widths.
    seen = 0.0 * margin
    for share, scale in (
        (0.22356378, 1.0882117),
        (0.51448594, 1.6366633),
        (0.23872183, 2.3974022),
        (0.02322845, 3.4400004),
    ):
        seen += share * normal_cdf(margin * inverse_sqrt(variance + (scale * width) ** 2))
    return seen


@inline
def _blurred_step(t: Vector) -> Vector:
    """The blur is a quadratic B-spline of unit variance, so a sum over rows has no ripple."""
    outer = larger(0.0, 3 * _OUTER - _OUTER * absolute(t))
    inner = larger(0.0, _INNER - _INNER * absolute(t))
    tail = outer * outer * outer - inner * inner * inner
    return where(t < 0.0, tail, 1.0 - tail)


@inline
def trim_tails(chance: Vector, low: float, high: float) -> Vector:
    """Exactly 0 below ``low``, exactly 1 above 1 - ``high``, and continuous."""
    return smaller(1.0, larger(0.0, (chance - low) * (1 / (1 - low - high))))


@inline
def _bin_reach(nodes: Array, reach: Array) -> None:
    lower = LN_2 * log2(larger(1e-6, load_wide(nodes, 0)))
    upper = LN_2 * log2(larger(1e-6, load_wide(nodes, BINS)))
    # Where the reach falls to zero inside a bin, a Gaussian that wide would overshoot.
    spread = smaller(_WIDEST_BIN, 0.5 * absolute(upper - lower))
    store(reach, 0, larger(lower, upper) - spread)
    store(reach, BINS, spread * spread)


@inline
def _rows_between(edges: Edges, point: int, nearest: float, farthest: float) -> tuple[int, int]:
    """The range of rows whose electromagnetic ln D lies between these."""
    rows = edges.curves.shape[2]
    if not edges.stretched:
        first = math.ceil(nearest * (1 / LOG_STEP)) - edges.first_row
        last = math.ceil(farthest * (1 / LOG_STEP)) - edges.first_row
        return min(max(first, 0), rows), min(max(last, 0), rows)
    first = last = 0
    for row in range(rows):
        seen_at = (edges.first_row + row) * LOG_STEP - edges.curves[_ROW_LOG_STRETCH, point, row]
        first += seen_at < nearest
        last += seen_at < farthest
    return first, last


@inline
def _edge_rows(edges: Edges, point: int, centre: Vector, variance: Vector, width: float) -> Rows:
    """The range of rows in which these bins' ``miss`` is neither 0 nor 1 throughout."""
    extent = (3.01 if width == 0 else 4.6) * sqrt(variance + ROW_VARIANCE) + SIGMOID_EXTENT * width
    return _rows_between(edges, point, least(centre - extent), most(centre + extent))


@inline
def _whole_edge(edges: Edges, point: int, search: int, width: float) -> Rows:
    reach = edges.reach[point, search]
    return _edge_rows(edges, point, load_wide(reach, 0), load_wide(reach, BINS), width)


@inline
def _fill_miss(
    edges: Edges, point: int, search: int, width: float, wanted: Rows, miss: Array
) -> None:
    """Half the bins at a time, since each half's edge crosses fewer rows."""
    reach, stretch = edges.reach[point, search], edges.curves[_ROW_LOG_STRETCH, point]
    for half in range(0, BINS, LANES):
        centre, variance = load(reach, half), load(reach, BINS + half)
        first, last = _edge_rows(edges, point, centre, variance, width)
        variance += ROW_VARIANCE
        sharpness = 1.0 / sqrt(variance)
        for row in range(wanted[0], first):
            store(miss, row * ROW_STRIDE + half, 0.0)
        for row in range(np.uint64(first), np.uint64(last)):
            at = np.int64(row)
            beyond = (np.float32(edges.first_row + at) * _STEP - repeat(stretch, at)) - centre
            if width == 0:
                chance = _blurred_step(beyond * sharpness)
            else:
                chance = blurred_edge(beyond, variance, width)
                chance = trim_tails(chance, _SIGMOID_TAIL, _SIGMOID_TAIL)
            store(miss, at * ROW_STRIDE + half, chance)
        for row in range(last, wanted[1]):
            store(miss, row * ROW_STRIDE + half, 1.0)


@inline
def _changes(miss: Array, start: int) -> Mask:
    return absolute(load_wide(miss, start) - load_wide(miss, start + 1)) > 0.0


@inline
def _list_drops(edges: Edges, pair: int, search: int, misses: Both, rows: Rows) -> None:
    first_cell, cell = edges.first_cell[pair, search], edges.cell[pair, search]
    drops = edges.drop[2 * pair, search], edges.drop[2 * pair + 1, search]
    dilutions = edges.curves[ROW_DILUTION, 2 * pair], edges.curves[ROW_DILUTION, 2 * pair + 1]
    (first, last), lanes = rows, load(LANE_NUMBERS, 0)
    for row in range(0, first, LANES):
        store_whole(first_cell, row, 0.0)
    count = 0
    for row in range(first, last):
        first_cell[np.uint64(row)] = count
        start = row * ROW_STRIDE
        changes = lane_bits(_changes(misses[0], start) | _changes(misses[1], start))
        # Whole vectors are written, and the next row overwrites what it does not need.
        column, end = min(lowest_bit(changes), bit_length(changes)), bit_length(changes)
        while column < end:
            for which in range(2):
                miss = misses[which]
                change = load(miss, start + column) - load(miss, start + column + 1)
                store(drops[which], count, change * repeat(dilutions[which], row))
            store_whole(cell, count, lanes + (row * ROW_CELLS + column))
            count += min(LANES, end - column)
            column += LANES
    # Beyond the edge only the last bin, which holds the sum of them all, counts.
    for row in range(last, len(misses[0]) + 1, LANES):
        store_whole(first_cell, row, lanes + (count + row - last))
        for which in range(2):
            store(drops[which], count + row - last, load(dilutions[which], row))
        store_whole(cell, count + row - last, (lanes + row) * ROW_CELLS + (BINS - 1))


@inline
def _fill_curves(points: Points, point: int, edges: Edges, slot: int) -> None:
    curves, first = edges.curves, edges.first_row
    dilution = place_curve(points, point, DILUTION)
    for at in range(0, curves.shape[2], LANES):
        store(curves[ROW_DILUTION, slot], at, curve_on_rows(dilution, first + at))
    for at in range(0, curves.shape[2] if edges.every_row else 0, LANES):
        store(curves[ROW_LOG_EXPANSION, slot], at, log_expansion(points, point, first + at))
    for at in range(0, curves.shape[2] if edges.stretched else 0, LANES):
        stretch = place_curve(points, point, LOG_STRETCH)
        store(curves[_ROW_LOG_STRETCH, slot], at, curve_on_rows(stretch, first + at))


@hot_kernel
def prepare_edges(points: Points, edges: Edges) -> None:
    """Everything that depends on the point but not on the event. An odd point pairs with itself."""
    count, searches = len(points.log_scale), points.searches.shape[1]
    for slot in range(count + count % 2):
        point = min(slot, count - 1)
        _fill_curves(points, point, edges, slot)
        for search in range(searches):
            _bin_reach(points.reach[point, search], edges.reach[slot, search])
    for first in range(0, count, 2):
        for search in range(searches):
            second = min(first + 1, count - 1)
            widths = (
                points.searches[first, search, EDGE_WIDTH],
                points.searches[second, search, EDGE_WIDTH],
            )
            own = (
                _whole_edge(edges, first, search, widths[0]),
                _whole_edge(edges, first + 1, search, widths[1]),
            )
            rows = min(own[0][0], own[1][0]), max(own[0][1], own[1][1])
            wanted = (0, edges.curves.shape[2]) if edges.every_row else rows
            # Where they are needed only for a moment, one pair stays in the cache.
            place = first if edges.every_row else 0
            misses = edges.miss[place, search], edges.miss[place + 1, search]
            for n in range(2):
                _fill_miss(edges, first + n, search, widths[n], wanted, misses[n])
            _list_drops(edges, first // 2, search, misses, rows)
