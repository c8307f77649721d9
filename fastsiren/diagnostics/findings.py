"""What a check reports."""

from dataclasses import dataclass, field

from fastsiren.results.result import Columns

LARGEST_ERROR = 0.5
"""The Monte Carlo error in a change of ln L across the posterior that earns a warning."""


@dataclass
class Findings:
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Columns] = field(default_factory=dict)

    def add(self, other: "Findings") -> None:
        self.warnings += other.warnings
        self.figures |= other.figures
        self.tables |= other.tables
