"""Numbers and names as they are quoted in the terminal, in figures and in reports."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

_SYMBOLS = {
    "H0": "H₀",
    "Om0": "Ωₘ",
    "w0": "w₀",
    "wa": "wₐ",
    "Xi0": "Ξ₀",
    "beta1": "β₁",
    "beta2": "β₂",
}


def rounded(interval: Mapping[str, float]) -> tuple[str, str, str]:
    """The median and its distances to the upper and lower ends, to two digits of the smaller."""
    median = interval["median"]
    above, below = interval["upper"] - median, median - interval["lower"]
    smaller = min(above, below) or max(above, below) or abs(median) or 1.0
    decimals = max(0, 1 - math.floor(math.log10(float(f"{smaller:.1e}"))))
    return f"{median:.{decimals}f}", f"{above:.{decimals}f}", f"{below:.{decimals}f}"


def interval_text(interval: Mapping[str, float], minus: str = "-") -> str:
    return "{} +{} -{}".format(*rounded(interval)).replace("-", minus)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def tally(kinds: Iterable[str]) -> str:
    """How many there are of each, such as ``62 found, 138 missed``."""
    return ", ".join(f"{count:,} {kind}" for kind, count in sorted(Counter(kinds).items()))


def symbol(name: str) -> str:
    """A parameter's name as a physicist writes it: ``beta1_ztf`` gives ``β₁ (ztf)``."""
    for stem, written in _SYMBOLS.items():
        if name == stem:
            return written
        if name.startswith(f"{stem}_"):
            return f"{written} ({name.removeprefix(f'{stem}_')})"
    return name
