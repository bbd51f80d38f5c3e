"""Figures about the target: the shape of the effect, balance and overlap."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib import ticker

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot, label, new_figure
from flower_tfl.results.tables import bounds

BALANCED = 0.1


def curve(findings: Findings) -> Plot:
    if not findings.grids:
        raise NothingToDraw("The study has no continuous modifier, so there is no effect curve.")
    study, estimators = findings.study, wording.headline_estimators(findings)
    ratio = findings.analysis.has_ratios
    measure = wording.link_measure(findings.analysis).capitalize()
    arms = findings.analysis.arms[1:]
    lines = list(product(findings.grids.items(), enumerate(arms)))
    figure = new_figure(0.3 + (2.5 if len(lines) < 4 else 1.9) * len(lines))
    panels = figure.subplots(len(lines), len(estimators), sharey="row", squeeze=False)
    for row, ((modifier, grid), (index, arm)) in zip(panels, lines, strict=True):
        points = slice(index * len(grid), (index + 1) * len(grid))
        bands = np.array(
            [
                [
                    bounds(one, study.level)
                    for one in findings.estimates[name].curves[modifier][points]
                ]
                for name in estimators
            ]
        )
        low, high = style.span(bands, ratio)
        for axes, name, band in zip(row, estimators, bands, strict=True):
            middle, bottom, top = np.exp(np.clip(band, -50, 50)).T if ratio else band.T
            axes.fill_between(grid, bottom, top, color=style.LOOKS[name][0], alpha=0.2, linewidth=0)
            axes.plot(grid, middle, color=style.LOOKS[name][0])
            axes.axhline(float(ratio), color=style.MUTED, linewidth=0.8, linestyle=":")
            title = f"{label(arm, 16)}, {name}" if len(arms) > 1 else name
            axes.set(title=title, xlabel=label(modifier, 24))
            axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
        if ratio:
            style.ratio_axis(row[0], "y", low, high)
        row[0].set_ylabel(style.wrapped(measure, 26) + ("\n(log axis)" if ratio else ""))
    return figure


def model_check(findings: Findings) -> Plot:
    checks, study = findings.diagnostics.model_checks, findings.study
    if not checks:
        why = (
            "target_only has no interval"
            if findings.grids
            else "the study has no continuous modifier"
        )
        raise NothingToDraw(f"The working model's functional form is not checked, since {why}.")
    figure = new_figure(0.4 + sum(0.85 + 0.25 * len(check.bins) for check in checks))
    panels = figure.subplots(len(checks), 1, squeeze=False)[:, 0]
    for axes, check in zip(panels, checks, strict=True):
        triples = [
            bounds(one.robust, study.level, findings.analysis.kind.is_risk) for one in check.bins
        ]
        modelled, rows = [one.modelled for one in check.bins], [one.label for one in check.bins]
        looks = [style.LOOKS["target_only"]] * len(rows)
        style.forest(axes, rows, [("doubly robust, in this range alone", triples)], looks=looks)
        axes.plot(
            modelled,
            range(len(rows)),
            "o",
            color=style.VERMILION,
            fillstyle="none",
            markersize=8,
            label="working model",
        )
        axes.set_xlim(*style.span([*np.ravel(triples), *modelled], False))
        axes.set_title(
            f"{label(check.modifier)}: test of fit, {wording.p_phrase(check.test.p_value)}"
        )
        axes.set_xlabel(wording.measures(findings.analysis)["absolute"].capitalize())
    style.legend_above(figure, panels[0])
    return figure


def balance(findings: Findings) -> Plot:
    rows = [row for row in findings.diagnostics.balance if row.before is not None]
    if not findings.diagnostics.overlap:
        raise NothingToDraw(
            "The target's propensity scores are not estimable, so there is no balance to show."
        )
    if not rows:
        raise NothingToDraw(
            "No covariate that may be shown varies at the target, so there is no balance to show."
        )
    rows.sort(key=lambda row: -abs(row.before or 0))
    before, after = np.abs(np.array([[row.before, row.after] for row in rows], dtype=float)).T
    figure = new_figure(1.1 + 0.2 * len(rows))
    axes, y = figure.subplots(), range(len(rows))
    axes.hlines(y, before, after, color="#cccccc", zorder=0)
    axes.plot(
        before,
        y,
        "o",
        color=style.VERMILION,
        fillstyle="none",
        label="before weighting",
        clip_on=False,
    )
    axes.plot(
        after,
        y,
        "s",
        color=style.BLUE,
        markersize=4.5,
        label="after propensity weighting",
        clip_on=False,
    )
    axes.axvline(
        BALANCED, color=style.MUTED, linestyle="--", linewidth=0.9, label=f"usual limit, {BALANCED}"
    )
    axes.set_xlim(0, 1.08 * max(before.max(), after.max(), BALANCED))
    axes.set_xlabel("Absolute standardised mean difference between the arms")
    style.row_axis(axes, [row.term for row in rows])
    style.legend_above(figure, axes)
    return figure


def overlap(findings: Findings) -> Plot:
    about, study = findings.diagnostics, findings.study
    if not about.overlap:
        raise NothingToDraw("The target's propensity scores are not estimable.")
    if len(about.overlap) > 2:
        return _overlap_of_many(findings)
    figure = new_figure(2.9)
    axes, width = figure.subplots(), 1 / len(about.overlap[0])
    centres = (np.arange(len(about.overlap[0])) + 0.5) * width
    arms = zip(
        about.overlap,
        study.levels_of(study.treatment),
        (-1, 1),
        (style.ORANGE, style.BLUE),
        strict=True,
    )
    handles: list[Any] = []
    names, treatment = [], wording.name(study, study.treatment)
    for counts, level, side, colour in reversed(list(arms)):
        handles.append(
            axes.bar(centres, [side * (count or 0) for count in counts], 0.92 * width, color=colour)
        )
        names.append(label(f"{treatment}: {level} ({'above' if side > 0 else 'below'})"))
    hidden = [
        (centre, side * max(about.min_cell - 1, 1))
        for counts, side in zip(about.overlap, (-1, 1), strict=True)
        for centre, count in zip(centres, counts, strict=True)
        if count is None
    ]
    if hidden:
        places, heights = zip(*hidden, strict=True)
        handles.append(
            axes.bar(
                places, heights, 0.92 * width, fill=False, edgecolor=style.MUTED, linewidth=0.7
            )
        )
        names.append("withheld (not to scale)")
    axes.axhline(0, color=style.INK, linewidth=0.6)
    axes.set(
        xlim=(0, 1),
        xlabel="Propensity score: fitted probability of treatment",
        ylabel=f"{wording.unit(findings).capitalize()}s",
    )
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, nbins=7))
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{abs(value):,.0f}"))
    figure.legend(handles, [f" {name}" for name in names], loc="outside upper center", ncols=3)
    return figure


def _overlap_of_many(findings: Findings) -> Plot:
    bars, (control, *_) = findings.diagnostics.overlap, findings.analysis.arms
    figure = new_figure(0.7 + 0.8 * len(bars))
    centres = (np.arange(len(bars[0])) + 0.5) / len(bars[0])
    panels = figure.subplots(len(bars), 1, sharex=True)
    for axes, counts, arm in zip(panels, bars, findings.analysis.arms, strict=True):
        axes.bar(centres, [count or 0 for count in counts], 0.92 / len(counts), color=style.BLUE)
        hidden = centres[[count is None for count in counts]]
        axes.plot(hidden, 0 * hidden, "x", color=style.MUTED, clip_on=False)
        axes.set_ylabel(label(arm, 14), rotation=0, ha="right", va="center")
        axes.yaxis.set_major_locator(ticker.MaxNLocator(2, integer=True))
    panels[-1].set(
        xlim=(0, 1),
        xlabel=f"Fitted probability of any arm but {label(control)} (×: count withheld)",
    )
    return figure
