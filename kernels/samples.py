"""The ``samples`` engine for any model: each event's integral as a sum over its samples.

The points fill the lanes (see ``bands``), so a reach of any shape is read without a gather. A
short stretch of samples is passed over several times, since short loops overlap best.
"""

from typing import NamedTuple

import numpy as np

from .bands import DENSITY, LOG2_DISTANCE, SHRINK, Lanes, cubic_at, load_cubic
from .elementary import exp2_factors, log2, logistic2
from .jit import Array, hot_kernel, inline
from .masses import MassLaw, detector_mass_density, mass_factor
from .points import BATCH, EDGE_WIDTH, MASS_CUT, MASS_SLOPE1, MASS_SLOPE2
from .simd import (
    LANES,
    Vector,
    floor,
    lane_bits,
    larger,
    load,
    load_wide,
    repeat,
    store,
    where,
    widen,
)

STRETCH = 48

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


# Rows of the work space, each (STRETCH, BATCH).
_CHANCE, _BEST, _SEEN = range(3)


@inline
def _distance_over_reach(
    runs: Runs, run: int, events: Events, look: int, lanes: Lanes, first: int, out: Array
) -> None:
    """log2 of it."""
    data, stride, event = runs.data[first:], runs.column_stride[run], runs.event[run]
    search, curve = lanes.searches[events.search[look]], lanes.log2_reach[events.search[look]]
    a, b, c, d = load_cubic(lanes, runs.band[run], LOG2_DISTANCE)
    distance, nodes = (a - repeat(events.log2_depth, look), b, c, d), data[NODE * stride :]
    for at in range(len(out)):
        node = np.int64(np.int32(nodes[at])) * BATCH
        position = repeat(nodes, at)
        below = load_wide(curve, node)
        reach = below + (position - floor(position)) * (load_wide(curve, node + BATCH) - below)
        own = repeat(data, at + LOG2_DRAW * stride)
        store(out, at * BATCH, cubic_at(distance, repeat(data, at)) + own - reach)
    if events.mass_dependent[look]:
        shrinking, masses = load_cubic(lanes, runs.band[run], SHRINK), events.mass_column[event]
        if events.outcome[event] == FOUND:
            shrinking = (widen(1.0), widen(0.0), widen(0.0), widen(0.0))
        slopes = load_wide(search[MASS_SLOPE1], 0), load_wide(search[MASS_SLOPE2], 0)
        cut = load_wide(search[MASS_CUT], 0)
        for at in range(len(out)):
            shrink = cubic_at(shrinking, repeat(data, at))
            mass_1 = repeat(data, at + masses * stride) * shrink
            mass_2 = repeat(data, at + (masses + 1) * stride) * shrink
            factor = mass_factor(slopes[0], slopes[1], cut, mass_1, mass_2)
            store(out, at * BATCH, load_wide(out, at * BATCH) - log2(factor))


@inline
def _apply_edge(width: Vector, values: Array) -> None:
    """From log2(D / ε) to S."""
    if lane_bits(width > 0.0):
        sharpness = 1.0 / larger(1e-20, width)
        for at in range(0, values.size, BATCH):
            beyond = load_wide(values, at)
            step = where(beyond > 0.0, 0.0, 1.0)
            store(values, at, where(width > 0.0, logistic2(beyond * sharpness), step))
    else:
        for at in range(0, values.size, BATCH):
            store(values, at, where(load_wide(values, at) > 0.0, 0.0, 1.0))


@inline
def _chance_seen(
    runs: Runs, run: int, events: Events, lanes: Lanes, first: int, count: int, work: Array
) -> None:
    """All searches see the same kilonova, so the chance that any finds it is the best one's."""
    chances, bests, seen = work[_CHANCE, :count], work[_BEST], work[_SEEN]
    event = runs.event[run]
    first_look, last_look = events.first_look[event], events.first_look[event + 1]
    if first_look == last_look:
        for at in range(0, count * BATCH, BATCH):
            store(seen, at, widen(0.0 if events.outcome[event] == MISSED else 1.0))
    for look in range(first_look, last_look):
        _distance_over_reach(runs, run, events, look, lanes, first, chances)
        _apply_edge(load_wide(lanes.searches[events.search[look], EDGE_WIDTH], 0), chances)
        footprint = events.footprint_column[look] * runs.column_stride[run]
        share = repeat(events.share, look)
        for at in range(count):
            chance, so_far = load_wide(chances, at * BATCH), widen(0.0)
            if footprint >= 0:
                chance *= repeat(runs.data, first + at + footprint)
            if look > first_look:
                chance = larger(load_wide(bests, at * BATCH), chance)
                so_far = load_wide(seen, at * BATCH)
            if look < last_look - 1:
                store(bests, at * BATCH, chance)
            store(seen, at * BATCH, so_far + share * chance)


@inline
def _sum_terms(
    runs: Runs, run: int, events: Events, law: MassLaw, lanes: Lanes, first: int, terms: Array
) -> Vector:
    """``terms`` comes with the chance of finding the counterpart, and leaves with the terms."""
    data, stride, event = runs.data[first:], runs.column_stride[run], runs.event[run]
    outcome, masses = events.outcome[event], events.mass_column[event] * stride
    density = load_cubic(lanes, runs.band[run], DENSITY)
    shrinking = load_cubic(lanes, runs.band[run], SHRINK)
    if outcome == FOUND:
        for at in range(len(terms)):
            optimal = repeat(data, at + OPTIMAL_SNR * stride) * cubic_at(
                shrinking, repeat(data, at)
            )
            residual = optimal - repeat(data, at + MATCHED_SNR * stride)
            near_one, power = exp2_factors(repeat(data, at + WEIGHT * stride) - residual * residual)
            store(terms, at * BATCH, load_wide(terms, at * BATCH) * power * near_one)
    else:
        base, sign = (1.0, -1.0) if outcome == MISSED else (0.0, 1.0)
        for at in range(len(terms)):
            term = larger(0.0, base + sign * load_wide(terms, at * BATCH))
            if masses >= 0:
                mass_1, mass_2 = repeat(data, at + masses), repeat(data, at + masses + stride)
                shrink = cubic_at(shrinking, repeat(data, at))
                term *= detector_mass_density(law, mass_1, mass_2, shrink)
            store(terms, at * BATCH, term * repeat(data, at + WEIGHT * stride))
    integral = widen(0.0)
    for at in range(len(terms)):
        term = load_wide(terms, at * BATCH) * cubic_at(density, repeat(data, at))
        store(terms, at * BATCH, term)
        integral += term
    return integral


@hot_kernel
def sum_runs(
    runs: Runs,
    events: Events,
    law: MassLaw,
    lanes: Lanes,
    work: Array,
    integrals: Array,
    record: Array,
) -> None:
    """Fill one slot a run, and unless it is empty ``record`` (samples, LANES) with the terms."""
    recorded = 0
    for run in range(len(runs.start)):
        end, integral = runs.start[run] + runs.samples[run], widen(0.0)
        for first in range(runs.start[run], end, STRETCH):
            count = min(STRETCH, end - first)
            _chance_seen(runs, run, events, lanes, first, count, work)
            integral += _sum_terms(runs, run, events, law, lanes, first, work[_SEEN, :count])
            for at in range(count if len(record) else 0):
                store(record, (recorded + at) * LANES, load(work[_SEEN], at * BATCH))
            recorded += count
        store(integrals, runs.slot[run] * BATCH, integral)
