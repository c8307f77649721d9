"""The ``tables`` engine, whose cost does not depend on the number of samples."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastsiren.catalogue.event import Event
from fastsiren.kernels import tables as kernels
from fastsiren.kernels.cosmology import LOG_STEP
from fastsiren.kernels.edges import BINS, ROW_STRIDE, Edges, prepare_edges
from fastsiren.kernels.points import BATCH, Points
from fastsiren.kernels.simd import LANES
from fastsiren.kernels.tables import BLOCK, FACTOR_NODES
from fastsiren.likelihood.engine import Engine, aligned_zeros, offsets, pack
from fastsiren.likelihood.folding import NODES, GridPiece, HostPiece, Piece, fold_event
from fastsiren.likelihood.smoothing import Curves
from fastsiren.model.joint import Model


class TablesEngine(Engine):
    nodes = NODES

    @staticmethod
    def prepare(event: Event, curves: Curves, model: Model) -> list[Piece]:
        return fold_event(event, curves, model)

    @staticmethod
    def cost(prepared: list[Piece], model: Model) -> float:
        return sum(
            4e-8 if isinstance(piece, HostPiece) else 2e-8 if piece.is_simple else 2e-7
            for piece in prepared
        )

    def __init__(self, prepared: Sequence[list[Piece]], model: Model) -> None:
        pieces = [piece for event in prepared for piece in event]
        hosts = [piece for piece in pieces if isinstance(piece, HostPiece)]
        on_grid = [piece for piece in pieces if isinstance(piece, GridPiece)]
        grids = [piece for piece in on_grid if not piece.is_simple]
        blocks = _group_in_blocks([piece for piece in on_grid if piece.is_simple])

        first_grid = len(blocks) * BLOCK
        first_host = first_grid + len(grids)
        slots = {id(piece): first_host + number for number, piece in enumerate(hosts)}
        slots |= {id(piece): first_grid + number for number, piece in enumerate(grids)}
        for number, block in enumerate(blocks):
            slots |= {id(piece): number * BLOCK + lane for lane, piece in enumerate(block)}
        by_event = [[slots[id(piece)] for piece in event] for event in prepared]
        self._allot_slots(by_event, first_host + len(hosts))
        self._grid_integrals = self._integrals[first_grid:first_host]
        self._host_integrals = self._integrals[first_host:]

        self._edges = _edges(on_grid, len(model.searches))
        rows = self._edges.dilution.shape[1]
        self.farthest = math.exp((self._edges.first_row + rows) * LOG_STEP)
        self._blocks = _blocks(blocks) if blocks else None
        self._grids = _grids(grids) if grids else None
        self._hosts = _hosts(hosts) if hosts else None
        self._row_scratch = aligned_zeros(rows + BLOCK)
        self._cell_scratch = aligned_zeros(rows * BINS)
        self._point_scratch = np.zeros(BATCH)

    def _integrate(self, points: Points) -> None:
        count, edges, rows = len(points.log_scale), self._edges, self._row_scratch
        prepare_edges(points, edges)
        if self._blocks is not None:
            kernels.sum_blocks(self._blocks, edges, count, rows, self._integrals)
        if self._grids is not None:
            cells = self._cell_scratch
            kernels.sum_grids(self._grids, edges, count, rows, cells, self._grid_integrals)
        if self._hosts is not None:
            kernels.sum_hosts(self._hosts, points, edges, self._point_scratch, self._host_integrals)


def _edges(pieces: Sequence[GridPiece], searches: int) -> Edges:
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
    each = (BATCH, max(1, searches))
    return Edges(
        first_row,
        log_reach=aligned_zeros(*each, BINS),
        reach_variance=aligned_zeros(*each, BINS),
        dilution=aligned_zeros(BATCH, rows),
        log_expansion=aligned_zeros(BATCH, rows),
        log_stretch=aligned_zeros(BATCH, rows),
        miss=aligned_zeros(*each, rows, ROW_STRIDE),
        cell=np.zeros((*each, rows * BINS), np.int32),
        drop=aligned_zeros(*each, rows * BINS),
        first_cell=np.zeros((*each, rows + 1), np.int64),
    )


def _search_of(piece: GridPiece) -> int:
    return piece.coverers[0][0] if piece.coverers else -1


def _group_in_blocks(pieces: Sequence[GridPiece]) -> list[list[GridPiece]]:
    """Neighbours in distance, so that a block spans few rows."""
    ordered = sorted(pieces, key=lambda piece: (_search_of(piece), piece.first_row))
    groups = [list(group) for _, group in itertools.groupby(ordered, _search_of)]
    return [group[at : at + BLOCK] for group in groups for at in range(0, len(group), BLOCK)]


def _blocks(blocks: Sequence[Sequence[GridPiece]]) -> kernels.Blocks:
    first_row = np.array([block[0].first_row for block in blocks], np.int64)
    rows = (
        np.array([max(p.first_row + len(p.table) for p in block) for block in blocks]) - first_row
    )
    search = np.array([_search_of(block[0]) for block in blocks], np.int64)
    columns = np.where(search >= 0, BINS, 1)
    start = offsets((rows * columns * BLOCK).tolist())
    table = aligned_zeros(int(start[-1]))
    for number, block in enumerate(blocks):
        cells = table[start[number] : start[number + 1]].reshape(rows[number], -1, BLOCK)
        for lane, piece in enumerate(block):
            row = piece.first_row - first_row[number]
            accumulated = np.cumsum(piece.table, axis=1)
            cells[row : row + len(accumulated), :, lane] = accumulated[:, -columns[number] :]
    return kernels.Blocks(table, start[:-1].copy(), first_row, rows, search)


def _looks(pieces: Sequence[Piece]) -> kernels.Looks:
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


def _hosts(pieces: Sequence[HostPiece]) -> kernels.Hosts:
    return kernels.Hosts(
        *pack([piece.table for piece in pieces]),
        rows=np.array([len(piece.table) for piece in pieces], np.int64),
        origin=np.array([piece.origin for piece in pieces]),
        step=np.array([piece.step for piece in pieces]),
        log_redshift=np.array([piece.log_redshift for piece in pieces]),
        variance=np.array([piece.variance for piece in pieces]),
        joint_variance=np.array([piece.joint_variance for piece in pieces]),
        looks=_looks(pieces),
    )
