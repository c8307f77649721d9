"""What every likelihood kernel is told of a batch of parameter points."""

import math
from typing import NamedTuple

from .cosmology import DISTANCE_NODES, FIRST_LOG_X, LOG_STEP, SPEED_OF_LIGHT, cubic_weights
from .jit import Array, hot_kernel, inline
from .simd import LANES, WIDE, Vector, floor, gather, larger, load, smaller, transpose_square

BATCH = WIDE
"""The most points in one call. Integrals are stored as (slot, BATCH)."""

# Columns of Points.searches. An edge width of zero is the step.
SEARCH_COLUMNS = 6
BETA1, BETA2, EDGE_WIDTH, MASS_SLOPE1, MASS_SLOPE2, MASS_CUT = range(SEARCH_COLUMNS)

Curve = tuple[Array, int, tuple[float, float, float, float]]


class Points(NamedTuple):
    log_scale: Array
    """ln(H0 / c), per Mpc: float64 (points)."""
    by_redshift: Array
    """Cosmology curves, with one row for all points where only H0 is free."""
    by_distance: Array
    searches: Array
    """float32 (points, searches, 6)."""
    reach: Array
    """Mpc at the engine's nodes in |cos ι|: float32 (points, searches, nodes)."""


@hot_kernel
def insert_free(points: Array, fixed: Array, columns: Array, limits: Array, values: Array) -> int:
    """Fill ``values``. Returns the flat index of an entry outside its limits, or else -1."""
    for point in range(len(points)):
        for column in range(len(fixed)):
            values[point, column] = fixed[column]
        for free in range(len(columns)):
            if not limits[0, free] <= points[point, free] <= limits[1, free]:
                return point * len(columns) + free
            values[point, columns[free]] = points[point, free]
    return -1


@hot_kernel
def fill_points(
    values: Array, sources: Array, quadratic: Array, nodes: Array, points: Points
) -> None:
    """``sources`` (searches, 6) says where each column is in ``values``, or is -1 for zero."""
    for point in range(len(values)):
        points.log_scale[point] = math.log(values[point, 0] / SPEED_OF_LIGHT)
        for search in range(len(sources)):
            own = points.searches[point, search]
            for column in range(SEARCH_COLUMNS):
                source = sources[search, column]
                own[column] = values[point, source] if source >= 0 else 0.0
            if quadratic[search]:
                reach, rise, base = points.reach[point, search], own[BETA1], own[BETA2]
                for node in range(len(nodes)):
                    reach[node] = rise * nodes[node] * nodes[node] + base


@inline
def cosmology_row(points: Points, point: int) -> int:
    return min(point, len(points.by_distance) - 1)


@inline
def place_curve(points: Points, point: int, curve: int) -> Curve:
    """A cosmology curve, slid by the point's H0 onto the grid where ln D = row × LOG_STEP."""
    position = (points.log_scale[point] - FIRST_LOG_X) / LOG_STEP
    whole = math.floor(position)
    values = points.by_distance[cosmology_row(points, point), curve]
    return values, whole, cubic_weights(position - whole)


@inline
def curve_on_rows(curve: Curve, row: int) -> Vector:
    """At sixteen rows of the distance grid."""
    values, offset, (a, b, c, d) = curve
    node = min(max(offset + row - 1, 0), DISTANCE_NODES - LANES - 3)
    near = a * load(values, node) + b * load(values, node + 1)
    return near + c * load(values, node + 2) + d * load(values, node + 3)


@inline
def interpolate_lanes(table: Array, starts: Vector, nodes: int, position: Vector) -> Vector:
    """Linear interpolation in ``table[starts : starts + nodes]``, held constant beyond its ends."""
    position = smaller(nodes - 1.0, larger(0.0, position))
    node = smaller(nodes - 2.0, floor(position))
    below = gather(table, 0, starts + node)
    return below + (position - node) * (gather(table, 1, starts + node) - below)


@inline
def transpose(by_point: Array, slots: int, count: int, integrals: Array) -> None:
    """From (points, slots) to (slots, BATCH), in squares of sixteen."""
    for slot in range(0, slots, LANES):
        for point in range(0, count, LANES):
            transpose_square(
                by_point, point * slots + slot, slots, integrals, slot * BATCH + point, BATCH
            )
