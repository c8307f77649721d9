"""The ``samples`` engine for any model: each event's integral as a sum over its samples.

The points fill the lanes (see ``bands``), so a reach of any shape is read without a gather. A
short stretch of samples is passed over once for each search, and once more to sum it.
"""

from typing import NamedTuple

import numpy as np

from .bands import DENSITY, LOG2_DISTANCE, SHRINK, Lanes, cubic_at, load_cubic
from .elementary import exp2_factors, log2, logistic2
from .jit import Array, hot_kernel, inline
from .masses import MassLaw, detector_mass_density, mass_factor
from .points import BATCH, EDGE_WIDTH, MASS_CUT, MASS_SLOPE1, MASS_SLOPE2
from .simd import LANES, Vector, lane_bits, larger, load, repeat, splat, store, where

STRETCH = 128

# An event's columns. NODE is |cos ι| in steps between the reach's nodes. A found event's weight is
# a logarithm, base 2, and only it has the SNRs. The mass columns come next (source frame for found
# events, detector frame for the rest), then any footprints.
DRAW, NODE, WEIGHT, LOG2_DRAW, OPTIMAL_SNR, MATCHED_SNR = range(6)

FOUND, HOSTLESS, MISSED = range(3)


class Runs(NamedTuple):
    """By run: the samples of one event in one band."""

    data: Array
    start: Array
    samples: Array
    column_stride: Array
    band: Array
    slot: Array
    event: Array


class Events(NamedTuple):
    outcome: Array
    mass_column: Array
    """-1 for none."""
    first_look: Array
    """The rest are by look, in order of falling covered fraction."""
    search: Array
    mass_dependent: Array
    log2_depth: Array
    share: Array
    """The covered fraction, less that of the next look."""
    footprint_column: Array


@inline
def _log2_mass_factor(
    runs: Runs, run: int, events: Events, at: int, search: Array, lane: int, shrink: Vector
) -> Vector:
    stride = runs.column_stride[run]
    at += events.mass_column[runs.event[run]] * stride
    mass_1, mass_2 = repeat(runs.data, at) * shrink, repeat(runs.data, at + stride) * shrink
    slope_1, slope_2 = load(search[MASS_SLOPE1], lane), load(search[MASS_SLOPE2], lane)
    return log2(mass_factor(slope_1, slope_2, load(search[MASS_CUT], lane), mass_1, mass_2))


@inline
def _add_look(
    runs: Runs,
    run: int,
    events: Events,
    look: int,
    lanes: Lanes,
    lane: int,
    samples: range,
    scratch: Array,
) -> None:
    """All searches see the same kilonova, so the chance that any finds it is the best one's."""
    data, stride, event = runs.data, runs.column_stride[run], runs.event[run]
    search, curve = lanes.searches[events.search[look]], lanes.log2_reach[events.search[look]]
    distance = load_cubic(lanes, runs.band[run], LOG2_DISTANCE, lane)
    shrinking = load_cubic(lanes, runs.band[run], SHRINK, lane)
    width, depth = load(search[EDGE_WIDTH], lane), repeat(events.log2_depth, look)
    is_step, sharpness = lane_bits(width > 0.0) == 0, 1.0 / larger(1e-20, width)
    by_mass, is_found = events.mass_dependent[look], events.outcome[event] == FOUND
    footprint, share = events.footprint_column[look], repeat(events.share, look)
    is_first, nodes, place = look == events.first_look[event], data[NODE * stride :], 0
    for at in samples:
        u, position = repeat(data, at), nodes[np.uint64(at)]
        node = np.int32(position)
        below = load(curve, node * BATCH + lane)
        rise = load(curve, (node + 1) * BATCH + lane) - below
        reach = below + depth + (position - np.float32(node)) * rise
        if by_mass:
            shrink = splat(1.0) if is_found else cubic_at(shrinking, u)
            reach += _log2_mass_factor(runs, run, events, at, search, lane, shrink)
        beyond = cubic_at(distance, u) + repeat(data, at + LOG2_DRAW * stride) - reach
        chance = where(beyond > 0.0, 0.0, 1.0)
        if not is_step:
            chance = where(width > 0.0, logistic2(beyond * sharpness), chance)
        if footprint >= 0:
            chance *= repeat(data, at + footprint * stride)
        if is_first:
            seen = share * chance
        else:
            chance = larger(load(scratch, place + LANES), chance)
            seen = load(scratch, place) + share * chance
        store(scratch, place, seen)
        store(scratch, place + LANES, chance)
        place += 2 * LANES


@inline
def _sum_terms(
    runs: Runs,
    run: int,
    events: Events,
    law: MassLaw,
    lanes: Lanes,
    lane: int,
    samples: range,
    scratch: Array,
) -> Vector:
    """It leaves each term in ``scratch``, where the chance of finding was."""
    data, stride, event = runs.data, runs.column_stride[run], runs.event[run]
    outcome, masses = events.outcome[event], events.mass_column[event] * stride
    searched = events.first_look[event] < events.first_look[event + 1]
    density = load_cubic(lanes, runs.band[run], DENSITY, lane)
    shrinking = load_cubic(lanes, runs.band[run], SHRINK, lane)
    integral, place = splat(0.0), 0
    for at in samples:
        u, weight = repeat(data, at), repeat(data, at + WEIGHT * stride)
        if outcome == FOUND:
            optimal = repeat(data, at + OPTIMAL_SNR * stride) * cubic_at(shrinking, u)
            residual = optimal - repeat(data, at + MATCHED_SNR * stride)
            near_one, power = exp2_factors(weight - residual * residual)
            weight = near_one * power
        elif masses >= 0:
            mass_1, mass_2 = repeat(data, at + masses), repeat(data, at + masses + stride)
            weight *= detector_mass_density(law, mass_1, mass_2, cubic_at(shrinking, u))
        term = weight * cubic_at(density, u)
        if searched:
            seen = load(scratch, place)
            term *= larger(0.0, 1.0 - seen) if outcome == MISSED else seen
        store(scratch, place, term)
        integral += term
        place += 2 * LANES
    return integral


@hot_kernel
def sum_runs(
    runs: Runs,
    events: Events,
    law: MassLaw,
    lanes: Lanes,
    count: int,
    scratch: Array,
    integrals: Array,
    record: Array,
) -> None:
    """Fill one slot a run, and unless it is empty ``record`` (samples, LANES) with the terms."""
    recorded = 0
    for run in range(len(runs.start)):
        event, end = runs.event[run], runs.start[run] + runs.samples[run]
        for lane in range(0, count, LANES):
            integral = splat(0.0)
            for first in range(runs.start[run], end, STRETCH):
                samples = range(first, min(end, first + STRETCH))
                for look in range(events.first_look[event], events.first_look[event + 1]):
                    _add_look(runs, run, events, look, lanes, lane, samples, scratch)
                integral += _sum_terms(runs, run, events, law, lanes, lane, samples, scratch)
                if len(record) and lane == 0:
                    for place in range(len(samples)):
                        store(record, recorded * LANES, load(scratch, 2 * place * LANES))
                        recorded += 1
            store(integrals, runs.slot[run] * BATCH + lane, integral)
