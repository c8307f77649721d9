"""The sum over events of ln(integral), and the selection integral."""

import math

import numpy as np

from .cosmology import DILUTION, LOG_STEP, REDSHIFT
from .elementary import LN_2, exp2, log2, log2_parts
from .jit import Array, hot_kernel, inline
from .points import BATCH, Points, curve_on_rows, interpolate_lanes, place_curve
from .simd import (
    LANE_NUMBERS,
    LANES,
    Vector,
    lane_bits,
    load,
    load_wide,
    store,
    total,
    where,
    widen,
)

# Adding _ROUNDER rounds the fraction of a log2 to _BITS bits, and float32 adds _RUN such exactly.
_BITS, _RUN = 19, 64
_ROUNDER = 1.5 * 2.0 ** (23 - _BITS)

UNIT = LN_2 / 2**_BITS
"""Logarithms are summed as whole multiples of this, so no split of the events changes the sum."""

# Rows of the totals.
FINITE_SUM, ZEROS, INVALID = range(3)

_SMALLEST, _LARGEST = 1e-36, 1e38
_ONE, _EVERY_LANE = np.uint64(1), 2**BATCH - 1


@inline
def _event_integral(integrals: Array, first_slot: Array, slots: Array, event: int) -> Vector:
    start, stop = np.uint64(first_slot[event]), np.uint64(first_slot[event + _ONE])
    integral = widen(0.0)
    while start < stop:
        integral += load_wide(integrals, slots[start] * BATCH)
        start += _ONE
    return integral


@hot_kernel
def sum_logarithms(
    integrals: Array, first_slot: Array, slots: Array, count: int, scratch: Array, totals: Array
) -> None:
    """Add up each event's slots, and then their logarithms. ``scratch`` is (4, BATCH).

    ``totals`` (3, points) gains the finite logarithms in ``UNIT``, the number of events whose
    integral is zero, and the number whose integral is NaN or infinite.
    """
    events = len(first_slot) - 1
    for first in range(0, events, _RUN):
        wholes = fractions = widen(0.0)
        store(scratch[2], 0, wholes)
        store(scratch[3], 0, wholes)
        for event in range(np.uint64(first), np.uint64(min(events, first + _RUN))):
            integral = _event_integral(integrals, first_slot, slots, event)
            if lane_bits((integral >= _SMALLEST) & (integral < _LARGEST)) != _EVERY_LANE:
                is_zero, is_valid = integral < _SMALLEST, integral < _LARGEST
                store(scratch[2], 0, load_wide(scratch[2], 0) + where(is_zero, 1.0, 0.0))
                store(scratch[3], 0, load_wide(scratch[3], 0) + where(is_valid, 0.0, 1.0))
                integral = where(is_valid, where(is_zero, 1.0, integral), 1.0)
            whole, fraction = log2_parts(integral)
            wholes += whole
            fractions += (fraction + _ROUNDER) - _ROUNDER
        store(scratch[0], 0, wholes)
        store(scratch[1], 0, fractions * 2.0**_BITS)
        for point in range(count):
            units = (np.int64(scratch[0, point]) << _BITS) + np.int64(scratch[1, point])
            totals[FINITE_SUM, point] += units
            totals[ZEROS, point] += np.int64(scratch[2, point])
            totals[INVALID, point] += np.int64(scratch[3, point])


@hot_kernel
def event_logarithms(integrals: Array, first_slot: Array, slots: Array, logs: Array) -> None:
    """Fill ``logs`` (events, BATCH) with the logarithm of the sum of each event's slots."""
    for event in range(np.uint64(len(logs))):
        integral = _event_integral(integrals, first_slot, slots, event)
        value = where(integral < _SMALLEST, -math.inf, LN_2 * log2(integral))
        store(logs[event], 0, where(integral < _LARGEST, value, math.nan))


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
    redshift = exp2(log_x * (1 / LN_2)) * curve_on_rows(place_curve(points, point, REDSHIFT), row)
    return LN_2 * log2(1.0 + redshift)


@hot_kernel
def log_selection(
    points: Points, first_row: int, table: Array, nodes_per_log: float, out: Array
) -> None:
    """ln Σ g(H0 D) table[D, z(D)]. The table has one column where masses play no part."""
    rows, nodes = table.shape
    for point in range(len(out)):
        detected, dilution = 0.0, place_curve(points, point, DILUTION)
        for row in range(0, rows, LANES):
            if nodes == 1:
                weight = load(table, row)
            else:
                starts = (row + load(LANE_NUMBERS, 0)) * nodes
                position = log_expansion(points, point, first_row + row) * nodes_per_log
                weight = interpolate_lanes(table, starts, nodes, position)
            detected += total(weight * curve_on_rows(dilution, first_row + row))
        out[point] = math.log(detected)
