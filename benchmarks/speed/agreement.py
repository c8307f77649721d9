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
    print(
        f"\nChanges in ln L over {len(points)} points, against the textbook sum in float64.\n"
        f"That varies by {expected.std():.2f} rms, with a Monte Carlo error of "
        f"{np.median(error):.2f} at the median point."
    )
    agreed = True
    for name, function in {**ours, **peers}.items():
        difference = function(points) - expected
        difference -= difference.mean()
        errors = np.sqrt(np.mean((difference / error) ** 2))
        close = bool(errors <= (_PEER_ERRORS if name in peers else _OUR_ERRORS))
        verdict = "agrees" if close else "DISAGREES"
        print(f"  {name:14}{difference.std():7.3f} rms, {errors:5.2f} errors: {verdict}")
        agreed &= close
    return agreed
