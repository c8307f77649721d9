"""The sum over events of ln(integral), and the selection integral."""

import math

import numpy as np

from .cosmology import DILUTION, LOG_STEP, REDSHIFT
from .elementary import LN_2, exp2, log2
from .jit import Array, hot_kernel, inline
from .points import BATCH, Points, curve_on_rows, interpolate_lanes
from .simd import LANE_NUMBERS, LANES, Vector, floor, load, load_wide, store, total, where, widen

# A logarithm is split in two whole numbers, so small that float32 adds a run of them exactly.
_COARSE, _FINE, _RUN = 2**8, 2**14, 512

UNIT = 1 / (_COARSE * _FINE)
"""Logarithms are summed as whole multiples of this, so no split of the events changes the sum."""

# Rows of the totals.
FINITE_SUM, ZEROS, INVALID = range(3)

_SMALLEST = 1e-36
_ONE = np.uint64(1)


@hot_kernel
def sum_logarithms(
    integrals: Array,
    first_slot: Array,
    slots: Array,
    count: int,
    scratch: Array,
    logs: Array,
    totals: Array,
) -> None:
    """Add up each event's slots, and store the logarithm in ``logs`` (events, BATCH).

    ``totals`` (3, points) gains the finite logarithms in ``UNIT``, the number of events whose
    integral is zero, and the number whose integral is NaN or infinite.
    """
    events = len(first_slot) - 1
    for first in range(0, events, _RUN):
        coarse = fine = zeros = invalid = widen(0.0)
        for event in range(np.uint64(first), np.uint64(min(events, first + _RUN))):
            start, stop = np.uint64(first_slot[event]), np.uint64(first_slot[event + _ONE])
            integral = widen(0.0)
            while start < stop:
                integral += load_wide(integrals, slots[start] * BATCH)
                start += _ONE
            is_zero, is_valid = integral < _SMALLEST, integral < 1e38
            value = LN_2 * log2(where(is_valid, where(is_zero, 1.0, integral), 1.0))
            shown = where(is_valid, where(is_zero, -math.inf, value), math.nan)
            store(logs, np.int64(event) * BATCH, shown)
            whole = floor(value * _COARSE)
            coarse += whole
            fine += floor((value * _COARSE - whole) * _FINE + 0.5)
            zeros += where(is_zero, 1.0, 0.0)
            invalid += where(is_valid, 0.0, 1.0)
        for row, part in enumerate((coarse, fine, zeros, invalid)):
            store(scratch, row * BATCH, part)
        for point in range(count):
            units = np.int64(scratch[0, point]) * _FINE + np.int64(scratch[1, point])
            totals[FINITE_SUM, point] += units
            totals[ZEROS, point] += np.int64(scratch[2, point])
            totals[INVALID, point] += np.int64(scratch[3, point])


@hot_kernel
def combine(totals: Array, log_detected: Array, events: int, out: Array) -> int:
    """Fill ``out`` with ln L, without and with the events whose integral is zero.

    Returns a point at which it is not a number, or else -1.
    """
    for point in range(len(log_detected)):
        out[0, point] = totals[FINITE_SUM, point] * UNIT - events * log_detected[point]
        out[1, point] = -math.inf if totals[ZEROS, point] else out[0, point]
        if totals[INVALID, point] or not math.isfinite(out[0, point]):
            return point
    return -1


@inline
def log_expansion(points: Points, point: int, row: int) -> Vector:
    """ln(1 + z) at sixteen rows of the distance grid."""
    log_x = (row + load(LANE_NUMBERS, 0)) * LOG_STEP + points.log_scale[point]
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
                starts = (row + load(LANE_NUMBERS, 0)) * nodes
                position = log_expansion(points, point, first_row + row) * nodes_per_log
                weight = interpolate_lanes(table, starts, nodes, position)
            detected += total(weight * curve_on_rows(points, point, DILUTION, first_row + row))
        out[point] = math.log(detected)
