"""The ``tables`` engine: each event's integral from a table in (ln D, |cos ι|).

A piece is the part of an event's sky that one set of searches covered. Each piece is summed in
one of three ways, and writes one slot of ``integrals`` (slots, BATCH).
"""

import math
from typing import NamedTuple

import numpy as np

from .cosmology import LOG_DENSITY, LOG_DISTANCE, LOG_STEP, LOG_STRETCH, at_redshift
from .edges import BINS, ROW_STRIDE, Edges, blurred_edge
from .jit import Array, hot_kernel, inline
from .points import EDGE_WIDTH, Points, cosmology_row, interpolate_lanes
from .simd import LANES, Vector, larger, load, smaller, splat, store, total

BLOCK = 4 * LANES
FACTOR_NODES = 256


class Looks(NamedTuple):
    """The searches that covered each piece: those from ``first[piece]`` to the next piece's."""

    first: Array
    search: Array
    log_depth: Array
    """ln of the factor on the reach."""


class Blocks(NamedTuple):
    """Missed pieces that share their one search and its depth, or have none, in sixty-fours."""

    table: Array
    """For each block: (rows, BINS or 1, BLOCK), accumulated along the bins."""
    start: Array
    first_row: Array
    rows: Array
    search: Array
    """-1 for none."""


@hot_kernel
def sum_blocks(blocks: Blocks, edges: Edges, count: int, scratch: Array, integrals: Array) -> None:
    """Summation by parts leaves only the cells along the edge, the same ones for every event."""
    table = blocks.table
    for block in range(len(blocks.start)):
        low = blocks.first_row[block] - edges.first_row
        high, search = low + blocks.rows[block], blocks.search[block]
        origin = blocks.start[block] - low * (BINS if search >= 0 else 1) * BLOCK
        for point in range(count):
            if search >= 0:
                first_cell = edges.first_cell[point, search]
                first, last = first_cell[low], first_cell[high]
                cells, weights = edges.cell[point, search], edges.drop[point, search]
            else:
                first, last = low, high
                cells, weights = edges.cell[0, 0], edges.dilution[point]
            a = b = c = d = splat(0.0)
            for entry in range(np.uint64(first), np.uint64(last)):
                at = origin + np.int64(cells[entry] if search >= 0 else np.int64(entry)) * BLOCK
                weight = splat(weights[entry])
                a += weight * load(table, at)
                b += weight * load(table, at + LANES)
                c += weight * load(table, at + 2 * LANES)
                d += weight * load(table, at + 3 * LANES)
            store(scratch, 0, a)
            store(scratch, LANES, b)
            store(scratch, 2 * LANES, c)
            store(scratch, 3 * LANES, d)
            for lane in range(BLOCK):
                integrals[block * BLOCK + lane, point] = scratch[lane]


class Grids(NamedTuple):
    """Pieces summed cell by cell: several searches, a depth, or a factor in redshift."""

    table: Array
    """For each piece: (rows, BINS)."""
    start: Array
    first_row: Array
    rows: Array
    missed: Array
    looks: Looks
    factor: Array
    """(pieces with one, FACTOR_NODES), on even steps in ln(1 + z)."""
    factor_row: Array
    """-1 for none."""
    factor_origin: Array
    factor_nodes_per_log: Array


@inline
def _weigh_rows(grids: Grids, piece: int, edges: Edges, point: int, weights: Array) -> None:
    low = grids.first_row[piece] - edges.first_row
    for row in range(0, grids.rows[piece], LANES):
        weight = load(edges.dilution[point], low + row)
        if grids.factor_row[piece] >= 0:
            offset = load(edges.log_expansion[point], low + row) - grids.factor_origin[piece]
            position = offset * grids.factor_nodes_per_log[piece]
            factor = grids.factor[grids.factor_row[piece]]
            weight *= interpolate_lanes(factor, splat(0.0), FACTOR_NODES, position)
        store(weights, row, weight)


@inline
def _miss_by_all(grids: Grids, piece: int, edges: Edges, point: int, miss: Array) -> None:
    """1 - max S over the piece's searches. A depth slides the edge along the rows."""
    looks = grids.looks
    for look in range(looks.first[piece], looks.first[piece + 1]):
        slide = -looks.log_depth[look] / LOG_STEP
        whole = math.floor(slide)
        fraction = splat(slide - whole)
        source = edges.miss[point, looks.search[look]]
        origin = (grids.first_row[piece] - edges.first_row + whole) * ROW_STRIDE
        for lane in range(0, BINS, LANES):
            below = load(source, origin + lane)
            for row in range(grids.rows[piece]):
                above = load(source, origin + (row + 1) * ROW_STRIDE + lane)
                value = below + fraction * (above - below)
                if look > looks.first[piece]:
                    value = smaller(value, load(miss, row * BINS + lane))
                store(miss, row * BINS + lane, value)
                below = above


@hot_kernel
def sum_grids(
    grids: Grids, edges: Edges, count: int, weights: Array, miss: Array, integrals: Array
) -> None:
    for piece in range(len(grids.start)):
        # C = base + sign × miss, so that one loop serves every outcome.
        base, sign = (0.0, 1.0) if grids.missed[piece] else (1.0, -1.0)
        if grids.looks.first[piece] == grids.looks.first[piece + 1]:
            base, sign = 1.0, 0.0
        for point in range(count):
            _weigh_rows(grids, piece, edges, point, weights)
            _miss_by_all(grids, piece, edges, point, miss)
            integral = splat(0.0)
            for row in range(np.uint64(grids.rows[piece])):
                at = np.int64(row) * BINS
                cells = grids.start[piece] + at
                lower = load(grids.table, cells) * (base + sign * load(miss, at))
                upper = load(grids.table, cells + LANES) * (base + sign * load(miss, at + LANES))
                integral += weights[row] * (lower + upper)
            integrals[piece, point] = total(integral)


class Hosts(NamedTuple):
    """Found pieces with a sharp redshift, which is already folded into their tables."""

    table: Array
    """For each piece: (rows, BINS) of quadratic B-spline coefficients, zero at both ends."""
    start: Array
    rows: Array
    origin: Array
    """ln D of the first row."""
    step: Array
    log_redshift: Array
    variance: Array
    """Of ln D, from the redshift alone."""
    joint_variance: Array
    """Of ln D at one inclination, from the redshift and the gravitational waves."""
    looks: Looks


@inline
def _found_in_bins(
    hosts: Hosts,
    piece: int,
    points: Points,
    edges: Edges,
    point: int,
    position: float,
    log_distance: float,
    lane: int,
) -> Vector:
    row = int(position)
    f = np.float32(position - row)
    at = hosts.start[piece] + row * BINS + lane
    below, middle = load(hosts.table, at), load(hosts.table, at + BINS)
    rise, bend = middle - below, load(hosts.table, at + 2 * BINS) - middle - (middle - below)
    value = larger(0.0, below + (f + 0.5) * rise + (0.5 * f * f) * bend)
    looks = hosts.looks
    if looks.first[piece] == looks.first[piece + 1]:
        return value
    # The gravitational waves pull the distance from the host's, up the slope of their likelihood.
    pull = (hosts.variance[piece] / hosts.step[piece]) * (rise + f * bend) / (value + 1e-30)
    seen = splat(0.0)
    for look in range(looks.first[piece], looks.first[piece + 1]):
        search = looks.search[look]
        margin = load(edges.log_reach[point, search], lane) + (looks.log_depth[look] - log_distance)
        variance = load(edges.reach_variance[point, search], lane) + hosts.joint_variance[piece]
        width = points.searches[point, search, EDGE_WIDTH]
        seen = larger(seen, blurred_edge(margin - pull, variance, width))
    return value * seen


@hot_kernel
def sum_hosts(hosts: Hosts, points: Points, edges: Edges, volume: Array, integrals: Array) -> None:
    """``volume`` is work space, one entry a point."""
    count = len(points.log_scale)
    for point in range(count):
        volume[point] = math.exp(-3 * points.log_scale[point])
    for piece in range(len(hosts.start)):
        log_z, inverse_step = hosts.log_redshift[piece], 1 / hosts.step[piece]
        log_x = density = log_stretch = 0.0
        for point in range(count):
            if cosmology_row(points, point) == point:
                curves = points.by_redshift[point]
                log_x = log_z + at_redshift(curves[LOG_DISTANCE], log_z)
                density = math.exp(2 * log_z + at_redshift(curves[LOG_DENSITY], log_z))
                log_stretch = at_redshift(curves[LOG_STRETCH], log_z)
            log_distance = log_x - points.log_scale[point]
            position = (log_distance - hosts.origin[piece]) * inverse_step - 0.5
            integral = 0.0
            if 0 <= position < hosts.rows[piece] - 2:
                seen_at = log_distance - log_stretch
                both = _found_in_bins(hosts, piece, points, edges, point, position, seen_at, 0)
                both += _found_in_bins(hosts, piece, points, edges, point, position, seen_at, LANES)
                integral = total(both) * density * volume[point]
            integrals[piece, point] = integral
