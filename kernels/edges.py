"""The ``tables`` engine's view of the reach: its edge, blurred over one cell of a table."""

import math
from typing import NamedTuple

import numpy as np

from .cosmology import DILUTION, LOG_STEP, LOG_STRETCH
from .elementary import LN_2, log2, normal_cdf
from .jit import Array, hot_kernel, inline
from .points import EDGE_WIDTH, Points, curve_on_rows
from .simd import (
    LANE_NUMBERS,
    LANES,
    WIDE,
    Vector,
    absolute,
    bit_length,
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
    widen,
)
from .totals import log_expansion

BINS = WIDE
"""Bins in |cos ι|. ``Points.reach`` holds each bin's lower Gauss node, then each one's upper."""

ROW_VARIANCE = LOG_STEP**2 / 4
"""The blur in ln D that makes a sum over rows smooth. Tables are sharpened by as much."""

ROW_STRIDE = BINS + 2 * LANES

SIGMOID_EXTENT = 14.0
"""How many widths beyond an edge's blur its sigmoid reaches."""

_STEP = np.float32(LOG_STEP)
_WIDEST_BIN = 0.25
# The blur of a step only smooths a sum, so its tails can go. Those of a sigmoid are physical.
_STEP_TAIL, _SIGMOID_TAIL = 1e-3, 3e-6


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
    """Where ``miss`` changes from one bin to the next, as row × BINS + bin."""
    drop: Array
    """That change, times g."""
    first_cell: Array
    """Where each row starts in ``cell``."""


ROW_DILUTION, ROW_LOG_EXPANSION, _ROW_LOG_STRETCH = range(3)


@inline
def blurred_edge(margin: Vector, variance: Vector, width: float) -> Vector:
    """The step or sigmoid of ``margin`` = ln(ε / D), averaged over Gaussian scatter in it."""
    if width == 0:
        return normal_cdf(margin * (1.0 / sqrt(variance)))
    # A logistic is a mixture of normal laws. These four match it to 1e-4, and to 7 % at 12 widths.
    seen = 0.0 * margin
    for share, scale in (
        (0.22356378, 1.0882117),
        (0.51448594, 1.6366633),
        (0.23872183, 2.3974022),
        (0.02322845, 3.4400004),
    ):
        seen += share * normal_cdf(margin * (1.0 / sqrt(variance + (scale * width) ** 2)))
    return seen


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
def _fill_miss(edges: Edges, point: int, search: int, width: float, miss: Array) -> tuple[int, int]:
    """Returns the range of rows in which it is neither 0 nor 1 throughout."""
    reach = edges.reach[point, search]
    stretch = edges.curves[_ROW_LOG_STRETCH, point]
    centre, variance = load_wide(reach, 0), load_wide(reach, BINS) + ROW_VARIANCE
    extent = (3.2 if width == 0 else 4.6) * sqrt(variance) + SIGMOID_EXTENT * width
    first, last = _rows_between(edges, point, least(centre - extent), most(centre + extent))
    sharpness = 1.0 / sqrt(variance)
    for row in range(first, last):
        beyond = (np.float32(edges.first_row + row) * _STEP - repeat(stretch, row)) - centre
        if width == 0:
            chance = trim_tails(normal_cdf(beyond * sharpness), _STEP_TAIL, _STEP_TAIL)
        else:
            chance = trim_tails(blurred_edge(beyond, variance, width), _SIGMOID_TAIL, _SIGMOID_TAIL)
        store(miss, row * ROW_STRIDE, chance)
    if edges.every_row:
        for row in range(first):
            store(miss, row * ROW_STRIDE, widen(0.0))
        for row in range(last, len(miss)):
            store(miss, row * ROW_STRIDE, widen(1.0))
    return first, last


@inline
def _list_drops(edges: Edges, point: int, search: int, miss: Array, first: int, last: int) -> None:
    first_cell = edges.first_cell[point, search]
    cell, drop = edges.cell[point, search], edges.drop[point, search]
    dilution, lanes = edges.curves[ROW_DILUTION, point], load(LANE_NUMBERS, 0)
    for row in range(0, first, LANES):
        store_whole(first_cell, row, 0.0)
    count = 0
    for row in range(first, last):
        store_whole(first_cell, row, count)
        start = row * ROW_STRIDE
        changes = lane_bits(absolute(load_wide(miss, start) - load_wide(miss, start + 1)) > 0.0)
        # Whole vectors are written, and the next row overwrites what it does not need.
        column, end = min(lowest_bit(changes), bit_length(changes)), bit_length(changes)
        while column < end:
            change = load(miss, start + column) - load(miss, start + column + 1)
            store(drop, count, change * repeat(dilution, row))
            store_whole(cell, count, lanes + (row * BINS + column))
            count += min(LANES, end - column)
            column += LANES
    # Beyond the edge only the last bin, which holds the sum of them all, counts.
    for row in range(last, len(miss) + 1, LANES):
        store_whole(first_cell, row, lanes + (count + row - last))
        store(drop, count + row - last, load(dilution, row))
        store_whole(cell, count + row - last, (lanes + (row + 1)) * BINS - 1.0)


@hot_kernel
def prepare_edges(points: Points, edges: Edges) -> None:
    """Everything that depends on the point but not on the event."""
    curves = edges.curves
    for point in range(len(points.log_scale)):
        for at in range(0, curves.shape[2], LANES):
            row = edges.first_row + at
            store(curves[ROW_DILUTION, point], at, curve_on_rows(points, point, DILUTION, row))
            if edges.every_row:
                store(curves[ROW_LOG_EXPANSION, point], at, log_expansion(points, point, row))
            if edges.stretched:
                stretch = curve_on_rows(points, point, LOG_STRETCH, row)
                store(curves[_ROW_LOG_STRETCH, point], at, stretch)
        for search in range(points.searches.shape[1]):
            _bin_reach(points.reach[point, search], edges.reach[point, search])
            width = points.searches[point, search, EDGE_WIDTH]
            # Where it is needed only for a moment, one copy stays in the cache.
            miss = edges.miss[point if edges.every_row else 0, search]
            first, last = _fill_miss(edges, point, search, width, miss)
            _list_drops(edges, point, search, miss, first, last)
