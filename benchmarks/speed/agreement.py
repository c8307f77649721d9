"""Whether the contenders compute one likelihood. Each may add its own constant to ln L."""

import numpy as np

from .textbook import log_likelihood_and_error

# The peers repeat the textbook sum, so only rounding and their polynomials may part them from it.
_PEER_ERRORS = 0.25
# Ours is another estimator of the same integrals, with a smaller error of its own.
_OUR_ERRORS = 2.0


def check_agreement(problem, points, ours, peers):
    """Print each contender's distance from the float64 textbook sum. True if all are close."""
    expected, error = log_likelihood_and_error(problem, points)
    usable = np.isfinite(expected)
    values = {name: function(points) for name, function in {**ours, **peers}.items()}
    underflows = {name: np.sum(usable & ~np.isfinite(values[name])) for name in peers}
    print(
        f"\nChanges in ln L against the textbook sum in float64, at the {usable.sum()} points of "
        f"{len(points)} where that is not zero.\nIt varies by {np.nanstd(expected):.2f} rms, "
        f"with a Monte Carlo error of {np.nanmedian(error):.2f} at the median point."
    )
    agreed = True
    for name, value in values.items():
        compared = usable & np.isfinite(value) if name in peers else usable
        difference = value[compared] - expected[compared]
        difference -= difference.mean()
        errors = np.sqrt(np.mean((difference / error[compared]) ** 2))
        close = errors <= (_PEER_ERRORS if name in peers else _OUR_ERRORS)
        close &= compared.sum() >= len(points) / 4
        lost = f", and underflows at {underflows[name]} points" if underflows.get(name) else ""
        verdict = "agrees" if close else "DISAGREES"
        print(f"  {name:14}{difference.std():7.3f} rms, {errors:5.2f} errors: {verdict}{lost}")
        agreed &= bool(close)
    return agreed
