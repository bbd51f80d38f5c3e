"""What the figures share: colours, safe labels, ratio axes and the forest plot."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flower_tfl.errors import printable, shortened

WIDTH = 8.0
INK, MUTED = "#222222", "#8a8a8a"

# Okabe and Ito's palette, which every common kind of colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#56B4E9",
    "#CC79A7",
)
LOOKS = {
    "target_only": ("#555555", "s"),
    "fed_ss_naive": (ORANGE, "v"),
    "fed_ss": (SKY, "^"),
    "fed_bs": (BLUE, "o"),
    "fed_transport": (PURPLE, "P"),
    "fed_adaptive": (VERMILION, "D"),
}
RC = {
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "legend.frameon": False,
    "text.usetex": False,
    "text.parse_math": True,
}
MOST_SOURCES = 50
"""A figure with a row for each source shows no more than so many, the most extreme."""
LARGEST_LOG_RATIO = math.log(1000)

Triple = tuple[float, float, float]
"""An estimate and its interval's ends, on the link scale."""


class NothingToDraw(Exception):
    """The study has no such figure. The text says why."""


class Plot(Figure):
    """A Figure that shows in a notebook without pyplot."""

    def svg(self, salt: str = "tfl") -> str:
        """With text kept as text, and the same bytes each time."""
        buffer, settings = io.StringIO(), {**RC, "svg.fonttype": "none", "svg.hashsalt": salt}
        with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw it
            blank = dict.fromkeys(["Date", "Creator", "Format", "Type"])
            self.savefig(buffer, format="svg", metadata=blank)
        return buffer.getvalue()

    def pdf(self) -> bytes | None:
        """For print, with its letters embedded. None if that font lacks a letter of the user's."""
        buffer, settings = io.BytesIO(), RC | {"pdf.fonttype": 3}
        self.set_layout_engine(None)  # `svg` has laid it out
        with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("error", "Glyph .* missing")
            try:
                blank = dict.fromkeys(["CreationDate", "Creator", "Producer"])
                self.savefig(buffer, format="pdf", metadata=blank)
            except UserWarning:
                return None
        return buffer.getvalue()

    def _repr_svg_(self) -> str:
        return self.svg()


def new_figure(height: float) -> Plot:
    return Plot(figsize=(WIDTH, height), layout="constrained")


def label(text: str, most: int = 40) -> str:
    """A user's text as a label: on one line, of bounded length, and never mathematics."""
    return shortened(printable(text).replace("\n", " "), most).replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    return "\n".join(
        label(line, 200) for line in textwrap.wrap(printable(text), width, max_lines=3)
    )


def ratio_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """A log axis from exp(low) to exp(high), with round ratios as ticks."""
    ends = math.exp(low), math.exp(high)
    decades = range(-4, 5)
    choices = [
        [10.0**power for power in decades][::2],
        [10.0**power for power in decades],
        [base * 10.0**power for power in decades for base in (1, 3)],
        [base * 10.0**power for power in decades for base in (1, 2, 5)],
        [0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4] if ends[0] > 0.2 and ends[1] < 5 else [],
    ]
    inside = [[tick for tick in ticks if ends[0] <= tick <= ends[1]] for ticks in choices]
    ticks = max((one for one in inside if len(one) <= 7), key=len)
    if len(ticks) < 3 and high - low < 1.5:
        even = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*ends)
        ticks = [tick for tick in even if ends[0] <= tick <= ends[1]]
    axes.set(**{f"{which}scale": "log", f"{which}lim": ends})
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(ticker.FixedLocator(ticks))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.6g}"))
    axis.set_minor_locator(ticker.NullLocator())


def span(values: Any, ratio: bool, null: bool = True) -> tuple[float, float]:
    """Axis limits on the link scale that hold the values, with a margin."""
    finite = np.append(values, 0.0) if null else np.ravel(values)
    finite = finite[np.isfinite(finite)]
    if ratio:
        finite = np.clip(finite, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    margin = 0.06 * float(np.ptp(finite)) or 0.1
    return float(finite.min()) - margin, float(finite.max()) + margin


def forest(
    axes: Axes,
    rows: Sequence[str],
    series: Sequence[tuple[str, Sequence[Triple]]],
    ratio: bool = False,
    looks: Sequence[tuple[str, str]] | None = None,
) -> None:
    """One line for each row and series. An arrowhead marks what runs off the axis.

    `looks` gives a colour and a marker for each row; by default each series has its estimator's.
    """
    low, high = span([triples for _, triples in series], ratio)
    place = np.exp if ratio else np.asarray
    for index, (name, triples) in enumerate(series):
        y = np.arange(len(rows)) + (index - (len(series) - 1) / 2) * 0.7 / len(series)
        values = np.array(triples)
        estimate, left, right = place(np.clip(values, low, high)).T
        estimate = np.where((values[:, 0] < low) | (values[:, 0] > high), np.nan, estimate)
        least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        styles = looks or [LOOKS[name]] * len(rows)
        for look in dict.fromkeys(styles):
            own = np.array([style == look for style in styles])
            axes.hlines(y[own], left[own], right[own], color=look[0], linewidth=1.4)
            axes.plot(estimate[own], y[own], look[1], color=look[0], markersize=4.5, label=name)
            for end, beyond, head in ((low, least < low, "<"), (high, most > high, ">")):
                if len(off := y[own & beyond]):
                    ends = np.full(len(off), place(end))
                    axes.plot(ends, off, head, color=look[0], markersize=5, clip_on=False)
    axes.axvline(float(place(0.0)), color=MUTED, linewidth=0.8, linestyle=":")
    if ratio:
        ratio_axis(axes, "x", low, high)
    else:
        axes.set_xlim(low, high)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    row_axis(axes, rows)


def row_axis(axes: Axes, rows: Sequence[str]) -> None:
    axes.set_yticks(range(len(rows)), [label(row) for row in rows])
    axes.set_ylim(len(rows) - 0.45, -0.55)
    axes.tick_params(axis="y", length=0, pad=6)


def note_rows(figure: Figure, count: int, which: str) -> None:
    if count > MOST_SOURCES:
        figure.suptitle(f"The {MOST_SOURCES} of {count:,} sources {which}", fontsize=9)


def legend_above(figure: Figure, axes: Axes, columns: int = 4) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)
