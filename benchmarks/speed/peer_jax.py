"""The textbook sum written by hand in JAX: float32, jitted, found and missed events apart."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .textbook import SPEED_OF_LIGHT, Polynomials, horner


def forms(problem):
    polynomials, found = Polynomials.fit(problem), problem.found
    columns = (problem.distance, problem.cos_squared)
    hosts = (problem.redshift[:, None], 0.5**0.5 / problem.redshift_error[:, None])
    data = jax.tree.map(
        lambda array: jnp.asarray(array, jnp.float32),
        ([*(column[:found] for column in columns), *hosts], [column[found:] for column in columns]),
    )

    def found_terms(point, distance, cos_squared, host, sharpness):
        x = point[0] / SPEED_OF_LIGHT * distance
        offset = (horner(polynomials.redshift, x) - host) * sharpness
        weight = jnp.exp(horner(polynomials.log_dilution, x) - offset**2)
        within = distance <= point[1] * cos_squared + point[2]
        return jnp.log(jnp.where(within, weight, 0).sum(axis=-1)).sum()

    def missed_terms(point, distance, cos_squared):
        weight = horner(polynomials.dilution, point[0] / SPEED_OF_LIGHT * distance)
        beyond = distance > point[1] * cos_squared + point[2]
        return jnp.log(jnp.where(beyond, weight, 0).sum(axis=-1)).sum()

    def selection_term(h0):
        return len(problem.distance) * jnp.log(horner(polynomials.selection, h0 / SPEED_OF_LIGHT))

    def at_point(data, point):
        terms = found_terms(point, *data[0]) + missed_terms(point, *data[1])
        return terms - selection_term(point[0])

    def event_by_event(data, points):
        def over_events(terms, events):
            def at_points(event):
                return jax.vmap(lambda point: terms(point, *event))(points)

            return jax.lax.map(at_points, events).sum(axis=0)

        terms = over_events(found_terms, data[0]) + over_events(missed_terms, data[1])
        return terms - selection_term(points[:, 0])

    return compiled_forms({**batchings(at_point), "an event at a time": event_by_event}, data)


def batchings(at_point):
    """Ways to take ``at_point(data, point)`` over many points in one compiled call."""

    def mapped(batch_size, data, points):
        return jax.lax.map(functools.partial(at_point, data), points, batch_size=batch_size)

    return {
        "a point at a time": functools.partial(mapped, None),
        "four points at a time": functools.partial(mapped, 4),
    }


def compiled_forms(functions, data):
    """Each ``function(data, points)`` jitted for both vector widths, NumPy arrays in and out."""

    def call(compiled, points):
        return np.asarray(compiled(data, points.astype(np.float32)), float)

    return {
        f"{name}, {bits}-bit": functools.partial(
            call, jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": bits})
        )
        for name, function in functions.items()
        for bits in (256, 512)
    }
