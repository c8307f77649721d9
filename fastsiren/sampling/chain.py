"""What a run of the sampler gives."""

from dataclasses import dataclass

from fastsiren.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Chain:
    """The walkers' paths after burn-in."""

    names: tuple[str, ...]
    paths: Floats
    """Shape (steps, walkers, parameters)."""
    log_posterior: Floats
    """ln L + ln prior, shape (steps, walkers)."""
    autocorrelation_times: Floats
    """In steps, for each parameter."""
    burn_in: int
    """The number of steps discarded."""
    acceptance: float
    seed: int
    converged: bool
    warnings: tuple[str, ...]

    @property
    def draws(self) -> Floats:
        """Shape (steps × walkers, parameters)."""
        return self.paths.reshape(-1, len(self.names))

    @property
    def effective_samples(self) -> Floats:
        """For each parameter."""
        return self.log_posterior.size / self.autocorrelation_times
