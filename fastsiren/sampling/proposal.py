"""A smooth likeness of the posterior, from which walkers can draw fresh positions."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from fastsiren.arrays import Floats

_FREEDOM = 8.0
_PRIOR_SHARE = 0.02
_MOST_POINTS = 8000


@dataclass
class Proposal:
    """A mixture of Student-t densities in Φ⁻¹(position).

    Φ is the normal distribution function. It removes the walls of the cube, and turns a parameter
    that the data leave flat into a unit normal.
    """

    shares: Floats
    means: Floats
    factors: Floats
    """Cholesky factors of the scale matrices: (components, dimensions, dimensions)."""

    def __post_init__(self) -> None:
        self._inverses = np.linalg.inv(self.factors)
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        self._log_heights = np.log(self.shares) - log_volumes
        self._boundaries = np.cumsum(self.shares)[:-1]

    @classmethod
    def fit(cls, history: Floats) -> Self:
        """Fit positions of shape (steps, walkers, dimensions)."""
        steps, walkers, dimensions = history.shape
        points = ndtri(history[:: math.ceil(steps * walkers / _MOST_POINTS)]).reshape(
            -1, dimensions
        )
        mean = points.mean(axis=0)
        # einsum does not call BLAS, whose sums depend on the number of threads.
        covariance = np.einsum("ni,nj->ij", points - mean, points - mean) / len(points)
        covariance += np.diag(1e-9 * np.diag(covariance) + 1e-24)
        return cls(
            np.array([1 - _PRIOR_SHARE, _PRIOR_SHARE]),
            np.array([mean, np.zeros(dimensions)]),
            np.array([np.linalg.cholesky(covariance), np.eye(dimensions)]),
        )

    def draw(self, count: int, random: np.random.RandomState) -> Floats:
        component = self._boundaries.searchsorted(random.random_sample(count))
        normal = random.standard_normal((count, self.means.shape[1]))
        normal *= np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        points = self.means[component] + np.einsum("nij,nj->ni", self.factors[component], normal)
        return ndtr(points)

    def log_density(self, positions: Floats) -> Floats:
        """In the cube, up to a constant."""
        points = ndtri(np.minimum(np.maximum(positions, 1e-300), 1 - 1e-16))
        whitened = np.einsum("kij,knj->kni", self._inverses, points - self.means[:, None])
        squares = np.einsum("kni,kni->kn", whitened, whitened)
        power = (_FREEDOM + points.shape[1]) / 2
        parts = self._log_heights[:, None] - power * np.log1p(squares / _FREEDOM)
        return np.logaddexp.reduce(parts) + np.einsum("ni,ni->n", points, points) / 2
