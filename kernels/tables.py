"""The ``tables`` engine: each event's integral from a table in (ln D, |cos ι|).

A piece is the part of an event's sky that one set of searches covered. Each piece is summed in
one of the two ways here, or in ``hosts``, and writes one slot of ``integrals`` (slots, BATCH).
"""

import math
from typing import NamedTuple

import numpy as np

from .cosmology import LOG_STEP
from .edges import BINS, ROW_CELLS, ROW_DILUTION, ROW_LOG_EXPANSION, ROW_STRIDE, Edges
from .jit import Array, hot_kernel, inline
from .points import interpolate_lanes, transpose
from .simd import LANES, WIDE, load, load_wide, repeat, smaller, splat, store, total

BLOCK = WIDE
FACTOR_NODES = 256
_CELLS_IN_CACHE = 96


class Looks(NamedTuple):
    """The searches that covered each piece: those from ``first[piece]`` to the next piece's."""

    first: Array
    search: Array
    log_depth: Array
    """ln of the factor on the reach."""


class Blocks(NamedTuple):
    """Missed pieces that share their one search and its depth, or have none, in thirty-twos."""

    table: Array
    """For each block: (rows, ROW_CELLS or 1, BLOCK), accumulated along the bins."""
    start: Array
    first_row: Array
    rows: Array
    search: Array
    """-1 for none."""


@inline
def _add_rows(
    table: Array, origin: int, rows: range, edges: Edges, pair: int, search: int, sums: Array
) -> None:
    """For both points of a pair, since reading a cell costs twice as much as adding it."""
    one, other = load_wide(sums, 0), load_wide(sums, BLOCK)
    if search >= 0:
        first_cell, cells = edges.first_cell[pair, search], edges.cell[pair, search]
        weights = edges.drop[2 * pair, search], edges.drop[2 * pair + 1, search]
        for entry in range(np.uint64(first_cell[rows.start]), np.uint64(first_cell[rows.stop])):
            cell = load_wide(table, origin + cells[entry] * BLOCK)
            one += repeat(weights[0], entry) * cell
            other += repeat(weights[1], entry) * cell
    else:
        weights = edges.curves[ROW_DILUTION, 2 * pair], edges.curves[ROW_DILUTION, 2 * pair + 1]
        for row in rows:
            cell = load_wide(table, origin + row * BLOCK)
            one += repeat(weights[0], row) * cell
            other += repeat(weights[1], row) * cell
    store(sums, 0, one)
    store(sums, BLOCK, other)


@inline
def _rows_in_cache(edges: Edges, search: int, low: int, high: int) -> range:
    """From ``low``, as many as the cache can hold while all the points pass over them."""
    if search < 0:
        return range(low, high)
    first_cell, last = edges.first_cell[0, search], low + 1
    full = first_cell[np.uint64(low)] + _CELLS_IN_CACHE
    while last < high and first_cell[np.uint64(last)] < full:
        last += 1
    return range(low, last)


@hot_kernel
def sum_blocks(blocks: Blocks, edges: Edges, count: int, scratch: Array, integrals: Array) -> None:
    """Summation by parts leaves only the cells along the edge, the same ones for every event."""
    for block in range(len(blocks.start)):
        low = blocks.first_row[block] - edges.first_row
        high, search = low + blocks.rows[block], blocks.search[block]
        origin = blocks.start[block] - low * (ROW_CELLS if search >= 0 else 1) * BLOCK
        for at in range(0, (count + count % 2) * BLOCK, LANES):
            store(scratch, at, 0.0)
        # Each point adds its cells in the same order, however the rows are cut.
        while low < high:
            rows = _rows_in_cache(edges, search, low, high)
            low = rows.stop
            for pair in range((count + 1) // 2):
                sums = scratch[2 * pair * BLOCK :]
                _add_rows(blocks.table, origin, rows, edges, pair, search, sums)
        transpose(scratch, BLOCK, count, integrals[block * BLOCK :])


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
        weight = load(edges.curves[ROW_DILUTION, point], low + row)
        if grids.factor_row[piece] >= 0:
            offset = (
                load(edges.curves[ROW_LOG_EXPANSION, point], low + row) - grids.factor_origin[piece]
            )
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
                integral += repeat(weights, row) * (lower + upper)
            integrals[piece, point] = total(integral)
