"""The ways to estimate a simulated merger's parameters. A new one is added here."""

from dataclasses import dataclass
from typing import Literal, Protocol

from pydantic import Field

from fastsiren.catalogue.event import Samples
from fastsiren.files.settings import Section
from fastsiren.hpc.tasks import Attempt
from fastsiren.simulation.fast_pe import draw_samples
from fastsiren.simulation.mergers import Mergers


class PeSettings(Section):
    backend: Literal["fast"] = "fast"
    samples: int = Field(default=5000, ge=100, le=1_000_000)


class Backend(Protocol):
    """It is sent to the workers, so it must be picklable."""

    @property
    def events_per_task(self) -> int:
        """Events whose samples are saved together. Single events' files are kept after packing."""

    def cost(self, mergers: Mergers, row: int, sky_fixed: bool) -> float:
        """Any measure of the time that ``draw`` takes. The longest start first."""

    def draw(self, mergers: Mergers, row: int, sky_fixed: bool, attempt: Attempt) -> Samples:
        """Samples given the noise of ``mergers.band_noise(row)``."""


@dataclass(frozen=True)
class FastBackend:
    samples: int
    events_per_task: int = 50

    def cost(self, mergers: Mergers, row: int, sky_fixed: bool) -> float:
        return 1.0 if sky_fixed else 5.0

    def draw(self, mergers: Mergers, row: int, sky_fixed: bool, attempt: Attempt) -> Samples:
        return draw_samples(mergers, row, sky_fixed, self.samples)


def make_backend(settings: PeSettings) -> Backend:
    return FastBackend(settings.samples)
