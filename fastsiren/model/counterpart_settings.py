"""The ``[counterparts]`` and ``[searches.NAME]`` sections."""

from collections.abc import Callable
from typing import Literal

from pydantic import Field

from fastsiren.files.settings import InputPath, NameOrPath, Section


class CounterpartSettings(Section):
    reach: Literal["cos2", "isotropic", "spline", "mass", "known", "custom", "ignore"] = "cos2"
    edge: Literal["step", "sigmoid"] = "step"
    knots: int = Field(default=6, ge=3, le=16)
    curve: InputPath | None = None
    kilonova: NameOrPath | None = None
    telescope: str | None = None
    function: Callable[..., float] | None = None
    reference_magnitude: float | None = None


class SearchSettings(CounterpartSettings):
    """Keys that are left out come from ``[counterparts]``."""

    same_as: str | None = None
