"""What the figures share: colours, the figure itself, safe labels, axes and the forest plot."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flower_tfl.errors import printable, shortened
from flower_tfl.numerics.arrays import Floats
from flower_tfl.results.tables import Bounds
from flower_tfl.study.estimator_table import RECIPES, Estimator

# Colours and settings

INK = "#222222"
DARK_GREY = "#555555"
MUTED = "#8a8a8a"
LIGHT_GREY = "#cccccc"

# Okabe and Ito's palette, which every common kind of colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE)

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

WIDTH = 8.0
"""Of every figure, in inches."""

MOST_SOURCES = 50
"""A figure with a row for each source shows no more than so many, the most extreme."""

LARGEST_LOG_RATIO = math.log(1000)


class Look(NamedTuple):
    colour: str
    marker: str


def look_of(estimator: Estimator) -> Look:
    return Look(RECIPES[estimator].colour, RECIPES[estimator].marker)


# The figure


class NothingToDraw(Exception):
    """The study has no such figure. The text says why."""


class Plot(Figure):
    """A Figure that shows in a notebook without pyplot."""

    def svg(self, salt: str = "tfl") -> str:
        """As SVG, with text kept as text, and the same bytes each time."""
        buffer = io.StringIO()
        settings = RC | {"svg.fonttype": "none", "svg.hashsalt": salt}
        no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw it
            self.savefig(buffer, format="svg", metadata=no_metadata)
        return buffer.getvalue()

    def pdf(self) -> bytes | None:
        """As PDF, with its letters embedded. None if that font lacks a letter of the user's."""
        buffer = io.BytesIO()
        settings = RC | {"pdf.fonttype": 3}
        no_metadata = dict.fromkeys(["CreationDate", "Creator", "Producer"])
        self.set_layout_engine(None)  # `svg` has laid it out
        with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("error", "Glyph .* missing")
            try:
                self.savefig(buffer, format="pdf", metadata=no_metadata)
            except UserWarning:
                return None
        return buffer.getvalue()

    def _repr_svg_(self) -> str:
        return self.svg()


def new_figure(height: float) -> Plot:
    return Plot(figsize=(WIDTH, height), layout="constrained")


def legend_above(figure: Figure, axes: Axes, columns: int = 4) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)


def note_omitted_sources(figure: Figure, sources: int, which_are_shown: str) -> None:
    """Say so, if there were more sources than a figure has rows for."""
    if sources > MOST_SOURCES:
        figure.suptitle(f"The {MOST_SOURCES} of {sources:,} sources {which_are_shown}", fontsize=9)


# Labels


def label(text: str, most: int = 40) -> str:
    """A user's text as a label: on one line, of bounded length, and never mathematics."""
    return shortened(printable(text).replace("\n", " "), most).replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    """A user's text as a label of up to three lines."""
    lines = textwrap.wrap(printable(text), width, max_lines=3)
    return "\n".join(label(line, 200) for line in lines)


def with_axis_kind(measure: str, is_ratio: bool) -> str:
    return f"{measure} (log axis)" if is_ratio else measure


# Axes. Effects are given on the link's scale, and a ratio is drawn on a log axis.


def on_axis(values: Floats, is_ratio: bool) -> Floats:
    """Where effects on the link's scale fall on their axis."""
    return np.exp(np.clip(values, -50, 50)) if is_ratio else values


def span(values: Any, is_ratio: bool) -> tuple[float, float]:
    """Axis limits on the link's scale that hold the values and the null value, with a margin."""
    points = np.append(values, 0.0)
    points = points[np.isfinite(points)]
    if is_ratio:
        points = np.clip(points, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    margin = 0.06 * float(np.ptp(points)) or 0.1
    return float(points.min()) - margin, float(points.max()) + margin


def ratio_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """Make "x" or "y" a log axis from exp(low) to exp(high), with round ratios as ticks."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (math.exp(low), math.exp(high))})
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(ticker.FixedLocator(_ratio_ticks(low, high)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.6g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _ratio_ticks(low: float, high: float) -> list[float]:
    """The finest series of round ratios that puts at most seven ticks on the axis."""
    least = math.exp(low)
    greatest = math.exp(high)
    decades = [10.0**power for power in range(-4, 5)]
    series = [
        decades[::2],
        decades,
        [base * decade for decade in decades for base in (1, 3)],
        [base * decade for decade in decades for base in (1, 2, 5)],
    ]
    if least > 0.2 and greatest < 5:
        series.append([0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4])
    visible = [[tick for tick in ticks if least <= tick <= greatest] for ticks in series]
    finest = max((ticks for ticks in visible if len(ticks) <= 7), key=len)
    if len(finest) >= 3 or high - low >= 1.5:
        return finest
    evenly_spaced = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(least, greatest)
    return [tick for tick in evenly_spaced if least <= tick <= greatest]


def row_axis(axes: Axes, rows: Sequence[str]) -> None:
    """Name the rows down the y axis, the first at the top."""
    axes.set_yticks(range(len(rows)), [label(row) for row in rows])
    axes.set_ylim(len(rows) - 0.45, -0.55)
    axes.tick_params(axis="y", length=0, pad=6)


def horizontal_null_line(axes: Axes, is_ratio: bool) -> None:
    axes.axhline(1.0 if is_ratio else 0.0, color=MUTED, linewidth=0.8, linestyle=":")


# The forest plot


class Series(NamedTuple):
    """An effect and a look for each row of a forest plot. `name` is for the legend."""

    effects: Sequence[Bounds]
    looks: Sequence[Look]
    name: str = ""


def estimator_series(estimator: Estimator, effects: Sequence[Bounds]) -> Series:
    return Series(effects, [look_of(estimator)] * len(effects), estimator)


def forest(
    axes: Axes, rows: Sequence[str], all_series: Sequence[Series], is_ratio: bool = False
) -> None:
    """Draw an interval for each row of each series. An arrowhead marks what runs off the axis."""
    low, high = span([series.effects for series in all_series], is_ratio)
    for index, series in enumerate(all_series):
        offset = (index - (len(all_series) - 1) / 2) * 0.7 / len(all_series)
        _draw_series(axes, series, np.arange(len(rows)) + offset, low, high, is_ratio)
    axes.axvline(1.0 if is_ratio else 0.0, color=MUTED, linewidth=0.8, linestyle=":")
    if is_ratio:
        ratio_axis(axes, "x", low, high)
    else:
        axes.set_xlim(low, high)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    row_axis(axes, rows)


def _draw_series(
    axes: Axes, series: Series, y: Floats, low: float, high: float, is_ratio: bool
) -> None:
    effects = np.array(series.effects)
    estimate, left, right = on_axis(np.clip(effects, low, high), is_ratio).T
    is_off_the_axis = (effects[:, 0] < low) | (effects[:, 0] > high)
    estimate = np.where(is_off_the_axis, np.nan, estimate)
    overruns = [
        (np.fmin.reduce(effects, axis=1) < low, low, "<"),
        (np.fmax.reduce(effects, axis=1) > high, high, ">"),
    ]
    for look in dict.fromkeys(series.looks):
        has_look = np.array([row_look == look for row_look in series.looks])
        colour, marker = look
        axes.hlines(y[has_look], left[has_look], right[has_look], color=colour, linewidth=1.4)
        axes.plot(
            estimate[has_look], y[has_look], marker, color=colour, markersize=4.5, label=series.name
        )
        for runs_off, end, arrowhead in overruns:
            arrow_y = y[has_look & runs_off]
            if len(arrow_y):
                arrow_x = on_axis(np.full(len(arrow_y), end), is_ratio)
                axes.plot(arrow_x, arrow_y, arrowhead, color=colour, markersize=5, clip_on=False)
