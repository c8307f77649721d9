"""The textbook sum in gwpopulation: JAX, float32, jitted, with a polynomial cosmology.

The model gives logarithms and has the prior already divided out, samples are one rectangular
array, ξ is a polynomial, and the variance that gwpopulation works out is left to be compiled away.
"""

import logging

import gwpopulation
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from gwpopulation.hyperpe import HyperparameterLikelihood, Model

from .peer_jax import batchings, compiled_forms
from .textbook import SPEED_OF_LIGHT, Polynomials, horner


class _Sirens:
    variable_names = ("H0", "beta1", "beta2")

    def __init__(self, problem, polynomials):
        missed = (0, len(problem.distance) - problem.found)
        self._polynomials = polynomials
        self._host = np.pad(problem.redshift, missed)[:, None].astype(np.float32)
        sharpness = np.pad(0.5**0.5 / problem.redshift_error, missed)
        self._sharpness = sharpness[:, None].astype(np.float32)

    def __call__(self, dataset, **parameters):
        return jnp.exp(self.ln_prob(dataset, **parameters))

    def ln_prob(self, dataset, H0, beta1, beta2):
        x = H0 / SPEED_OF_LIGHT * dataset["distance"]
        offset = (horner(self._polynomials.redshift, x) - self._host) * self._sharpness
        within = dataset["distance"] <= beta1 * dataset["cos_squared"] + beta2
        log_weight = horner(self._polynomials.log_dilution, x) - offset**2
        return jnp.where(within == (self._sharpness > 0), log_weight, -jnp.inf)


def forms(problem):
    logging.getLogger("bilby").setLevel(logging.WARNING)
    gwpopulation.set_backend("jax")
    jax.config.update("jax_enable_x64", False)
    polynomials = Polynomials.fit(problem)
    likelihood = HyperparameterLikelihood(
        [
            pd.DataFrame({"distance": distance, "cos_squared": cos_squared})
            for distance, cos_squared in zip(problem.distance, problem.cos_squared, strict=True)
        ],
        Model([_Sirens(problem, polynomials)], cache=False),
        selection_function=lambda at: horner(polynomials.selection, at["H0"] / SPEED_OF_LIGHT),
        require_equal_samples=True,
    )

    def at_point(data, point):
        # As an argument, the samples are not copied into the compiled code.
        likelihood.data = data
        parameters = dict(zip(_Sirens.variable_names, point, strict=True))
        return likelihood.ln_likelihood_and_variance(parameters)[0]

    return compiled_forms(batchings(at_point), likelihood.data)
