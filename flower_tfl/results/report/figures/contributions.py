"""Each source's weight and its own effect, against its size: one point each, however many."""

import math

from matplotlib import ticker
from matplotlib.axes import Axes

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot, new_figure

LOOKS = {
    "selected": (style.BLUE, "o", "selected"),
    "partial": (style.ORANGE, "^", "partial answer"),
    "excluded": (style.VERMILION, "X", "excluded by the test"),
}


def by_size(findings: Findings) -> Plot:
    sources, weights = [site for site in findings.sites[1:] if site.rows], wording.weights(findings)
    if not sources:
        raise NothingToDraw("No source answered.")
    gaps = {site.name: site.difference.estimate for site in sources if site.difference}
    figure = new_figure(3.3)
    panels = figure.subplots(1, 1 + bool(gaps), squeeze=False)[0]
    ratio, size = findings.analysis.has_ratios, 3.5 if len(sources) > 60 else 5
    heights = [{site.name: 100 * weights.get(site.name, 0) for site in sources}, gaps]
    if gaps:
        low, high = style.span(list(gaps.values()), ratio)
        if ratio:
            heights[1] = {name: math.exp(min(max(gap, low), high)) for name, gap in gaps.items()}
            style.ratio_axis(panels[1], "y", low, high)
        panels[1].axhline(float(ratio), color=style.MUTED, linewidth=0.8, linestyle=":")
        panels[1].set_ylabel(
            "Own effect ÷ target's (log axis)" if ratio else "Own effect − target's"
        )
    for axes, height in zip(panels, heights, strict=False):
        for standing, (colour, marker, name) in LOOKS.items():
            own = [s for s in sources if wording.standing(s) == standing and s.name in height]
            if own:
                x, y = [site.rows or 0 for site in own], [height[site.name] for site in own]
                look = {"color": colour, "markersize": size, "markeredgewidth": 0, "alpha": 0.7}
                axes.plot(x, y, marker, label=f"{name} ({len(own):,})", **look)
        _size_axis(axes, [site.rows or 1 for site in sources], wording.unit(findings))
    panels[0].set_ylabel(f"Weight in {findings.study.primary} (%)")
    style.legend_above(figure, panels[0])
    return figure


def _size_axis(axes: Axes, rows: list[int], unit: str) -> None:
    low, high = min(rows) / 1.6, max(rows) * 1.6
    axes.set(
        xscale="log", xlim=(low, high), xlabel=f"{unit.capitalize()}s in the answer (log axis)"
    )
    steps = (1, 2, 5) if high / low < 100 else (1, 3) if high / low < 1000 else (1,)
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
