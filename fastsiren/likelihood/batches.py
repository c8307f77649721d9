"""Parameter values, laid out as the kernels take them."""

import math

import numpy as np

from fastsiren.arrays import Floats
from fastsiren.kernels import cosmology as curves
from fastsiren.kernels import points as layout
from fastsiren.kernels.masses import MassLaw
from fastsiren.kernels.points import BATCH, Points
from fastsiren.model.cosmology import SHAPE_PARAMETERS, SPEED_OF_LIGHT, tabulate
from fastsiren.model.joint import COSMOLOGY_PARAMETERS, Model
from fastsiren.model.masses import MassPopulation

_KERNEL_COLUMNS = {
    "beta1": layout.BETA1,
    "beta2": layout.BETA2,
    "edge_width": layout.EDGE_WIDTH,
    "mass_slope1": layout.MASS_SLOPE1,
    "mass_slope2": layout.MASS_SLOPE2,
    "mass_cut": layout.MASS_CUT,
}
_XI0 = COSMOLOGY_PARAMETERS.index("Xi0")


class Batcher:
    """Makes ``Points``, whose arrays it uses again for the next batch."""

    def __init__(self, model: Model, nodes: Floats, farthest: float, redshift: float) -> None:
        """The reach is given at ``nodes`` in |cos ι|, the cosmology out to the other two."""
        self._model, self._nodes = model, nodes
        self._log_farthest, self._redshift = math.log(farthest), redshift
        count = len(model.searches)
        self._searches = np.zeros((BATCH, count, len(_KERNEL_COLUMNS)), np.float32)
        self._reach = np.zeros((BATCH, count, len(nodes)), np.float32)
        copies = [
            (number * len(_KERNEL_COLUMNS) + _KERNEL_COLUMNS[name], column)
            for number, search in enumerate(model.searches)
            for name, column in search.columns.items()
            if name in _KERNEL_COLUMNS
        ]
        self._targets, self._sources = np.array(copies, int).reshape(-1, 2).T.copy()
        shape = [getattr(model.fiducial, name) for name in SHAPE_PARAMETERS]
        self._by_redshift, self._by_distance = tabulate(
            np.tile(shape, (BATCH if model.free_cosmology else 1, 1))
        )

    def __call__(self, values: Floats) -> Points:
        count = len(values)
        log_scale = np.log(values[:, 0] / SPEED_OF_LIGHT)
        by_redshift, by_distance = self._by_redshift[:count], self._by_distance[:count]
        if self._model.free_cosmology:
            # No universe that is allowed puts a host farther than Ξ0 z (1 + z).
            host = max(1.0, values[:, _XI0].max()) * self._redshift * (1 + self._redshift)
            last = max(self._log_farthest + log_scale.max(), math.log(host + 1e-9))
            shapes = np.ascontiguousarray(values[:, 1 : len(COSMOLOGY_PARAMETERS)])
            curves.tabulate(shapes, last, by_redshift, by_distance)
        searches, reach = self._searches[:count], self._reach[:count]
        searches.reshape(count, -1)[:, self._targets] = values[:, self._sources]
        for number, search in enumerate(self._model.searches):
            reach[:, number] = search.reach(values, self._nodes)
        return Points(log_scale, by_redshift, by_distance, searches, reach)


def mass_law(masses: MassPopulation | None) -> MassLaw:
    masses = masses or MassPopulation()
    constants = (
        masses.mean,
        1 / masses.sigma,
        masses.minimum,
        masses.maximum,
        masses.black_hole_minimum,
        masses.black_hole_maximum,
        masses.peak_density,
        2 * (1 - masses.nsbh_fraction),
        masses.black_hole_density,
    )
    return MassLaw(*map(float, constants))
