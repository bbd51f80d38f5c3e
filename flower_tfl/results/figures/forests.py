"""Forest plots: effects, coefficients, the selection test and leave-one-out."""

import math

import numpy as np
from matplotlib import ticker

from flower_tfl.findings.records import Findings, Interval, Joint
from flower_tfl.results import wording
from flower_tfl.results.figures import style
from flower_tfl.results.figures.style import NothingToDraw, Plot, Triple, forest, new_figure
from flower_tfl.results.tables import bounds

SMALLEST_P = 1e-4


def _triples(findings: Findings, joint: Joint, within_one: bool = False) -> list[Triple]:
    return [bounds(one, findings.study.level, within_one) for one in joint.intervals()]


def effects(findings: Findings) -> Plot:
    estimators, measures = (
        wording.headline_estimators(findings),
        wording.measures(findings.analysis),
    )
    rows = wording.effect_names(findings)
    figure = new_figure(1.0 + len(rows) * (0.16 + 0.12 * len(estimators)))
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for axes, (scale, measure) in zip(panels, measures.items(), strict=True):
        kind = "link_effects" if scale == "relative" else "absolute_effects"
        within_one = scale == "absolute" and findings.analysis.kind.is_risk
        series = [
            (name, _triples(findings, getattr(findings.estimates[name], kind), within_one))
            for name in estimators
        ]
        forest(axes, rows, series, ratio=scale == "relative")
        for arm in findings.analysis.contrasts[:-1]:
            axes.axhline(arm * len(findings.subgroups) - 0.5, color="#cccccc", linewidth=0.8)
        axes.set_xlabel(measure.capitalize() + " (log axis)" * (scale == "relative"))
    style.legend_above(figure, panels[0])
    return figure


def coefficients(findings: Findings) -> Plot:
    """A panel for each term, since their units differ."""
    terms, estimators = findings.terms, list(findings.estimates)
    columns = min(len(terms), 4 if len(terms) in (4, 7, 8) or len(terms) > 9 else 3)
    lines = math.ceil(len(terms) / columns)
    figure = new_figure(0.3 + lines * (0.75 + 0.2 * len(estimators)))
    figure.set_layout_engine("constrained", hspace=0.08, wspace=0.05)
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    triples = [_triples(findings, findings.estimates[name].coefficients) for name in estimators]
    for index, (axes, term) in enumerate(zip(panels, terms, strict=False)):
        looks = [style.LOOKS[name] for name in estimators]
        forest(axes, estimators, [("", [own[index] for own in triples])], looks=looks)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(3))
        axes.set_title(style.wrapped(term if len(term) <= 24 else term.replace(":", ": "), 24))
    for axes in panels[len(terms) :]:
        axes.remove()
    figure.supxlabel(f"Coefficient, in {wording.link_scale(findings.analysis)}", fontsize=9)
    return figure


def selection(findings: Findings) -> Plot:
    tested = [site for site in findings.sites if site.p_value is not None]
    if not tested:
        raise NothingToDraw("No source was tested.")
    tested.sort(key=lambda site: -(site.p_value or 0))
    names, study = [site.name for site in tested], findings.study
    looks = {"selected": (style.BLUE, "o"), "excluded": (style.VERMILION, "X")}
    compared = any(site.difference for site in tested)
    figure = new_figure(1.3 + 0.2 * len(tested))
    panels = figure.subplots(1, 1 + compared, sharey=True, squeeze=False)[0]
    test = panels[0]
    for status, (colour, marker) in looks.items():
        points = [
            (max(site.p_value or 0, SMALLEST_P), row)
            for row, site in enumerate(tested)
            if site.status == status
        ]
        if points:
            test.plot(*zip(*points, strict=True), marker, color=colour, label=status)
    if study.selection.rule != "none":
        threshold = 1 - study.selection.level
        test.axvline(
            threshold, color=style.MUTED, linestyle="--", linewidth=0.9, label=f"p = {threshold:g}"
        )
    test.set(
        xscale="log", xlim=(SMALLEST_P / 1.6, 1.6), xlabel="Selection test, p-value (log axis)"
    )
    test.set_xticks([SMALLEST_P, 1e-3, 0.01, 0.1, 1], ["≤0.0001", "0.001", "0.01", "0.1", "1"])
    test.xaxis.set_minor_locator(ticker.NullLocator())
    test.grid(axis="y", color="#eeeeee")
    style.row_axis(test, names)
    if compared:
        ratio = findings.analysis.has_ratios
        series = [("", [bounds(site.difference, study.level) for site in tested])]
        forest(panels[1], names, series, ratio, [looks[site.status] for site in tested])
        panels[1].set_xlabel(
            "Own effect ÷ target's (log axis)" if ratio else "Own effect − target's"
        )
        for row in np.flatnonzero([site.difference is None for site in tested]):
            where = panels[1].get_yaxis_transform()
            panels[1].text(
                0.02, row, "not available", transform=where, va="center", size=7.5, color="#666666"
            )
    style.legend_above(figure, test)
    return figure


def leave_one_out(findings: Findings) -> Plot:
    study = findings.study
    if not findings.leave_one_out:
        raise NothingToDraw(f"{study.primary} uses no source here, so there is none to leave out.")
    joint = findings.estimates[study.primary].link_effects
    overall = (np.arange(len(joint.values)) % len(findings.subgroups) == 0) / len(
        findings.analysis.contrasts
    )
    error = None if joint.covariance is None else math.sqrt(overall @ joint.covariance @ overall)
    whole = bounds(
        Interval(estimate=overall @ joint.values, std_error=error, df=joint.df), study.level
    )
    rows = ["All sources"] + [
        f"Without {one.site}" + " (no answer)" * (one.effect is None)
        for one in findings.leave_one_out
    ]
    triples = [whole, *(bounds(one.effect, study.level) for one in findings.leave_one_out)]
    ratio = findings.analysis.has_ratios
    figure = new_figure(0.8 + 0.2 * len(rows))
    axes = figure.subplots()
    looks = [(style.INK, "D")] + [style.LOOKS[study.primary]] * (len(rows) - 1)
    forest(axes, rows, [("", triples)], ratio, looks)
    centre = math.exp(min(whole[0], 700)) if ratio else whole[0]
    axes.axvline(centre, color=style.INK, linewidth=0.6, zorder=0)
    measure, averaged = (
        wording.link_measure(findings.analysis),
        " and all arms" * (len(findings.analysis.arms) > 2),
    )
    axes.set_xlabel(
        f"{measure.capitalize()} in all patients{averaged}, by {study.primary}"
        + " (log axis)" * ratio
    )
    return figure
