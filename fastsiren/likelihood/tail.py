"""The parts of an event's posterior that its samples are too few to show.

N samples leave about 1/N of a posterior unseen, along its degeneracies. In a catalogue of N events,
about one has its truth out there. It would be a wall in the likelihood, and overrule all the rest.
"""

import math

import numpy as np

from fastsiren.likelihood.elementary import golden_sequence
from fastsiren.likelihood.smoothing import Curves

_CURVES = 64
_MOST_UNSEEN = 0.01
_FACE_ON_SHARE = 0.02
_LEAST_WIDTH = 0.04  # In ln D. Narrower curves would leave gaps between them.

_COS_IOTA = (np.arange(_CURVES) + 0.5) / _CURVES
# Away from face-on, the polarisation angle takes more or less from the amplitude, in no order.
_LOSS = (1 - _COS_IOTA**2) * golden_sequence(_CURVES)
_AMPLITUDE = (1 + _COS_IOTA**2) / 2 * np.exp(-_LOSS)
# Closest together near equal masses, where a bounded population leaves the narrowest ranges.
_MASS_RATIOS = 1 - 0.9 * golden_sequence(_CURVES) ** 2


def with_tails(curves: Curves, has_host: bool) -> Curves:
    return _with_mass_ratios(_with_inclinations(curves) if has_host else curves)


def _unseen(curves: Curves) -> float:
    """Each added curve's share."""
    return min(_MOST_UNSEEN, float(np.sum(curves.share**2))) / _CURVES


def _with_inclinations(curves: Curves) -> Curves:
    """Add one sample's worth of curves: the most face-on samples, turned to every inclination.

    They keep their SNR, so none lies beyond the largest distance that the signal allows.
    """
    cos_iota, share = curves.abs_cos_iota, curves.share
    if not cos_iota.any():
        return curves
    order = np.argsort(-cos_iota)
    levels = np.linspace(_FACE_ON_SHARE, 0, _CURVES)
    turned = order[np.searchsorted(np.cumsum(share[order]), levels, side="right")]
    centre = curves.a[turned] / curves.b[turned] * _AMPLITUDE * 2 / (1 + cos_iota[turned] ** 2)
    width = np.maximum(1 / curves.b[turned], _LEAST_WIDTH)
    unseen = _unseen(curves)

    result = curves.take(np.append(np.arange(len(share)), turned))
    added = slice(len(share), None)
    result.a[added], result.b[added] = centre / width, 1 / width
    result.height[added] = unseen / (math.sqrt(2 * math.pi) * width * centre**3)
    result.share[added], result.abs_cos_iota[added] = unseen, _COS_IOTA
    return result


def _with_mass_ratios(curves: Curves) -> Curves:
    """Add one sample's worth of curves: typical samples, with every mass ratio.

    They keep their chirp mass, which is measured far too well to leave anything unseen.
    """
    if curves.masses is None:
        return curves
    order = np.argsort(curves.a / curves.b)
    levels = (np.arange(_CURVES) + 0.5) / _CURVES
    typical = order[np.searchsorted(np.cumsum(curves.share[order]), levels)]
    mass_1, mass_2 = (mass[typical] for mass in curves.masses)
    chirp_mass = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2
    heavier = chirp_mass * (1 + _MASS_RATIOS) ** 0.2 / _MASS_RATIOS**0.6

    result = curves.take(np.append(np.arange(len(order)), typical))
    assert result.masses is not None
    added, unseen = slice(len(order), None), _unseen(curves)
    result.masses[0][added], result.masses[1][added] = heavier, heavier * _MASS_RATIOS
    result.height[added] *= unseen / curves.share[typical]
    result.share[added] = unseen
    return result
