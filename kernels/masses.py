"""The source-frame mass distribution, and the dependence of the reach on mass."""

from typing import NamedTuple

from .elementary import LOG2_E, exp2_factors
from .jit import Array, hot_kernel, inline
from .simd import LANES, Vector, larger, load, store, total, where

REFERENCE_MASS = 1.4


class MassLaw(NamedTuple):
    mean: float
    inverse_sigma: float
    minimum: float
    maximum: float
    black_hole_minimum: float
    black_hole_maximum: float
    peak_density: float
    pair_weight: float
    black_hole_density: float


@inline
def _neutron_star_density(law: MassLaw, mass: Vector) -> Vector:
    offset = (mass - law.mean) * law.inverse_sigma
    near_one, power = exp2_factors(-0.5 * LOG2_E * offset * offset)
    density = law.peak_density * near_one * power
    return where((mass >= law.minimum) & (mass <= law.maximum), density, 0.0)


@inline
def detector_mass_density(law: MassLaw, mass_1: Vector, mass_2: Vector, shrink: Vector) -> Vector:
    """Density in detector-frame masses, with shrink = 1 / (1 + z)."""
    source_1 = mass_1 * shrink
    is_black_hole = (source_1 >= law.black_hole_minimum) & (source_1 <= law.black_hole_maximum)
    heavier = law.pair_weight * _neutron_star_density(law, source_1)
    heavier += where(is_black_hole, law.black_hole_density, 0.0)
    return heavier * _neutron_star_density(law, mass_2 * shrink) * shrink * shrink


@inline
def mass_factor(
    slope_1: Vector, slope_2: Vector, cut: Vector, mass_1: Vector, mass_2: Vector
) -> Vector:
    """The factor on a search's reach for these source-frame masses."""
    fall = slope_1 * (mass_1 - REFERENCE_MASS) + slope_2 * (mass_2 - REFERENCE_MASS)
    return where(mass_1 > cut, 0.0, larger(0.0, 1.0 - fall))


@hot_kernel
def fold_masses(
    law: MassLaw,
    mass_1: Array,
    mass_2: Array,
    weight: Array,
    shrink: Array,
    node_weight: Array,
    by_sample: Array,
    by_node: Array,
) -> None:
    """Both weighted margins of the density on (samples, redshift nodes in sixteens)."""
    for j in range(len(mass_1)):
        across = 0.0
        for node in range(0, len(shrink), LANES):
            density = detector_mass_density(law, mass_1[j], mass_2[j], load(shrink, node))
            store(by_node, node, load(by_node, node) + weight[j] * density)
            across += total(density * load(node_weight, node))
        by_sample[j] = across
