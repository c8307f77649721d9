"""Numbers as they are quoted in the terminal, in figures and in reports."""

import math
from collections.abc import Mapping


def rounded(interval: Mapping[str, float]) -> tuple[str, str, str]:
    """The median and its distances to the upper and lower ends, to two digits of the smaller."""
    median = interval["median"]
    above, below = interval["upper"] - median, median - interval["lower"]
    smaller = min(above, below) or max(above, below) or abs(median) or 1.0
    decimals = max(0, 1 - math.floor(math.log10(float(f"{smaller:.1e}"))))
    return f"{median:.{decimals}f}", f"{above:.{decimals}f}", f"{below:.{decimals}f}"


def interval_text(interval: Mapping[str, float]) -> str:
    return "{} +{} -{}".format(*rounded(interval))
