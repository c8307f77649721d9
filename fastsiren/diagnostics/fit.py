"""The check of fit: does the reach model describe which counterparts were found?"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from fastsiren.arrays import Floats
from fastsiren.catalogue.event import Event
from fastsiren.diagnostics.findings import Columns, Findings

_MOST_BINS, _LEAST_IN_BIN = 6, 10
_FALSE_ALARMS = 0.01


def count_outcomes(events: Sequence[Event], columns: Columns) -> Findings:
    """Found and missed counts beside the prediction, in bins of the events' medians.

    A missed event counts by the chance that it was covered, so partial coverage biases nothing.
    """
    seen = np.array([event.counterpart in ("found", "hostless") for event in events])
    trial, chance = columns["trial"], columns["chance"]
    rows = []
    for axis in ("distance", "cos_iota"):
        usable = (trial > 0) & np.isfinite(columns[axis])
        if not usable.any():
            continue
        value = columns[axis][usable]
        edges = _bin_edges(value)
        place = np.searchsorted(edges[1:-1], value, side="right")
        sums = [
            np.bincount(place, (trial * each)[usable], len(edges) - 1)
            for each in (seen, ~seen, chance, chance * (1 - chance))
        ]
        sums[-1] = np.sqrt(sums[-1])
        rows += [
            (axis, *span, *counts)
            for span, *counts in zip(itertools.pairwise(edges), *sums, strict=True)
        ]
    if not rows:
        return Findings()
    names = ("axis", "low", "high", "found", "missed", "expected_found", "expected_sigma")
    table = {
        name: np.array(each) for name, each in zip(names, zip(*rows, strict=True), strict=True)
    }
    # The added 1 keeps a single surprise in a nearly certain bin from counting for too much.
    squares = (table["found"] - table["expected_found"]) ** 2 / (table["expected_sigma"] ** 2 + 1)
    p_value = float(chdtrc(len(rows), squares.sum()))
    findings = Findings(figures={"fit_p_value": p_value}, tables={"fit": table})
    if p_value < _FALSE_ALARMS:
        axis, low, high, found, _, expected, _ = rows[int(np.argmax(squares))]
        findings.warnings.append(
            f"The reach model does not describe the data (p = {p_value:.1g}): at {axis} {low:.3g} "
            f"to {high:.3g}, {found:.0f} counterparts were found and {expected:.1f} expected. "
            'H0 may be biased. Set reach = "spline" and edge = "sigmoid".'
        )
    return findings


def _bin_edges(values: Floats) -> Floats:
    bins = int(np.clip(len(values) // _LEAST_IN_BIN, 1, _MOST_BINS))
    return np.quantile(values, np.linspace(0, 1, bins + 1))
