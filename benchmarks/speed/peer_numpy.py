"""The textbook sum in NumPy: float32, in place, a few events at a time."""

import functools

import numpy as np

from .textbook import SPEED_OF_LIGHT, Polynomials, horner


def forms(problem):
    polynomials = Polynomials.fit(problem)
    return {
        f"{block} events at a time": functools.partial(_log_likelihood, problem, polynomials, block)
        for block in (5, 10, 20)
    }


def _log_likelihood(problem, polynomials, block, points):
    scale = points[:, 0] / SPEED_OF_LIGHT
    # With H0 in the coefficients, the polynomials take the distance itself.
    redshift, dilution, log_dilution = (
        (series * scale[:, None] ** np.arange(len(series))).astype(np.float32)
        for series in (polynomials.redshift, polynomials.dilution, polynomials.log_dilution)
    )
    beta1, beta2 = points[:, 1:].T.astype(np.float32)
    host = problem.redshift[:, None].astype(np.float32)
    sharpness = (0.5**0.5 / problem.redshift_error[:, None]).astype(np.float32)

    events, samples = problem.distance.shape
    work = np.empty((2, block, samples), np.float32)
    sums = np.empty((len(points), events), np.float32)
    for first, last in ((0, problem.found), (problem.found, events)):
        for start in range(first, last, block):
            rows = slice(start, min(start + block, last))
            distance, cos_squared = problem.distance[rows], problem.cos_squared[rows]
            weight, other = work[:, : len(distance)]
            # Every point visits a block while it is in the cache.
            for point in range(len(points)):
                if start < problem.found:
                    _horner_less_constant(redshift[point], distance, other)
                    other -= host[rows]
                    other *= sharpness[rows]
                    np.square(other, out=other)
                    _horner_less_constant(log_dilution[point], distance, weight)
                    weight -= other
                    np.exp(weight, out=weight)
                    counts = np.less_equal
                else:
                    _horner_less_constant(dilution[point], distance, weight)
                    weight += dilution[point, 0]
                    counts = np.greater
                np.multiply(cos_squared, beta1[point], out=other)
                other += beta2[point]
                counts(distance, other, out=other, casting="unsafe")
                np.vecdot(weight, other, out=sums[point, rows])
    with np.errstate(divide="ignore"):
        total = np.log(sums).sum(axis=1, dtype=float)
    return total - events * np.log(horner(polynomials.selection, scale))


def _horner_less_constant(coefficients, x, out):
    np.multiply(x, coefficients[-1], out=out)
    for coefficient in coefficients[-2:0:-1]:
        out += coefficient
        out *= x
