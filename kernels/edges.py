"""The ``tables`` engine's view of the reach: its edge, blurred over one cell of a table."""

import math
from typing import NamedTuple

from .cosmology import DILUTION, LOG_STEP, LOG_STRETCH
from .elementary import LN_2, log2, normal_cdf
from .jit import Array, hot_kernel, inline
from .points import EDGE_WIDTH, Points, curve_on_rows
from .simd import (
    LANES,
    Vector,
    absolute,
    lane_bits,
    larger,
    load,
    lowest_bit,
    smaller,
    splat,
    store,
    where,
)
from .simd import sqrt as vector_sqrt
from .totals import log_expansion

BINS = 32
"""Bins in |cos ι|. ``Points.reach`` holds each bin's lower Gauss node, then each one's upper."""

ROW_VARIANCE = LOG_STEP**2 / 4
"""The blur in ln D that makes a sum over rows smooth. Tables are sharpened by as much."""

ROW_STRIDE = BINS + LANES

_TAIL = 3e-6
_WIDEST_BIN = 0.25


class Edges(NamedTuple):
    """Work space, one entry a point. Rows count from ``first_row`` of the distance grid."""

    first_row: int
    log_reach: Array
    """Mean of ln ε in each bin: (points, searches, BINS)."""
    reach_variance: Array
    dilution: Array
    """g: (points, rows)."""
    log_expansion: Array
    log_stretch: Array
    miss: Array
    """1 - S: (points, searches, rows, ROW_STRIDE), zero beyond the bins."""
    cell: Array
    """Where ``miss`` changes from one bin to the next, as row × BINS + bin."""
    drop: Array
    """That change, times g."""
    first_cell: Array
    """Where each row starts in ``cell``."""


@inline
def blurred_edge(margin: Vector, variance: Vector, width: float) -> Vector:
    """The step or sigmoid of ``margin`` = ln(ε / D), averaged over Gaussian scatter in it."""
    if width == 0:
        return normal_cdf(margin * (1.0 / vector_sqrt(variance)))
    # A logistic is a mixture of normal laws. These four match it to 1e-4, and to 7 % at 12 widths.
    seen = splat(0.0)
    for share, scale in (
        (0.22356378, 1.0882117),
        (0.51448594, 1.6366633),
        (0.23872183, 2.3974022),
        (0.02322845, 3.4400004),
    ):
        seen += share * normal_cdf(margin * (1.0 / vector_sqrt(variance + (scale * width) ** 2)))
    return seen


@inline
def _bin_reach(reach: Array, log_reach: Array, variance: Array) -> None:
    for lane in range(0, BINS, LANES):
        lower = LN_2 * log2(larger(1e-6, load(reach, lane)))
        upper = LN_2 * log2(larger(1e-6, load(reach, BINS + lane)))
        # Where the reach falls to zero inside a bin, a Gaussian that wide would overshoot.
        spread = smaller(_WIDEST_BIN, 0.5 * absolute(upper - lower))
        store(log_reach, lane, larger(lower, upper) - spread)
        store(variance, lane, spread * spread)


@inline
def _fill_miss(edges: Edges, point: int, search: int, width: float) -> None:
    log_reach, variances = edges.log_reach[point, search], edges.reach_variance[point, search]
    miss = edges.miss[point, search]
    for lane in range(0, BINS, LANES):
        lowest, highest, widest = math.inf, -math.inf, 0.0
        for each in range(lane, lane + LANES):
            lowest, highest = min(lowest, log_reach[each]), max(highest, log_reach[each])
            widest = max(widest, variances[each])
        extent = 4.6 * math.sqrt(widest + ROW_VARIANCE) + 13 * width
        centre, variance = load(log_reach, lane), load(variances, lane) + ROW_VARIANCE
        for row in range(len(miss)):
            log_distance = (edges.first_row + row) * LOG_STEP - edges.log_stretch[point, row]
            if log_distance < lowest - extent:
                value = splat(0.0)
            elif log_distance > highest + extent:
                value = splat(1.0)
            else:
                value = blurred_edge(log_distance - centre, variance, width)
                value = where(value < _TAIL, 0.0, where(value > 1 - _TAIL, 1.0, value))
            store(miss, row * ROW_STRIDE + lane, value)


@inline
def _list_drops(edges: Edges, point: int, search: int) -> None:
    miss, first_cell = edges.miss[point, search], edges.first_cell[point, search]
    cell, drop = edges.cell[point, search], edges.drop[point, search]
    count = 0
    for row in range(len(miss)):
        first_cell[row] = count
        changes = 0
        for lane in range(0, BINS, LANES):
            at = row * ROW_STRIDE + lane
            changes |= lane_bits(absolute(load(miss, at) - load(miss, at + 1)) > 0.0) << lane
        while changes:
            column = lowest_bit(changes)
            changes &= changes - 1
            cell[count] = row * BINS + column
            drop[count] = (miss[row, column] - miss[row, column + 1]) * edges.dilution[point, row]
            count += 1
    first_cell[len(miss)] = count


@hot_kernel
def prepare_edges(points: Points, edges: Edges) -> None:
    """Everything that depends on the point but not on the event."""
    for point in range(len(points.log_scale)):
        for at in range(0, edges.dilution.shape[1], LANES):
            row = edges.first_row + at
            store(edges.dilution[point], at, curve_on_rows(points, point, DILUTION, row))
            store(edges.log_stretch[point], at, curve_on_rows(points, point, LOG_STRETCH, row))
            store(edges.log_expansion[point], at, log_expansion(points, point, row))
        for search in range(points.searches.shape[1]):
            _bin_reach(
                points.reach[point, search],
                edges.log_reach[point, search],
                edges.reach_variance[point, search],
            )
            _fill_miss(edges, point, search, points.searches[point, search, EDGE_WIDTH])
            _list_drops(edges, point, search)
