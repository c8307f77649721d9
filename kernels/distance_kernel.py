"""The distance kernel, which turns each sample into a smooth curve in distance.

With all else fixed, a sample's likelihood at distance D is exp(-(a / D - b)² / 2), where b is
its matched-filter SNR and a is its optimal SNR times its own distance.
"""

import numpy as np

from .elementary import LOG2_E, exp2, log2
from .jit import Array, hot_kernel
from .simd import LANES, load, store, total, where

FARTHEST = 4.0
"""A kernel ends at this many times its central distance a / b: it never decays to zero."""

_NODES, _WEIGHTS = (part.astype(np.float32) for part in np.polynomial.legendre.leggauss(LANES))


@hot_kernel
def integrate(
    a: Array, b: Array, slope: Array, nearest: float, farthest: float, out: Array
) -> None:
    """∫ kernel(D) (D / D0)^slope dD / D0 between two distances, with D0 = a / b."""
    nodes, weights = load(_NODES, 0), load(_WEIGHTS, 0)
    for j in range(len(a)):
        low = max(b[j] - 5.5, b[j] / FARTHEST, a[j] / farthest)
        high = min(b[j] + 5.0, a[j] / nearest)
        half = (high - low) / 2
        residual = (low + half - b[j]) + half * nodes
        tilt = (slope[j] + 2) * log2(1.0 + residual / b[j])
        out[j] = total(weights * exp2(-0.5 * LOG2_E * residual * residual - tilt)) * half / b[j]


@hot_kernel
def fold(
    a: Array,
    b: Array,
    height: Array,
    column: Array,
    first_row: Array,
    last_row: Array,
    inverse_distance: Array,
    table: Array,
) -> None:
    """Add each sample's kernel to its column of ``table`` (columns, rows in sixteens)."""
    for j in range(len(a)):
        target = table[column[j]]
        for row in range(first_row[j] // LANES * LANES, last_row[j] + 1, LANES):
            snr = a[j] * load(inverse_distance, row)
            residual = snr - b[j]
            value = height[j] * exp2(-0.5 * LOG2_E * residual * residual)
            store(target, row, load(target, row) + where(snr * FARTHEST < b[j], 0.0, value))
