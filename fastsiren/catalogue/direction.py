"""Conditioning samples that cover the sky on the direction of the counterpart."""

import math
from dataclasses import replace

import numpy as np

from fastsiren.arrays import Floats
from fastsiren.catalogue.event import Samples
from fastsiren.errors import InputError

FEWEST_SAMPLES = 100
"""Effective samples below which conditioning is too noisy to pass without a warning."""

_FIXED_WITHIN = math.radians(0.05)
_SAME_WITHIN = math.radians(1.0)
_NO_DIRECTION = (
    "The samples cover the sky, but the counterpart's direction is not given, so the distance is "
    "less certain than it could be. Add ra and dec (degrees) to the event table."
)
_FEW_REMAIN = (
    f"Under {FEWEST_SAMPLES} effective samples lie toward the counterpart. "
    "Supply more samples, or run PE with the sky fixed."
)


def covers_sky(samples: Samples) -> bool:
    """Whether the samples have sky positions, and PE left those free."""
    if samples.ra is None or samples.dec is None:
        return False
    across = abs(np.sin((samples.ra - samples.ra[0]) / 2)).max() * 2 * math.cos(samples.dec[0])
    return bool(max(across, np.ptp(samples.dec)) > _FIXED_WITHIN)


def apply_direction(samples: Samples, direction: tuple[float, float] | None) -> Samples:
    """The samples of an event whose counterpart was seen, at (ra, dec) in degrees if known."""
    if samples.ra is None or samples.dec is None:
        return samples
    if direction is None:
        return samples.with_warnings(_NO_DIRECTION) if covers_sky(samples) else samples
    offsets = _offsets(samples.ra, samples.dec, *np.radians(direction))
    if not covers_sky(samples):
        if (apart := np.hypot(*offsets[:, 0])) > _SAME_WITHIN:
            raise InputError(
                f"PE fixed the sky {math.degrees(apart):.1f}° from the counterpart. "
                "Check that ra and dec are in degrees, and that the samples are this event's."
            )
        return replace(samples, ra=None, dec=None)
    given = np.ones(offsets.shape[1]) if samples.weight is None else samples.weight.astype(float)
    weight = _kernel_weights(offsets, given)
    weight /= weight.max()
    effective = _effective(weight)
    conditioned = replace(
        samples, weight=weight.astype(np.float32), ra=None, dec=None, sky_samples=effective
    ).take(weight > 1e-4)
    return conditioned.with_warnings(*[_FEW_REMAIN] * (effective < FEWEST_SAMPLES))


def _offsets(ra: Floats, dec: Floats, ra_0: float, dec_0: float) -> Floats:
    """(2, samples): east and north of a direction, in the projection that keeps angles from it."""
    turn, dec = ra.astype(float) - ra_0, dec.astype(float)
    inward = np.cos(dec) * np.cos(turn)
    east = np.cos(dec) * np.sin(turn)
    north = np.sin(dec) * math.cos(dec_0) - inward * math.sin(dec_0)
    along = np.sin(dec) * math.sin(dec_0) + inward * math.cos(dec_0)
    sine = np.maximum(np.hypot(east, north), 1e-300)
    return np.array([east, north]) * (np.arctan2(sine, along) / sine)


def _effective(weight: Floats) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def _kernel_weights(offsets: Floats, given: Floats) -> Floats:
    squared = (offsets**2).sum(axis=0)
    return given * np.exp(-squared / np.quantile(squared, 0.05))
