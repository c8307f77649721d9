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
from .points import BATCH, EDGE_WIDTH, Points, transpose
from .simd import (
    LANES,
    WIDE,
    Vector,
    absolute,
    first_lane,
    floor,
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

# Rows of Hosts.lanes. The last three are in the cosmology that the tables assume.
LOG_REDSHIFT, VARIANCE, FIDUCIAL_LOG_DISTANCE, FIDUCIAL_LOG_DENSITY, FIDUCIAL_LOG_STRETCH = range(5)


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


@inline
def _changes_of_cosmology(
    hosts: Hosts, block: int, points: Points, point: int, scratch: Array
) -> tuple[Vector, Vector, Vector]:
    """In each host's ln D, its population density as a ratio, and its ln Ξ."""
    if not hosts.free_cosmology:
        return splat(0.0), splat(1.0), splat(0.0)
    curves, lanes = points.by_redshift[point], hosts.lanes[block]
    for lane in range(LANES):
        log_z = lanes[LOG_REDSHIFT, lane]
        distance = at_redshift(curves[LOG_DISTANCE], log_z) - lanes[FIDUCIAL_LOG_DISTANCE, lane]
        density = at_redshift(curves[LOG_DENSITY], log_z) - lanes[FIDUCIAL_LOG_DENSITY, lane]
        stretch = at_redshift(curves[LOG_STRETCH], log_z) - lanes[FIDUCIAL_LOG_STRETCH, lane]
        scratch[0, lane], scratch[1, lane], scratch[2, lane] = distance, math.exp(density), stretch
    return load(scratch[0], 0), load(scratch[1], 0), load(scratch[2], 0)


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
def _fill_chances(
    hosts: Hosts,
    block: int,
    points: Points,
    edges: Edges,
    point: int,
    shift: Vector,
    stretch: Vector,
    visits: int,
    chances: Array,
) -> None:
    """A vector for each bin visited. Short loops let the processor overlap their rounds."""
    place, first_look = hosts.place[block], np.uint64(hosts.layout[block, 3])
    lone = hosts.layout[block + 1, 3] == hosts.layout[block, 3] + 1
    search = np.uint64(hosts.search[first_look] if lone else 0)
    at = 0
    if lone and points.searches[point, search, EDGE_WIDTH] == 0:
        reach, gain = edges.reach[point, search], load(hosts.log_depth[first_look], 0)
        variance = load(hosts.lanes[block], VARIANCE * LANES)
        while visits:
            column = lowest_bit(visits)
            visits &= visits - 1
            margin = repeat(reach, column) + gain - _seen_at(place, column, shift, stretch)
            store(chances, at, margin / sqrt(repeat(reach, BINS + column) + variance))
            at += LANES
        for pair in range(0, at, WIDE):
            store(chances, pair, trim_tails(normal_cdf(load_wide(chances, pair)), _NEVER, _ALWAYS))
    while visits:
        column = lowest_bit(visits)
        visits &= visits - 1
        seen_at = _seen_at(place, column, shift, stretch)
        store(chances, at, _chance(hosts, block, points, edges, point, column, seen_at))
        at += LANES


@inline
def _seen_at(place: Array, column: int, shift: Vector, stretch: Vector) -> Vector:
    return load(place, 2 * column * LANES) - stretch + load(place, (2 * column + 1) * LANES) * shift


@inline
def _sum_bins(table: Array, at: int, f: Vector, visits: int, chances: Array) -> Vector:
    """The table's three rows from ``at``, at a fraction ``f`` through the middle one."""
    below, above = 0.5 * (1.0 - f) * (1.0 - f), 0.5 * f * f
    middle = 1.0 - below - above
    integral = before = splat(0.0)
    visited = 0
    while visits:
        cell, chance = at + lowest_bit(visits) * LANES, load(chances, visited * LANES)
        visits &= visits - 1
        value = below * load(table, cell) + middle * load(table, cell + BINS * LANES)
        value += above * load(table, cell + 2 * BINS * LANES)
        integral += value * (chance - before)
        before, visited = chance, visited + 1
    return integral


@hot_kernel
def sum_hosts(
    hosts: Hosts, points: Points, edges: Edges, lanes: Array, scratch: Array, integrals: Array
) -> None:
    count, chances = len(points.log_scale), scratch[BATCH * LANES :]
    for point in range(count):
        shift = math.log(REFERENCE_SCALE) - points.log_scale[point]
        lanes[3, point], lanes[4, point] = shift, math.exp(3 * shift)
    for block in range(len(hosts.step)):
        start, first_row, rows = (
            hosts.layout[block, 0],
            hosts.layout[block, 1],
            hosts.layout[block, 2],
        )
        inverse_step = np.float32(1 / hosts.step[block])
        for point in range(count):
            shift, density, stretch = _changes_of_cosmology(hosts, block, points, point, lanes)
            shift += lanes[3, point]
            position = shift * inverse_step
            own_row = floor(position)
            f = position - own_row
            integral = splat(0.0)
            # Only a free cosmology can put the hosts in different rows.
            ranges = (lanes[3, point], lanes[3, point], np.float32(0), np.float32(0))
            low = high = int(first_lane(own_row))
            if hosts.free_cosmology:
                ranges = (least(shift), most(shift), least(stretch), most(stretch))
                low, high = int(least(own_row)), int(most(own_row))
            visits = _bins_to_visit(hosts, block, points, edges, point, ranges)
            _fill_chances(hosts, block, points, edges, point, shift, stretch, visits, chances)
            for row in range(max(low, first_row + 1), min(high, first_row + rows - 2) + 1):
                at = start + (row - first_row - 1) * BINS * LANES
                here = _sum_bins(hosts.table, at, f, visits, chances)
                integral = where(absolute(own_row - row) < 0.5, here, integral)
            store(scratch, point * LANES, integral * density * lanes[4, point])
        transpose(scratch, LANES, count, integrals[block * LANES :])
