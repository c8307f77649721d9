"""What one core of this machine can do: exponentials a second, and bytes a second from memory."""

import numba
import numpy as np

from fastsiren.kernels.elementary import exp2
from fastsiren.kernels.simd import LANES, load, splat, total

from .stopwatch import seconds_for

_BLOCK = 4 * LANES


@numba.njit(fastmath={"contract"})
def _sum_exponentials(values, passes):
    # Four sums, so that no addition waits for the one before.
    a = b = c = d = splat(0.0)
    for _ in range(passes):
        for at in range(0, len(values), _BLOCK):
            a += exp2(load(values, at))
            b += exp2(load(values, at + LANES))
            c += exp2(load(values, at + 2 * LANES))
            d += exp2(load(values, at + 3 * LANES))
    return total(a + b + c + d)


def exponentials_a_second(clock):
    """With the arguments in the first-level cache: the faster of NumPy's and the kernels' own."""
    values, passes = np.linspace(-10, 0, 4096, dtype=np.float32), 5000
    out = np.empty_like(values)

    def in_numpy():
        for _ in range(passes):
            np.exp(values, out=out)

    ways = (in_numpy, lambda: _sum_exponentials(values, passes))
    return passes * len(values) / min(seconds_for(way, clock)[0] for way in ways * 5)


def bytes_a_second(clock):
    """Reading an array far larger than any cache."""
    values = np.ones(2**27, np.float32)
    return values.nbytes / min(seconds_for(values.max, clock)[0] for _ in range(3))
