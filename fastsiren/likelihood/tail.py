"""The part of a found event's posterior that its samples are too few to show.

N samples leave about 1/N of a posterior unseen. It lies along the degeneracy of distance with
inclination, where it falls slowly, while the samples' own curves fall as fast as the SNR allows.
A host out there would be a wall in H0, and could overrule a whole catalogue.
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


def with_tail(curves: Curves) -> Curves:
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
    unseen = np.full(_CURVES, min(_MOST_UNSEEN, float(np.sum(share**2))) / _CURVES)

    result = curves.take(np.append(np.arange(len(share)), turned))
    added = slice(len(share), None)
    result.a[added], result.b[added] = centre / width, 1 / width
    result.height[added] = unseen / (math.sqrt(2 * math.pi) * width * centre**3)
    result.share[added], result.abs_cos_iota[added] = unseen, _COS_IOTA
    return result
