"""The ``[population]`` section, which analyses and simulations share."""

import math
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from fastsiren.files.settings import Section
from fastsiren.model.masses import MassPopulation


class PopulationSettings(Section):
    masses: Literal["detector", "gaussian", "uniform"] = "detector"
    mass_mean: PositiveFloat = MassPopulation.mean
    mass_sigma: PositiveFloat = MassPopulation.sigma
    mass_min: PositiveFloat = MassPopulation.minimum
    mass_max: PositiveFloat = MassPopulation.maximum
    nsbh_fraction: float = Field(default=MassPopulation.nsbh_fraction, ge=0, le=1)
    black_hole_min: PositiveFloat = MassPopulation.black_hole_minimum
    black_hole_max: PositiveFloat = MassPopulation.black_hole_maximum

    @model_validator(mode="after")
    def _check(self) -> Self:
        changed = self.model_dump(exclude_defaults=True)
        if self.masses == "detector" and changed:
            raise ValueError(
                f'{", ".join(changed)} would have no effect. Set masses = "gaussian" or "uniform".'
            )
        if self.mass_min >= self.mass_max or self.black_hole_min >= self.black_hole_max:
            raise ValueError("each minimum mass must be below its maximum.")
        if self.masses == "gaussian" and not self.mass_min <= self.mass_mean <= self.mass_max:
            raise ValueError("mass_mean must lie between mass_min and mass_max.")
        if self.nsbh_fraction > 0 and self.black_hole_min < self.mass_max:
            raise ValueError("black_hole_min must be at least mass_max.")
        return self

    def distribution(self) -> MassPopulation | None:
        """None where masses are fixed at the detector, and carry no information."""
        if self.masses == "detector":
            return None
        return MassPopulation(
            self.mass_mean,
            self.mass_sigma if self.masses == "gaussian" else math.inf,
            self.mass_min,
            self.mass_max,
            self.nsbh_fraction,
            self.black_hole_min,
            self.black_hole_max,
        )
