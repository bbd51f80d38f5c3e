"""Figures of the patients and the sites.

In order: the flow of patients; balance and overlap at the target; each source's covariate shift;
and each source's test, own effect and weight. `figures.py` lists them by name.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings, SiteRecord
from flower_tfl.numerics.arrays import Floats
from flower_tfl.results.report import figure_style as style
from flower_tfl.results.report import patient_views, wording
from flower_tfl.results.report.figure_style import Look, NothingToDraw, Plot, label, new_figure
from flower_tfl.results.report.patient_views import BALANCED, Total
from flower_tfl.results.tables import bounds, described_sites
from flower_tfl.study.plan import ANALYSED, READ

# The flow of patients


class _Box(NamedTuple):
    text: str
    left_out_before: str = ""


def flow(findings: Findings) -> Plot:
    """The flow diagram: the target's patients beside the sources'."""
    target = described_sites(findings)[0]
    if not target.flow:
        raise NothingToDraw("This result was saved without a flow of patients.")
    columns = [_boxes_of_steps(findings, f"The target: {wording.target(findings)}", [target])]
    if findings.sites[1:]:
        columns.append(_boxes_of_sources(findings))
    height = max(map(len, columns))
    figure = new_figure(0.2 + 0.72 * height)
    frame = {"boxstyle": "square,pad=0.45", "facecolor": "white", "edgecolor": style.MUTED}
    panels = figure.subplots(1, len(columns), squeeze=False)[0]
    for axes, boxes in zip(panels, columns, strict=True):
        axes.set(xlim=(0, 1), ylim=(height - 0.5, -0.5))
        axes.set_axis_off()
        axes.plot([0.42, 0.42], [0, len(boxes) - 1], color=style.MUTED, linewidth=1, zorder=0)
        for row, (text, left_out) in enumerate(boxes):
            axes.text(0.42, row, text, ha="center", va="center", bbox=frame, in_layout=False)
            axes.text(0.45, row - 0.5, left_out, va="center", size=8, color=style.DARK_GREY)
    return figure


def _boxes_of_sources(findings: Findings) -> list[_Box]:
    """Those asked, those that answered (with their steps, under `describe`), and those used."""
    primary = findings.study.primary
    asked = findings.sites[1:]
    answered = wording.answered(findings)
    used = wording.sources_in(findings, primary)
    n_equals = "n = about " if findings.analysis.pipeline.source_fit == "noisy" else "n = "

    title = f"{len(answered):,} answered"
    steps = [_Box(f"{title}\n{n_equals}{wording.total_rows(answered):,}")]
    if findings.study.describe and answered:
        steps = _boxes_of_steps(findings, title, answered)
    silent = len(asked) - len(answered)
    unused = len(answered) - len(used)
    last_text = f"{len(used):,} used by {primary}\n{n_equals}{wording.total_rows(used):,}"
    return [
        _Box(f"{counted(len(asked), 'source')} asked"),
        _Box(steps[0].text, f"{silent:,} gave no answer" if silent else ""),
        *steps[1:],
        _Box(last_text, f"{unused:,} not used" if unused else ""),
    ]


def _boxes_of_steps(findings: Findings, title: str, sites: list[SiteRecord]) -> list[_Box]:
    """From the rows read to the rows analysed. A step that leaves nobody out gets no box."""
    totals = patient_views.flow_totals(findings.study, sites)
    boxes = [_Box(f"{label(title, 36)}\nRows read: {_n(totals[READ])}")]
    for (_, before), (step, after) in pairwise(totals.items()):
        is_exact = before.is_exact and after.is_exact
        lost = before.least - after.least
        if lost or step == ANALYSED or not is_exact:
            name = style.wrapped(patient_views.step_name(findings.study, step), 40)
            by_arm = _counts_by_arm(findings, sites) if step == ANALYSED else ""
            left_out = f"{lost:,} left out" if lost and is_exact else ""
            boxes.append(_Box(f"{name}\n{_n(after)}{by_arm}", left_out))
    return boxes


def _counts_by_arm(findings: Findings, sites: list[SiteRecord]) -> str:
    """` (N: 40; Y: 38)`. With more than three arms, only Table 1 has them."""
    arms = findings.analysis.arms
    has_no_arms = sites[0].status == "target" and findings.study.target_data == "covariates"
    if len(arms) > 3 or has_no_arms:
        return ""
    counts = [
        f"{label(arm, 10)}: {patient_views.total([site.arm_rows[index] for site in sites])}"
        for index, arm in enumerate(arms)
    ]
    return f" ({'; '.join(counts)})"


def _n(total: Total) -> str:
    return f"n = {total}" if total.is_exact else f"n {total}"


# Balance and overlap at the target


def balance(findings: Findings) -> Plot:
    """The Love plot: each term's difference between the arms, before and after weighting."""
    if not findings.diagnostics.overlap:
        raise NothingToDraw(
            "The target's propensity scores are not estimable, so there is no balance to show."
        )
    rows = [row for row in findings.diagnostics.balance if row.before is not None]
    if not rows:
        raise NothingToDraw(
            "No covariate that may be shown varies at the target, so there is no balance to show."
        )
    rows.sort(key=lambda row: -abs(row.before or 0))
    before, after = np.abs(np.array([[row.before, row.after] for row in rows], dtype=float)).T
    y = range(len(rows))

    figure = new_figure(1.1 + 0.2 * len(rows))
    axes = figure.subplots()
    axes.hlines(y, before, after, color=style.LIGHT_GREY, zorder=0)
    hollow: dict[str, Any] = {"color": style.VERMILION, "fillstyle": "none"}
    solid: dict[str, Any] = {"color": style.BLUE, "markersize": 4.5}
    axes.plot(before, y, "o", label="before weighting", clip_on=False, **hollow)
    axes.plot(after, y, "s", label="after propensity weighting", clip_on=False, **solid)
    limit_name = f"usual limit, {BALANCED}"
    axes.axvline(BALANCED, color=style.MUTED, linestyle="--", linewidth=0.9, label=limit_name)
    axes.set_xlim(0, 1.08 * max(before.max(), after.max(), BALANCED))
    axes.set_xlabel("Absolute standardised mean difference between the arms")
    style.row_axis(axes, [row.term for row in rows])
    style.legend_above(figure, axes)
    return figure


def overlap(findings: Findings) -> Plot:
    """Histograms of the target's propensity scores in each arm."""
    counts_by_arm = findings.diagnostics.overlap
    if not counts_by_arm:
        raise NothingToDraw("The target's propensity scores are not estimable.")
    if len(counts_by_arm) > 2:
        return _stacked_histograms(findings)
    return _mirrored_histograms(findings)


def _mirrored_histograms(findings: Findings) -> Plot:
    """The treated arm above the axis, and the control below."""
    study = findings.study
    control_counts, treated_counts = findings.diagnostics.overlap
    control, treated = study.levels_of(study.treatment)
    treatment = wording.name(study, study.treatment)
    bin_width = 1 / len(control_counts)
    bar_width = 0.92 * bin_width
    centres = (np.arange(len(control_counts)) + 0.5) * bin_width

    figure = new_figure(2.9)
    axes = figure.subplots()
    bars: list[Any] = [
        axes.bar(centres, [n or 0 for n in treated_counts], bar_width, color=style.BLUE),
        axes.bar(centres, [-(n or 0) for n in control_counts], bar_width, color=style.ORANGE),
    ]
    names = [label(f"{treatment}: {treated} (above)"), label(f"{treatment}: {control} (below)")]

    largest_withheld = max(findings.diagnostics.min_cell - 1, 1)
    withheld = [
        (centre, sign * largest_withheld)
        for counts, sign in ((control_counts, -1), (treated_counts, 1))
        for centre, count in zip(centres, counts, strict=True)
        if count is None
    ]
    if withheld:
        x, heights = zip(*withheld, strict=True)
        bars.append(
            axes.bar(x, heights, bar_width, fill=False, edgecolor=style.MUTED, linewidth=0.7)
        )
        names.append("withheld (not to scale)")

    axes.axhline(0, color=style.INK, linewidth=0.6)
    axes.set_xlim(0, 1)
    axes.set_xlabel("Propensity score: fitted probability of treatment")
    axes.set_ylabel(wording.units_heading(findings))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, nbins=7))
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{abs(value):,.0f}"))
    figure.legend(bars, [f" {name}" for name in names], loc="outside upper center", ncols=3)
    return figure


def _stacked_histograms(findings: Findings) -> Plot:
    """A panel for each arm."""
    arms = findings.analysis.arms
    counts_by_arm = findings.diagnostics.overlap
    bins = len(counts_by_arm[0])
    centres = (np.arange(bins) + 0.5) / bins
    figure = new_figure(0.7 + 0.8 * len(arms))
    panels = figure.subplots(len(arms), 1, sharex=True)
    for axes, counts, arm in zip(panels, counts_by_arm, arms, strict=True):
        axes.bar(centres, [count or 0 for count in counts], 0.92 / bins, color=style.BLUE)
        withheld = centres[[count is None for count in counts]]
        if len(withheld):  # an empty line that is not clipped would upset the layout
            axes.plot(withheld, np.zeros_like(withheld), "x", color=style.MUTED, clip_on=False)
        axes.set_ylabel(label(arm, 14), rotation=0, ha="right", va="center")
        axes.yaxis.set_major_locator(ticker.MaxNLocator(2, integer=True))
    panels[-1].set_xlim(0, 1)
    panels[-1].set_xlabel(f"Fitted probability of any arm but {label(arms[0])} (×: count withheld)")
    return figure


# Covariate shift

STAGES = ("Before tilting", "After tilting")
MOST_COLUMNS = 40
MOST_SPOKES = 10


def _shifts(findings: Findings, most_terms: int) -> tuple[list[str], list[str], Floats]:
    """The sources, most shifted first; the most shifted terms; and (2, sources, terms) shifts."""
    by_source = {site.name: site.shift for site in findings.sites if site.shift is not None}
    if not by_source:
        raise NothingToDraw("No source was tilted, so there is no covariate shift to show.")
    names = list(by_source)
    values = np.array([[shift.before, shift.after] for shift in by_source.values()], dtype=float)
    sizes_before = np.abs(np.nan_to_num(values[:, 0]))
    sources = np.argsort(-sizes_before.max(axis=1), kind="stable")
    terms = np.sort(np.argsort(-sizes_before.max(axis=0), kind="stable")[:most_terms])
    chosen = values[sources][:, :, terms].transpose(1, 0, 2)
    return [names[i] for i in sources], [findings.shift_terms[i] for i in terms], chosen


def _footnote(findings: Findings, figure: Plot, terms_shown: int, text: str = "") -> None:
    if terms_shown < len(findings.shift_terms):
        text += f" The {terms_shown} most shifted of {len(findings.shift_terms)} terms are shown."
    if text:
        figure.supxlabel(text.strip(), fontsize=9)


def shift(findings: Findings) -> Plot:
    """Heat maps of each source's standardised differences from the target, before and after."""
    all_sources, terms, values = _shifts(findings, MOST_COLUMNS)
    sources = all_sources[: style.MOST_SOURCES]
    values = values[:, : style.MOST_SOURCES]
    term_labels = [label(term, 24) for term in terms]
    limit = min(max(float(np.abs(np.nan_to_num(values)).max()), 0.2), 2)
    colours = colormaps["PuOr_r"].with_extremes(bad="#dddddd")

    is_narrow = len(terms) <= 8
    height = 0.5 + 0.21 * len(sources) + 0.075 * max(map(len, term_labels))
    figure = new_figure(max(height, 2.4) if is_narrow else 2 * height)
    panels = figure.subplots(1, 2, sharey=True) if is_narrow else figure.subplots(2, sharey=True)
    for axes, stage, shifts in zip(panels, STAGES, values, strict=True):
        mesh = axes.pcolormesh(
            np.arange(len(terms) + 1) - 0.5,
            np.arange(len(sources) + 1) - 0.5,
            shifts,
            cmap=colours,
            norm=Normalize(-limit, limit),
            edgecolors="white",
            linewidth=0.5,
        )
        if is_narrow:
            _write_in_cells(axes, shifts, limit)
        axes.set_title(stage)
        axes.set_xticks(range(len(terms)), term_labels, rotation=90)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        # `row_axis` escapes each dollar sign again.
        style.row_axis(axes, [label(source, 20).replace(r"\$", "$") for source in sources])

    bar = figure.colorbar(mesh, ax=panels, shrink=min(1, 3 / height), label="SDs")
    assert bar.solids is not None
    bar.solids.set(rasterized=False, edgecolor="face")
    _footnote(findings, figure, len(terms))
    style.note_omitted_sources(figure, len(all_sources), "that are most shifted")
    return figure


def _write_in_cells(axes: Axes, shifts: Floats, limit: float) -> None:
    for (row, column), value in np.ndenumerate(shifts):
        text = "–" if np.isnan(value) else f"{round(value, 2) + 0.0:.2f}"
        ink = "white" if abs(value) > 0.6 * limit else style.INK
        axes.text(column, row, text, ha="center", va="center", size=7, color=ink)


def radar(findings: Findings) -> Plot:
    """The same differences with a spoke for each term. Only the most shifted sources are named."""
    sources, terms, values = _shifts(findings, MOST_SPOKES)
    if len(terms) < 3:
        raise NothingToDraw("A radar plot needs three or more tilted terms.")
    angles = np.linspace(0, 2 * np.pi, len(terms) + 1)
    limit = 1.1 * max(float(np.abs(np.nan_to_num(values)).max()), 0.1)
    ticks = ticker.MaxNLocator(5, symmetric=True).tick_values(-limit, limit)
    ring_step = float(ticks[1] - ticks[0])
    rings = [ring for ring in ring_step * np.arange(-3, 4) if abs(ring) < limit]
    named = min(len(sources), len(style.PALETTE))

    figure = new_figure(4.0)
    figure.set_layout_engine("constrained", w_pad=0.15)
    panels = figure.subplots(1, 2, subplot_kw={"projection": "polar"})
    for axes, stage, shifts in zip(panels, STAGES, values, strict=True):
        axes.set_theta_offset(np.pi / 2)
        lines = []
        for index, of_source in enumerate(np.nan_to_num(shifts)):
            look = {"color": "#bbbbbb", "linewidth": 0.6, "zorder": 1}
            if index < named:
                look = {"color": style.PALETTE[index], "marker": "osD^vP"[index], "markersize": 3}
            lines += axes.plot(angles, [*of_source, of_source[0]], **look)
        (target,) = axes.plot(angles, np.zeros_like(angles), "--", color=style.INK, linewidth=1)
        _name_spokes(axes, angles[:-1], terms)
        axes.set_ylim(-1.3 * limit, limit)
        axes.set_yticks(rings, [""] * len(rings))
        axes.grid(color="#e2e2e2")
        axes.set_title(stage, pad=14)

    names = [f" {label(source, 18)}" for source in sources[:named]]
    if len(sources) > named:
        names.append(f"{len(sources) - named} less shifted")
    handles = [target, *lines[: len(names)]]
    figure.legend(handles, ["target", *names], loc="outside upper center", ncols=4)
    _footnote(findings, figure, len(terms), f"The rings are {ring_step:g} SDs apart.")
    return figure


def _name_spokes(axes: Axes, angles: Floats, terms: list[str]) -> None:
    """Each name is aligned so that it runs away from the circle."""
    axes.set_xticks(angles, [style.wrapped(term, 14) for term in terms], size=8)
    for text, angle in zip(axes.get_xticklabels(), angles, strict=False):
        leftward = round(float(np.sin(angle)), 6)
        if leftward == 0:
            text.set_horizontalalignment("center")
        else:
            text.set_horizontalalignment("right" if leftward > 0 else "left")
    axes.tick_params(axis="x", pad=-1)


# Each source's test, own effect and weight

SMALLEST_P = 1e-4
_LOOK_OF_STATUS = {
    "selected": Look(style.BLUE, "o"),
    "partial": Look(style.ORANGE, "^"),
    "excluded": Look(style.VERMILION, "X"),
}
_NAME_OF_STATUS = {"partial": "partial answer", "excluded": "excluded by the test"}


def _own_effect_title(is_ratio: bool) -> str:
    return "Own effect ÷ target's (log axis)" if is_ratio else "Own effect − target's"


def selection(findings: Findings) -> Plot:
    """Each tested source's p-value, beside its own effect against the target's in each arm."""
    all_tested = [site for site in findings.sites if site.p_value is not None]
    if not all_tested:
        raise NothingToDraw("No source was tested.")
    all_tested.sort(key=lambda site: -(site.p_value or 0))
    tested = all_tested[-style.MOST_SOURCES :]
    arms = wording.compared_arms(findings) if any(site.difference for site in tested) else []
    is_ratio = findings.analysis.has_ratios

    figure = new_figure(1.3 + 0.2 * len(tested))
    test_axes, *effect_axes = figure.subplots(1, 1 + len(arms), sharey=True, squeeze=False)[0]
    _draw_p_values(test_axes, findings, tested)
    for arm, axes in enumerate(effect_axes):
        _draw_own_effects(axes, findings, tested, arm)
        measure = style.wrapped(_own_effect_title(is_ratio), 80 // (1 + len(arms)))
        axes.set(title=label(arms[arm], 20), xlabel=measure)
    style.legend_above(figure, test_axes)
    if len(all_tested) > len(tested):
        figure.supxlabel(f"The {len(tested)} least p-values of {len(all_tested):,}", fontsize=9)
    return figure


def _draw_p_values(axes: Axes, findings: Findings, tested: list[SiteRecord]) -> None:
    for status, (colour, marker) in _LOOK_OF_STATUS.items():
        rows = [row for row, site in enumerate(tested) if site.status == status]
        p_values = [max(tested[row].p_value or 0, SMALLEST_P) for row in rows]
        if rows:
            axes.plot(p_values, rows, marker, color=colour, label=status)
    if findings.study.selection.rule != "none":
        alpha = 1 - findings.study.selection.level
        axes.axvline(
            alpha, color=style.MUTED, linestyle="--", linewidth=0.9, label=f"p = {alpha:g}"
        )
    axes.set(xscale="log", xlim=(SMALLEST_P / 1.6, 1.6))
    axes.set_xlabel("Selection test, p-value (log axis)")
    axes.set_xticks([SMALLEST_P, 1e-3, 0.01, 0.1, 1], ["≤0.0001", "0.001", "0.01", "0.1", "1"])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.grid(axis="y", color="#eeeeee")
    style.row_axis(axes, [site.name for site in tested])


def _draw_own_effects(axes: Axes, findings: Findings, tested: list[SiteRecord], arm: int) -> None:
    differences = [site.by_arm[arm] if site.by_arm else None for site in tested]
    series = style.Series(
        effects=[bounds(difference, findings.study.level) for difference in differences],
        looks=[_LOOK_OF_STATUS[site.status] for site in tested],
    )
    style.forest(axes, [site.name for site in tested], [series], findings.analysis.has_ratios)
    by_row = axes.get_yaxis_transform()
    for row, difference in enumerate(differences):
        if difference is None:
            axes.text(
                0.02, row, "not available", transform=by_row, va="center", size=7.5, color="#666666"
            )


def contributions(findings: Findings) -> Plot:
    """Each source's weight and its own effect, against its size: one point each, however many."""
    sources = [site for site in findings.sites[1:] if site.rows]
    if not sources:
        raise NothingToDraw("No source answered.")
    is_ratio = findings.analysis.has_ratios
    weights = wording.weights(findings)
    percentages = {site.name: 100 * weights.get(site.name, 0) for site in sources}
    differences = {site.name: site.difference.estimate for site in sources if site.difference}

    figure = new_figure(3.3)
    panels = figure.subplots(1, 2 if differences else 1, squeeze=False)[0]
    _draw_against_size(panels[0], findings, sources, percentages)
    panels[0].set_ylabel(f"Weight in {findings.study.primary} (%)")
    if differences:
        if is_ratio:
            low, high = style.span(list(differences.values()), is_ratio)
            style.ratio_axis(panels[1], "y", low, high)
            for name, difference in differences.items():
                differences[name] = math.exp(min(max(difference, low), high))
        style.horizontal_null_line(panels[1], is_ratio)
        _draw_against_size(panels[1], findings, sources, differences)
        panels[1].set_ylabel(_own_effect_title(is_ratio))
    style.legend_above(figure, panels[0])
    return figure


def _draw_against_size(
    axes: Axes, findings: Findings, sources: list[SiteRecord], heights: dict[str, float]
) -> None:
    """A point for each source that has a height, against its rows on a log axis."""
    for status, (colour, marker) in _LOOK_OF_STATUS.items():
        sites = [s for s in sources if wording.shown_status(s) == status and s.name in heights]
        if sites:
            axes.plot(
                [site.rows or 0 for site in sites],
                [heights[site.name] for site in sites],
                marker,
                label=f"{_NAME_OF_STATUS.get(status, status)} ({len(sites):,})",
                color=colour,
                markersize=3.5 if len(sources) > 60 else 5,
                markeredgewidth=0,
                alpha=0.7,
            )
    sizes = [site.rows or 1 for site in sources]
    low = min(sizes) / 1.6
    high = max(sizes) * 1.6
    axes.set(xscale="log", xlim=(low, high))
    axes.set_xlabel(f"{wording.units_heading(findings)} in the answer (log axis)")
    ticks_in_a_decade = [1, 2, 5]
    if high / low >= 100:
        ticks_in_a_decade = [1, 3] if high / low < 1000 else [1]
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=ticks_in_a_decade))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
