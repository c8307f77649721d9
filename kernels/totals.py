"""The sum over events of ln(integral), and the selection integral."""

import math

import numpy as np

from .cosmology import DILUTION, LOG_STEP, REDSHIFT
from .elementary import LN_2, exp2, log2
from .jit import Array, hot_kernel, inline
from .points import BATCH, Points, curve_on_rows, interpolate_lanes
from .simd import LANES, Vector, load, splat, store, total, where

UNIT = 2.0**-24
"""Logarithms are summed as whole multiples of this, so no split of the events changes the sum."""

# Rows of the totals.
FINITE_SUM, ZEROS, INVALID = range(3)

_SMALLEST = 1e-36
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


@hot_kernel
def sum_logarithms(
    integrals: Array, first_slot: Array, slots: Array, count: int, logs: Array, totals: Array
) -> None:
    """Add up each event's slots, and store the logarithm in ``logs`` (events, BATCH).

    ``totals`` (3, points) gains the finite logarithms in ``UNIT``, the number of events whose
    integral is zero, and the number whose integral is NaN or infinite.
    """
    for event in range(len(first_slot) - 1):
        for lane in range(0, count, LANES):
            integral = splat(0.0)
            for index in range(first_slot[event], first_slot[event + 1]):
                integral += load(integrals, slots[index] * BATCH + lane)
            value = where(integral < _SMALLEST, -math.inf, LN_2 * log2(integral))
            store(logs, event * BATCH + lane, where(integral < 1e38, value, math.nan))
        for point in range(count):
            value = logs[event, point]
            totals[FINITE_SUM, point] += np.int32(value / UNIT if value > -math.inf else 0.0)
            totals[ZEROS, point] += value == -math.inf
            totals[INVALID, point] += value != value


@inline
def log_expansion(points: Points, point: int, row: int) -> Vector:
    """ln(1 + z) at sixteen rows of the distance grid."""
    log_x = (row + load(_LANE_NUMBERS, 0)) * LOG_STEP + points.log_scale[point]
    redshift = exp2(log_x * (1 / LN_2)) * curve_on_rows(points, point, REDSHIFT, row)
    return LN_2 * log2(1.0 + redshift)


@hot_kernel
def log_selection(
    points: Points, first_row: int, table: Array, nodes_per_log: float, out: Array
) -> None:
    """ln Σ g(H0 D) table[D, z(D)]. The table has one column where masses play no part."""
    rows, nodes = table.shape
    for point in range(len(out)):
        detected = 0.0
        for row in range(0, rows, LANES):
            if nodes == 1:
                weight = load(table, row)
            else:
                starts = (row + load(_LANE_NUMBERS, 0)) * nodes
                position = log_expansion(points, point, first_row + row) * nodes_per_log
                weight = interpolate_lanes(table, starts, nodes, position)
            detected += total(weight * curve_on_rows(points, point, DILUTION, first_row + row))
        out[point] = math.log(detected)
