"""The ``tables`` engine, whose cost does not depend on the number of samples."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from fastsiren.catalogue.event import Event
from fastsiren.kernels import tables as kernels
from fastsiren.kernels.cosmology import LOG_DENSITY, LOG_DISTANCE, LOG_STEP, LOG_STRETCH
from fastsiren.kernels.edges import BINS, ROW_CELLS, ROW_STRIDE, Edges, prepare_edges
from fastsiren.kernels.hosts import STATES, Hosts, Work, sum_hosts
from fastsiren.kernels.points import BATCH, Points
from fastsiren.kernels.simd import LANES
from fastsiren.kernels.tables import BLOCK, FACTOR_NODES
from fastsiren.likelihood.engine import Engine, aligned, aligned_zeros, offsets, pack
from fastsiren.likelihood.folding import NODES, GridPiece, HostPiece, Piece, fold_event
from fastsiren.likelihood.smoothing import Curves
from fastsiren.model.joint import Model

SomePiece = TypeVar("SomePiece", GridPiece, HostPiece)

_CURVES = (LOG_DISTANCE, LOG_DENSITY, LOG_STRETCH)


class TablesEngine(Engine):
    nodes = NODES

    @staticmethod
    def prepare(event: Event, curves: Curves, model: Model) -> list[Piece]:
        return fold_event(event, curves, model)

    @staticmethod
    def cost(prepared: list[Piece], model: Model) -> float:
        return sum(
            1e-8 if isinstance(piece, HostPiece) or piece.is_simple else 1e-7 for piece in prepared
        )

    def __init__(self, prepared: Sequence[list[Piece]], model: Model) -> None:
        pieces = [piece for event in prepared for piece in event]
        hosts = _in_blocks(
            [piece for piece in pieces if isinstance(piece, HostPiece)],
            LANES,
            kind=lambda piece: (piece.step, [search for search, _ in piece.coverers]),
            order=lambda piece: piece.log_redshift - max([d for _, d in piece.coverers], default=0),
        )
        on_grid = [piece for piece in pieces if isinstance(piece, GridPiece)]
        grids = [piece for piece in on_grid if not piece.is_simple]
        simple = [piece for piece in on_grid if piece.is_simple]
        blocks = _in_blocks(simple, BLOCK, kind=_search_of, order=lambda piece: piece.first_row)

        first_host = len(blocks) * BLOCK
        first_grid = first_host + len(hosts) * LANES
        slots = {id(piece): first_grid + number for number, piece in enumerate(grids)}
        slots |= _number_lanes(blocks, 0, BLOCK) | _number_lanes(hosts, first_host, LANES)
        by_event = [[slots[id(piece)] for piece in event] for event in prepared]
        self._allot_slots(by_event, first_grid + len(grids))
        self._host_integrals = self._integrals[first_host:first_grid]
        self._grid_integrals = self._integrals[first_grid:]

        self._edges = _edges(on_grid, model, every_row=bool(grids))
        rows = self._edges.curves.shape[2]
        self.farthest = math.exp((self._edges.first_row + rows) * LOG_STEP)
        self._blocks = _blocks(blocks) if blocks else None
        self._grids = _grids(grids) if grids else None
        self._hosts = _hosts(hosts, model) if hosts else None
        self._row_weights = aligned_zeros(rows + LANES)
        self._scratch = aligned_zeros(max(rows * BINS, BATCH * BLOCK))
        self._host_work = Work(
            scales=aligned_zeros(2, BATCH),
            states=aligned_zeros(BATCH, STATES, LANES),
            visits=np.zeros(BATCH, np.int64),
            chances=aligned_zeros(BATCH * BINS, LANES),
            sums=aligned_zeros(BATCH, LANES),
        )

    def _integrate(self, points: Points) -> None:
        count, edges = len(points.log_scale), self._edges
        weights, scratch = self._row_weights, self._scratch
        prepare_edges(points, edges)
        if self._blocks is not None:
            kernels.sum_blocks(self._blocks, edges, count, scratch, self._integrals)
        if self._grids is not None:
            kernels.sum_grids(self._grids, edges, count, weights, scratch, self._grid_integrals)
        if self._hosts is not None:
            sum_hosts(self._hosts, points, edges, self._host_work, self._host_integrals)


def _edges(pieces: Sequence[GridPiece], model: Model, every_row: bool) -> Edges:
    """Work space over every row that a piece touches, also when a depth slides it."""
    ends = [
        piece.first_row + math.floor(-depth / LOG_STEP) + length
        for piece in pieces
        for _, depth in ((0, 0.0), *piece.coverers)
        for length in (0, len(piece.table) + 1)
    ] or [0]
    # Whole vectors, so that a row has the same lane whichever events are here.
    first_row = min(ends) // LANES * LANES
    rows = (max(ends) // LANES + 2) * LANES - first_row
    each = (BATCH, max(1, len(model.searches)))
    each_pair = (BATCH // 2, each[1])
    return Edges(
        first_row,
        every_row,
        model.stretched,
        reach=aligned_zeros(*each, 2, BINS),
        curves=aligned_zeros(3, BATCH, rows),
        miss=aligned_zeros(*each, rows, ROW_STRIDE),
        cell=np.zeros((*each_pair, rows * BINS + 3 * LANES), np.int32),
        drop=aligned_zeros(*each, rows * BINS + 3 * LANES),
        first_cell=np.zeros((*each_pair, rows + 2 * LANES), np.int32),
    )


def _search_of(piece: GridPiece) -> int:
    return piece.coverers[0][0] if piece.coverers else -1


def _in_blocks(
    pieces: Sequence[SomePiece],
    size: int,
    kind: Callable[[SomePiece], Any],
    order: Callable[[SomePiece], float],
) -> list[list[SomePiece]]:
    """Pieces of one kind that are neighbours in distance, so that a block touches few cells."""
    ordered = sorted(pieces, key=lambda piece: (kind(piece), order(piece)))
    groups = [list(group) for _, group in itertools.groupby(ordered, kind)]
    return [group[at : at + size] for group in groups for at in range(0, len(group), size)]


def _number_lanes(blocks: Sequence[Sequence[Piece]], first: int, size: int) -> dict[int, int]:
    """Each piece's slot, by its ``id``."""
    return {
        id(piece): first + number * size + lane
        for number, block in enumerate(blocks)
        for lane, piece in enumerate(block)
    }


def _blocks(blocks: Sequence[Sequence[GridPiece]]) -> kernels.Blocks:
    first_row = np.array([block[0].first_row for block in blocks], np.int64)
    rows = (
        np.array([max(p.first_row + len(p.table) for p in block) for block in blocks]) - first_row
    )
    search = np.array([_search_of(block[0]) for block in blocks], np.int64)
    start = offsets((rows * np.where(search >= 0, ROW_CELLS, 1) * BLOCK).tolist())
    table = aligned_zeros(int(start[-1]))
    for number, block in enumerate(blocks):
        cells = table[start[number] : start[number + 1]].reshape(rows[number], -1, BLOCK)
        for lane, piece in enumerate(block):
            row = piece.first_row - first_row[number]
            accumulated = np.cumsum(piece.table, axis=1)
            kept = accumulated if search[number] >= 0 else accumulated[:, -1:]
            cells[row : row + len(kept), :BINS, lane] = kept
    return kernels.Blocks(table, start[:-1].copy(), first_row, rows, search)


def _looks(pieces: Sequence[GridPiece]) -> kernels.Looks:
    looks = [look for piece in pieces for look in piece.coverers]
    return kernels.Looks(
        offsets([len(piece.coverers) for piece in pieces]),
        np.array([search for search, _ in looks], np.int64),
        np.array([depth for _, depth in looks], float),
    )


def _grids(pieces: Sequence[GridPiece]) -> kernels.Grids:
    factors = [piece.factor for piece in pieces]
    has_factor = np.array([factor is not None for factor in factors])
    values = [factor.values for factor in factors if factor is not None]
    return kernels.Grids(
        *pack([piece.table for piece in pieces]),
        first_row=np.array([piece.first_row for piece in pieces], np.int64),
        rows=np.array([len(piece.table) for piece in pieces], np.int64),
        missed=np.array([piece.missed for piece in pieces]),
        looks=_looks(pieces),
        factor=np.array(values, np.float32).reshape(-1, FACTOR_NODES),
        factor_row=np.where(has_factor, np.cumsum(has_factor) - 1, -1),
        factor_origin=np.array([f.origin if f else 0.0 for f in factors]),
        factor_nodes_per_log=np.array([f.nodes_per_log if f else 0.0 for f in factors]),
    )


def _hosts(blocks: Sequence[Sequence[HostPiece]], model: Model) -> Hosts:
    first_row = np.array([min(piece.first_row for piece in block) - 2 for block in blocks])
    rows = np.array([max(p.first_row + len(p.table) for p in block) + 2 for block in blocks])
    rows -= first_row
    start = offsets((rows * BINS * LANES).tolist())
    table = aligned_zeros(int(start[-1]))
    for number, block in enumerate(blocks):
        cells = table[start[number] : start[number + 1]].reshape(-1, BINS, LANES)
        for lane, piece in enumerate(block):
            row = piece.first_row - first_row[number]
            cells[row : row + len(piece.table), ::-1, lane] = np.cumsum(
                piece.table[:, ::-1], axis=1
            )

    # Spare lanes copy the first host's place, so that they widen no bound.
    full = [[*block, *[block[0]] * (LANES - len(block))] for block in blocks]
    log_redshift = np.array([[piece.log_redshift for piece in block] for block in full], np.float32)
    variance = [[piece.variance for piece in block] for block in full]
    fiducial = [
        model.fiducial.curve(which, np.exp(log_redshift.astype(float))) for which in _CURVES
    ]
    place = np.array([[piece.place for piece in block] for block in full]).transpose(0, 2, 3, 1)
    bounds = np.stack([place.min(axis=3), place.max(axis=3)], axis=3).reshape(-1, BINS, 4)
    depths = [
        [piece.coverers[look][1] for piece in block]
        for block in full
        for look in range(len(block[0].coverers))
    ]
    depth = np.reshape(depths, (-1, LANES))
    extremes = np.tile(np.column_stack([depth.min(axis=1), depth.max(axis=1)]), LANES // 2)
    widest = np.max(variance, axis=1)[:, None, None] * np.ones(BINS)
    first_look = offsets([len(block[0].coverers) for block in blocks])
    return Hosts(
        table,
        layout=np.column_stack([start, np.append(first_row, 0), np.append(rows, 0), first_look]),
        step=np.array([block[0].step for block in blocks]),
        lanes=aligned(np.stack([log_redshift, variance, *fiducial], axis=1)),
        place=aligned(place),
        bounds=aligned(np.concatenate([bounds.transpose(0, 2, 1), widest], axis=1)),
        search=np.array([search for block in blocks for search, _ in block[0].coverers], np.int64),
        log_depth=aligned(np.stack([depth, extremes], axis=1)),
        free_cosmology=model.free_cosmology,
    )
