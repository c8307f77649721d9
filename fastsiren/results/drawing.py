"""The look that all figures share, and their files."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, NullFormatter

from fastsiren.results.page import PIXELS_PER_INCH

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, GREY = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#777777"
)  # fmt: skip
AXIS_LABELS = {
    "distance": "Luminosity distance [Mpc]",
    "cos_iota": "|cos ι|  (0 edge-on, 1 face-on)",
}
_STYLE: dict[str, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, PINK, SKY, GREY]),
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    # Names come from users, and a dollar sign in one is not mathematics. Write symbols in Unicode.
    "text.parse_math": False,
}


def render(name: str, draw: Callable[[Figure], object]) -> dict[str, bytes]:
    """Have ``draw`` fill a new figure and set its size. Gives ``NAME.png`` and ``NAME.pdf``."""
    files = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(dpi=PIXELS_PER_INCH, layout="constrained")
        draw(figure)
        if engine := figure.get_layout_engine():
            # Once, here: savefig would lay out and draw twice for each file.
            engine.execute(figure)
            figure.set_layout_engine(None)
        # Without its date, the same figure gives the same PDF.
        for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            stream = io.BytesIO()
            figure.savefig(stream, format=suffix, metadata=metadata)
            files[f"{name}.{suffix}"] = stream.getvalue()
    return files


def plain_ticks(axis: Axis, steps: Sequence[float] = (1.0, 3.0)) -> None:
    """Label a logarithmic axis with plain numbers, at these multiples of each power of ten."""
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
