"""Covariate shift between each source and the target, before and after tilting."""

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.colors import Normalize

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.numerics.arrays import Floats
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot, label, new_figure

STAGES = ("Before tilting", "After tilting")
MOST_COLUMNS = 40
MOST_SPOKES = 10


def _shifts(findings: Findings, most_terms: int) -> tuple[list[str], list[str], Floats]:
    """Sources by their largest shift, the most shifted terms, and (2, sources, terms) shifts."""
    shifts = {site.name: site.shift for site in findings.sites if site.shift is not None}
    if not shifts:
        raise NothingToDraw("No source was tilted, so there is no covariate shift to show.")
    values = np.array([[one.before, one.after] for one in shifts.values()], dtype=float)
    sizes = np.abs(np.nan_to_num(values[:, 0]))
    terms = np.sort(np.argsort(-sizes.max(axis=0), kind="stable")[:most_terms])
    order, names = np.argsort(-sizes.max(axis=1), kind="stable"), list(shifts)
    chosen = values[order][:, :, terms].transpose(1, 0, 2)
    return [names[i] for i in order], [findings.shift_terms[i] for i in terms], chosen


def _footnote(findings: Findings, figure: Plot, shown: int, text: str = "") -> None:
    if shown < len(findings.shift_terms):
        text += f" The {shown} most shifted of {len(findings.shift_terms)} terms are shown."
    if text:
        figure.supxlabel(text.strip(), fontsize=9)


def heat_map(findings: Findings) -> Plot:
    sites, terms, values = _shifts(findings, MOST_COLUMNS)
    count, sites, values = len(sites), sites[: style.MOST_SOURCES], values[:, : style.MOST_SOURCES]
    beside = len(terms) <= 8
    height = 0.5 + 0.21 * len(sites) + 0.075 * max(len(label(term, 24)) for term in terms)
    figure = new_figure(max(height, 2.4) if beside else 2 * height)
    panels = figure.subplots(*((1, 2) if beside else (2, 1)), sharey=True)
    limit = min(max(float(np.abs(np.nan_to_num(values)).max()), 0.2), 2)
    colours = colormaps["PuOr_r"].with_extremes(bad="#dddddd")
    for axes, stage, shifts in zip(panels, STAGES, values, strict=True):
        edges = np.arange(len(terms) + 1) - 0.5, np.arange(len(sites) + 1) - 0.5
        mesh = axes.pcolormesh(
            *edges,
            shifts,
            cmap=colours,
            norm=Normalize(-limit, limit),
            edgecolors="white",
            linewidth=0.5,
        )
        for (row, column), value in np.ndenumerate(shifts if beside else np.zeros((0, 0))):
            text = "–" if np.isnan(value) else f"{round(value, 2) + 0.0:.2f}"
            ink = "white" if abs(value) > 0.6 * limit else style.INK
            axes.text(column, row, text, ha="center", va="center", size=7, color=ink)
        axes.set_title(stage)
        axes.set_xticks(range(len(terms)), [label(term, 24) for term in terms], rotation=90)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        style.row_axis(axes, [label(site, 20).replace(r"\$", "$") for site in sites])
    bar = figure.colorbar(mesh, ax=panels, shrink=min(1, 3 / height), label="SDs")
    assert bar.solids is not None
    bar.solids.set(rasterized=False, edgecolor="face")
    _footnote(findings, figure, len(terms))
    style.note_rows(figure, count, "that are most shifted")
    return figure


def radar(findings: Findings) -> Plot:
    sites, terms, values = _shifts(findings, MOST_SPOKES)
    if len(terms) < 3:
        raise NothingToDraw("A radar plot needs three or more tilted terms.")
    figure = new_figure(4.0)
    figure.set_layout_engine("constrained", w_pad=0.15)
    panels = figure.subplots(1, 2, subplot_kw={"projection": "polar"})
    angles = np.linspace(0, 2 * np.pi, len(terms) + 1)
    limit = 1.1 * max(float(np.abs(np.nan_to_num(values)).max()), 0.1)
    ticks = ticker.MaxNLocator(5, symmetric=True).tick_values(-limit, limit)
    step = float(ticks[1] - ticks[0])
    rings = [ring for ring in step * np.arange(-3, 4) if abs(ring) < limit]
    named = min(len(sites), len(style.PALETTE))
    for axes, stage, shifts in zip(panels, STAGES, values, strict=True):
        axes.set_theta_offset(np.pi / 2)
        lines = []
        for index, shift in enumerate(np.nan_to_num(shifts)):
            look = {"color": "#bbbbbb", "linewidth": 0.6, "zorder": 1}
            if index < named:
                look = {"color": style.PALETTE[index], "marker": "osD^vP"[index], "markersize": 3}
            lines += axes.plot(angles, [*shift, shift[0]], **look)
        (target,) = axes.plot(angles, np.zeros_like(angles), "--", color=style.INK, linewidth=1)
        axes.set_xticks(angles[:-1], [style.wrapped(term, 14) for term in terms], size=8)
        for text, angle in zip(axes.get_xticklabels(), angles, strict=False):
            side = round(float(np.sin(angle)), 6)
            text.set_horizontalalignment("right" if side > 0 else "left" if side < 0 else "center")
        axes.tick_params(axis="x", pad=-1)
        axes.set_ylim(-1.3 * limit, limit)
        axes.set_yticks(rings, [""] * len(rings))
        axes.grid(color="#e2e2e2")
        axes.set_title(stage, pad=14)
    names = [f" {label(site, 18)}" for site in sites[:named]]
    if len(sites) > named:
        names.append(f"{len(sites) - named} less shifted")
    figure.legend(
        [target, *lines[: len(names)]], ["target", *names], loc="outside upper center", ncols=4
    )
    _footnote(findings, figure, len(terms), f"The rings are {step:g} SDs apart.")
    return figure
