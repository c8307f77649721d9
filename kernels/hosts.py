"""The ``tables`` engine's found events, whose sharp redshifts are folded into their tables.

Sixteen hosts of like redshift share the lanes. Their rows are in ln D less the host's ln D at an
H0 of 70, so one point puts them all in the same row. Row n is centred on n + ½ steps. Bins are
accumulated from face-on, so that summation by parts leaves only the few in which the chance of
finding a counterpart changes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .cosmology import LOG_DENSITY, LOG_DISTANCE, LOG_STRETCH, SPEED_OF_LIGHT, at_redshift
from .edges import BINS, SIGMOID_EXTENT, Edges, blurred_edge, trim_tails
from .elementary import normal_cdf
from .jit import Array, hot_kernel, inline
from .points import EDGE_WIDTH, Points, transpose
from .simd import (
    LANES,
    WIDE,
    Vector,
    absolute,
    bit_count,
    first_lane,
    floor,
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
    splat,
    sqrt,
    store,
    where,
)

REFERENCE_SCALE = 70 / SPEED_OF_LIGHT

# The chance of finding is exactly 0 and exactly 1 this many standard deviations from the edge.
_NEVER_SIGMAS, _NEVER = 5.1, 3e-7
_ALWAYS_SIGMAS, _ALWAYS = 3.6, 2.4e-4
_ALL_BINS = 2**BINS - 1
_ZERO = np.float32(0)

# Rows of Hosts.lanes. The last three are in the cosmology that the tables assume.
LOG_REDSHIFT, VARIANCE, FIDUCIAL_LOG_DISTANCE, FIDUCIAL_LOG_DENSITY, FIDUCIAL_LOG_STRETCH = range(5)

# Rows of Work.states: the change in ln D from the tables', the factor on the integral, and ln Ξ.
STATES = 3
_SHIFT, _FACTOR, _STRETCH = range(STATES)


class Hosts(NamedTuple):
    """By block of sixteen."""

    table: Array
    """(rows, BINS, LANES) of quadratic B-spline coefficients, zero at both ends."""
    layout: Array
    """The table's start, first row and rows, and the first look; a last entry ends the looks."""
    step: Array
    lanes: Array
    """(5, LANES). The variance is that of ln D at one inclination, given all the data."""
    place: Array
    """(BINS, 2, LANES): the mean of the electromagnetic ln D, and its slope along the rows."""
    bounds: Array
    """(5, BINS): the least and the greatest mean, the same of the slope, the greatest variance."""
    search: Array
    """By look, like the next."""
    log_depth: Array
    """(2, LANES): each host's, then the least and the greatest."""
    free_cosmology: bool


class Work(NamedTuple):
    """For one block. Each stage runs over all the points, so that none waits for the one before."""

    scales: Array
    """(2, BATCH): the shift and the factor that H0 alone gives."""
    states: Array
    """(BATCH, STATES, LANES)."""
    visits: Array
    """int64 (BATCH): a bit for each bin."""
    chances: Array
    """(BATCH × BINS, LANES): each point's, at the bins that it visits, laid end to end."""
    sums: Array
    """(BATCH, LANES)."""


@inline
def _fill_state(hosts: Hosts, block: int, points: Points, point: int, work: Work) -> None:
    shift, factor = work.scales[_SHIFT, point], work.scales[_FACTOR, point]
    curves, lanes, state = points.by_redshift[point], hosts.lanes[block], work.states[point]
    for lane in range(LANES):
        log_z = lanes[LOG_REDSHIFT, lane]
        distance = at_redshift(curves[LOG_DISTANCE], log_z) - lanes[FIDUCIAL_LOG_DISTANCE, lane]
        density = at_redshift(curves[LOG_DENSITY], log_z) - lanes[FIDUCIAL_LOG_DENSITY, lane]
        stretch = at_redshift(curves[LOG_STRETCH], log_z) - lanes[FIDUCIAL_LOG_STRETCH, lane]
        state[_SHIFT, lane], state[_FACTOR, lane] = shift + distance, factor * math.exp(density)
        state[_STRETCH, lane] = stretch


@inline
def _bins_to_visit(
    hosts: Hosts, block: int, points: Points, edges: Edges, point: int, ranges: tuple[Any, ...]
) -> int:
    """A bit for each bin in which any host's chance may differ from that in the bin before."""
    first_look, last_look = hosts.layout[block, 3], hosts.layout[block + 1, 3]
    if first_look == last_look:
        return 1
    bounds, widest = hosts.bounds[block], repeat(hosts.bounds[block], 4 * BINS)
    low_shift, high_shift, low_stretch, high_stretch = ranges
    gentle, steep = load_wide(bounds, 2 * BINS), load_wide(bounds, 3 * BINS)
    nearest = load_wide(bounds, 0) + smaller(gentle * low_shift, steep * low_shift) - high_stretch
    farthest = (
        load_wide(bounds, BINS) + larger(gentle * high_shift, steep * high_shift) - low_stretch
    )
    always, never = 0, _ALL_BINS
    for look in range(np.uint64(first_look), np.uint64(last_look)):
        search, depths = np.uint64(hosts.search[look]), hosts.log_depth[look]
        reach = edges.reach[point, search]
        extent = splat(SIGMOID_EXTENT) * points.searches[point, search, EDGE_WIDTH]
        centre, sigma = load_wide(reach, 0), sqrt(load_wide(reach, BINS) + widest)
        always |= lane_bits(centre + depths[1, 0] - farthest > _ALWAYS_SIGMAS * sigma + extent)
        never &= lane_bits(nearest - centre - depths[1, 1] > _NEVER_SIGMAS * sigma + 1.3 * extent)
    unsure = _ALL_BINS & ~(always | never)
    return _ALL_BINS & (unsure | unsure << 1 | always ^ always << 1)


@inline
def _chance(
    hosts: Hosts, block: int, points: Points, edges: Edges, point: int, column: int, seen_at: Vector
) -> Vector:
    first_look, last_look = hosts.layout[block, 3], hosts.layout[block + 1, 3]
    best = splat(1.0 if first_look == last_look else 0.0)
    for look in range(first_look, last_look):
        search = np.uint64(hosts.search[np.uint64(look)])
        reach = edges.reach[point, search]
        margin = repeat(reach, column) + load(hosts.log_depth[look], 0) - seen_at
        variance = repeat(reach, BINS + column) + load(hosts.lanes[block], VARIANCE * LANES)
        chance = blurred_edge(margin, variance, points.searches[point, search, EDGE_WIDTH])
        best = larger(best, trim_tails(chance, _NEVER, _ALWAYS))
    return best


@inline
def _seen_at(place: Array, column: int, state: Array) -> Vector:
    mean = load(place, 2 * column * LANES) - load(state, _STRETCH * LANES)
    return mean + load(place, (2 * column + 1) * LANES) * load(state, _SHIFT * LANES)


@inline
def _plan_visits(hosts: Hosts, block: int, points: Points, edges: Edges, work: Work) -> None:
    for point in range(np.uint64(len(points.log_scale))):
        ranges = (work.scales[_SHIFT, point], work.scales[_SHIFT, point], _ZERO, _ZERO)
        if hosts.free_cosmology:
            _fill_state(hosts, block, points, point, work)
            shift = load(work.states[point, _SHIFT], 0)
            stretch = load(work.states[point, _STRETCH], 0)
            ranges = (least(shift), most(shift), least(stretch), most(stretch))
        work.visits[point] = _bins_to_visit(hosts, block, points, edges, point, ranges)


@inline
def _has_one_step(hosts: Hosts, block: int, points: Points) -> bool:
    first_look = hosts.layout[block, 3]
    if hosts.layout[block + 1, 3] != first_look + 1:
        return False
    soft = False
    for width in points.searches[:, hosts.search[first_look], EDGE_WIDTH]:
        soft |= width != 0
    return not soft


@inline
def _fill_chances(hosts: Hosts, block: int, points: Points, edges: Edges, work: Work) -> None:
    place, at = hosts.place[block], 0
    for point in range(np.uint64(len(points.log_scale))):
        visits = work.visits[point]
        while visits:
            column = lowest_bit(visits)
            visits &= visits - 1
            seen_at = _seen_at(place, column, work.states[point])
            store(work.chances, at, _chance(hosts, block, points, edges, point, column, seen_at))
            at += LANES


@inline
def _fill_step_chances(hosts: Hosts, block: int, points: Points, edges: Edges, work: Work) -> None:
    """The same, for one search with a step. Short loops let the processor overlap their rounds."""
    place, look, at = hosts.place[block], np.uint64(hosts.layout[block, 3]), 0
    gain, variance = load(hosts.log_depth[look], 0), load(hosts.lanes[block], VARIANCE * LANES)
    for point in range(np.uint64(len(points.log_scale))):
        reach, visits = edges.reach[point, np.uint64(hosts.search[look])], work.visits[point]
        while visits:
            column = lowest_bit(visits)
            visits &= visits - 1
            margin = repeat(reach, column) + gain - _seen_at(place, column, work.states[point])
            store(work.chances, at, margin * inverse_sqrt(repeat(reach, BINS + column) + variance))
            at += LANES
    for pair in range(0, at, WIDE):
        chance = normal_cdf(load_wide(work.chances, pair))
        store(work.chances, pair, trim_tails(chance, _NEVER, _ALWAYS))


@inline
def _sum_bins(table: Array, at: int, f: Vector, visits: int, chances: Array, first: int) -> Vector:
    """The table's three rows from ``at``, at a fraction ``f`` through the middle one."""
    below, above = 0.5 * (1.0 - f) * (1.0 - f), 0.5 * f * f
    middle = 1.0 - below - above
    integral = before = splat(0.0)
    while visits:
        cell, chance = at + lowest_bit(visits) * LANES, load(chances, first)
        visits &= visits - 1
        value = below * load(table, cell) + middle * load(table, cell + BINS * LANES)
        value += above * load(table, cell + 2 * BINS * LANES)
        integral += value * (chance - before)
        before, first = chance, first + LANES
    return integral


@inline
def _sum_block(hosts: Hosts, block: int, count: int, work: Work) -> None:
    start, first_row, rows = hosts.layout[block, 0], hosts.layout[block, 1], hosts.layout[block, 2]
    inverse_step, first = np.float32(1 / hosts.step[block]), 0
    for point in range(np.uint64(count)):
        position, visits = load(work.states[point, _SHIFT], 0) * inverse_step, work.visits[point]
        own_row, integral = floor(position), splat(0.0)
        # Only a free cosmology can put the hosts in different rows.
        low = high = int(first_lane(own_row))
        if hosts.free_cosmology:
            low, high = int(least(own_row)), int(most(own_row))
        for row in range(max(low, first_row + 1), min(high, first_row + rows - 2) + 1):
            at = start + (row - first_row - 1) * BINS * LANES
            here = _sum_bins(hosts.table, at, position - own_row, visits, work.chances, first)
            integral = where(absolute(own_row - row) < 0.5, here, integral)
        store(work.sums[point], 0, integral * load(work.states[point, _FACTOR], 0))
        first += bit_count(visits) * LANES


@hot_kernel
def sum_hosts(hosts: Hosts, points: Points, edges: Edges, work: Work, integrals: Array) -> None:
    count = len(points.log_scale)
    for point in range(count):
        shift = math.log(REFERENCE_SCALE) - points.log_scale[point]
        work.scales[_SHIFT, point], work.scales[_FACTOR, point] = shift, math.exp(3 * shift)
        for row in (_SHIFT, _FACTOR):
            store(work.states[point, row], 0, splat(work.scales[row, point]))
    for block in range(len(hosts.step)):
        _plan_visits(hosts, block, points, edges, work)
        if _has_one_step(hosts, block, points):
            _fill_step_chances(hosts, block, points, edges, work)
        else:
            _fill_chances(hosts, block, points, edges, work)
        _sum_block(hosts, block, count, work)
        transpose(work.sums, LANES, count, integrals[block * LANES :])
