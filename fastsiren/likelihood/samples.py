"""The ``samples`` engine, which sums over every sample and takes every model."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fastsiren.arrays import Floats
from fastsiren.catalogue.event import Event
from fastsiren.kernels import samples as kernels
from fastsiren.kernels.points import BATCH, Points
from fastsiren.kernels.samples import BAND_NODES, BAND_WIDTH, FOUND
from fastsiren.kernels.simd import LANES
from fastsiren.likelihood.batches import mass_law
from fastsiren.likelihood.engine import Engine, offsets, pack
from fastsiren.likelihood.pairing import Pairs, pair_event
from fastsiren.likelihood.smoothing import Curves
from fastsiren.model.cosmology import Cosmology
from fastsiren.model.joint import Model

# A tile must stay in a first-level cache of 32 kB.
_TILE_FLOATS = 6144


class SamplesEngine(Engine):
    nodes = np.linspace(0, 1, 129)

    @staticmethod
    def prepare(event: Event, curves: Curves, model: Model) -> Pairs:
        return pair_event(event, curves, model)

    @staticmethod
    def cost(prepared: Pairs, model: Model) -> float:
        features = _features(model)
        plain = features.plain.all() and features.plain_cosmology and model.masses is None
        return len(prepared.data) * LANES * (1.3e-10 if plain else 6e-10)

    def __init__(self, prepared: Sequence[Pairs], model: Model) -> None:
        data, starts = pack([pairs.data for pairs in prepared])
        band_numbers: dict[tuple[bool, int], int] = {}
        tiles, slots = [], []
        for event, (pairs, start) in enumerate(zip(prepared, starts.tolist(), strict=True)):
            stride, first_tile = pairs.data[0].size, len(tiles)
            most = _TILE_FLOATS // stride
            for band, groups in zip(pairs.bands.tolist(), pairs.groups.tolist(), strict=True):
                number = band_numbers.setdefault((pairs.outcome == FOUND, band), len(band_numbers))
                for at in range(0, groups, most):
                    tiles.append((start + at * stride, min(most, groups - at), number, event))
                start += groups * stride
            slots.append(range(first_tile, len(tiles)))
        self._allot_slots(slots, len(tiles))
        self._tiles = kernels.Tiles(data, *np.array(tiles, np.int64).T.copy())
        self._events = _events(prepared)
        self._bands = _bands(tuple(band_numbers), model.fiducial)
        self._features = _features(model)
        self._cubics = np.zeros((len(band_numbers), BATCH, 3, 4), np.float32)
        self._no_record = np.zeros((BATCH, 0), np.float32)
        distances = self._bands.centre[~self._bands.found]
        self.farthest = float(distances.max(initial=1.0)) * math.exp(BAND_WIDTH)

    def _integrate(self, points: Points) -> None:
        self._sum(points, self._no_record)

    def terms(self, points: Points) -> Floats:
        """Each pair's part of its event's integral, up to a factor a point: (points, pairs)."""
        record = np.zeros((len(points.log_scale), self._tiles.groups.sum() * LANES), np.float32)
        self._sum(points, record)
        return record

    def _sum(self, points: Points, record: Floats) -> None:
        kernels.fit_cubics(points, self._bands, self._cubics)
        kernels.sum_tiles(
            self._tiles,
            self._events,
            self._bands,
            self._features,
            points,
            self._cubics,
            self._integrals,
            record,
        )


def _events(prepared: Sequence[Pairs]) -> kernels.Events:
    looks = [look for pairs in prepared for look in pairs.looks]
    return kernels.Events(
        outcome=np.array([pairs.outcome for pairs in prepared], np.int64),
        stride=np.array([pairs.data[0].size for pairs in prepared], np.int64),
        mass_column=np.array([pairs.mass_column for pairs in prepared], np.int64),
        first_look=offsets([len(pairs.looks) for pairs in prepared]),
        search=np.array([look.search for look in looks], np.int64),
        depth=np.array([math.exp(look.log_depth) for look in looks], np.float32),
        share=np.array([look.share for look in looks], np.float32),
        footprint_column=np.array(
            [column for pairs in prepared for column in pairs.footprint_columns], np.int64
        ),
    )


@functools.lru_cache(maxsize=256)
def _bands(keys: tuple[tuple[bool, int], ...], cosmology: Cosmology) -> kernels.Bands:
    found = np.array([is_found for is_found, _ in keys])
    centre = np.array([math.exp(BAND_WIDTH * band) for _, band in keys])
    x = np.where(found, centre, 1.0)[:, None] * (1 + BAND_NODES)
    redshift = cosmology.redshift(x * cosmology.hubble_distance)
    nearby = 4 * math.pi * cosmology.hubble_distance**3 * redshift**2
    log_density = np.log(cosmology.redshift_density(redshift) / nearby)
    return kernels.Bands(centre, found, np.log(redshift), log_density)


def _features(model: Model) -> kernels.Features:
    tabulated = np.array([not search.shape.quadratic for search in model.searches], bool)
    by_mass = np.array([search.mass_dependent for search in model.searches], bool)
    sigmoid = np.array(["edge_width" in search.columns for search in model.searches], bool)
    return kernels.Features(
        tabulated,
        by_mass,
        plain=~(tabulated | by_mass | sigmoid),
        plain_cosmology=not (model.free_cosmology or model.stretched),
        mass_law=mass_law(model.masses),
    )
