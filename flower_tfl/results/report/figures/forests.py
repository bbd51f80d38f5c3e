"""Forest plots: effects, coefficients, the selection test and leave-one-out."""

import math
from functools import partial

import numpy as np
from matplotlib import ticker

from flower_tfl.estimation.findings.records import Findings, Interval, Joint, Omission
from flower_tfl.results.report import wording
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot, Triple, forest, new_figure
from flower_tfl.results.report.outcome_views import Contrast, contrasts
from flower_tfl.results.tables import bounds
from flower_tfl.study.estimator_table import Estimator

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
        axes.set_xlabel(measure.capitalize() + (" (log axis)" if scale == "relative" else ""))
    style.legend_above(figure, panels[0])
    return figure


def outcomes(findings: Findings) -> Plot:
    """Ratios share a panel, and so do risk differences. Any other outcome has units of its own."""
    groups: dict[tuple[str, str], list[Contrast]] = {}
    for one in contrasts(findings):
        analysis = one.findings.analysis
        own = "" if analysis.has_ratios or analysis.kind.is_risk else analysis.study.outcome
        groups.setdefault(
            ("" if analysis.has_ratios else analysis.kind.difference, own), []
        ).append(one)
    if not groups:
        raise NothingToDraw("The study has one outcome.")
    wanted: list[Estimator] = ["target_only", findings.shown or findings.study.primary]
    estimators = dict.fromkeys(wanted)
    heights = [0.25 + 0.38 * len(rows) for rows in groups.values()]
    figure = new_figure(0.4 + sum(heights) + 0.5 * len(groups))
    panels = figure.subplots(len(groups), 1, height_ratios=heights, squeeze=False)[:, 0]
    for axes, ((difference, _), rows) in zip(panels, groups.items(), strict=True):
        series = [(name, [one.effect(name) for one in rows]) for name in estimators]
        forest(axes, [one.name for one in rows], series, ratio=not difference)
        measures = dict.fromkeys(wording.marginal_measure(one.findings.analysis) for one in rows)
        axes.set_xlabel(", or ".join(measures).capitalize() + ("" if difference else " (log axis)"))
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
    count, tested = len(tested), tested[-style.MOST_SOURCES :]
    names, study = [site.name for site in tested], findings.study
    looks = {"selected": (style.BLUE, "o"), "excluded": (style.VERMILION, "X")}
    arms = wording.compared_arms(findings) if any(site.difference for site in tested) else []
    figure = new_figure(1.3 + 0.2 * len(tested))
    panels = figure.subplots(1, 1 + len(arms), sharey=True, squeeze=False)[0]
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
    ratio = findings.analysis.has_ratios
    for index, (axes, arm) in enumerate(zip(panels[1:], arms, strict=True)):
        differences = [site.by_arm[index] if site.by_arm else None for site in tested]
        series = [("", [bounds(one, study.level) for one in differences])]
        forest(axes, names, series, ratio, [looks[site.status] for site in tested])
        measure = "Own effect ÷ target's (log axis)" if ratio else "Own effect − target's"
        axes.set(title=style.label(arm, 20), xlabel=style.wrapped(measure, 80 // len(panels)))
        for row in np.flatnonzero([one is None for one in differences]):
            where = axes.get_yaxis_transform()
            axes.text(
                0.02, row, "not available", transform=where, va="center", size=7.5, color="#666666"
            )
    style.legend_above(figure, test)
    if count > len(tested):
        figure.supxlabel(f"The {len(tested)} least p-values of {count:,}", fontsize=9)
    return figure


def leave_one_out(findings: Findings) -> Plot:
    """A panel for each arm but the control."""
    study, omissions = findings.study, findings.leave_one_out
    if not omissions:
        raise NothingToDraw(f"{study.primary} uses no source here, so there is none to leave out.")
    arms, ratio = wording.compared_arms(findings), findings.analysis.has_ratios
    if len(omissions) > style.MOST_SOURCES:
        omissions = sorted(omissions, key=partial(_change, _overall(findings)), reverse=True)
        omissions = omissions[: style.MOST_SOURCES]
    rows = ["All sources"]
    rows += [f"Without {one.site}{'' if one.by_arm else ' (not estimable)'}" for one in omissions]
    looks = [(style.INK, "D")] + [style.LOOKS[study.primary]] * len(omissions)
    figure = new_figure(0.8 + 0.2 * len(rows) + 0.2 * (len(arms) > 1))
    panels = figure.subplots(1, len(arms), sharey=True, squeeze=False)[0]
    for index, (axes, whole) in enumerate(zip(panels, _overall(findings), strict=True)):
        effects = [whole, *(one.by_arm[index] if one.by_arm else None for one in omissions)]
        forest(axes, rows, [("", [bounds(one, study.level) for one in effects])], ratio, looks)
        centre = math.exp(min(whole.estimate, 700)) if ratio else whole.estimate
        axes.axvline(centre, color=style.INK, linewidth=0.6, zorder=0)
        axes.set_title(style.label(arms[index], 20))
    measure = wording.link_measure(findings.analysis).capitalize()
    scale = " (log axis)" if ratio else ""
    figure.supxlabel(f"{measure} in all patients, by {study.primary}{scale}", fontsize=9)
    style.note_rows(figure, len(findings.leave_one_out), "that matter most")
    return figure


def _change(whole: list[Interval], omission: Omission) -> float:
    pairs = zip(whole, omission.by_arm, strict=False)
    return max((abs(one.estimate - other.estimate) for one, other in pairs), default=math.inf)


def _overall(findings: Findings) -> list[Interval]:
    """The primary estimator's effects in all patients, to set beside those of `leave_one_out`."""
    joint, step = findings.estimates[findings.study.primary].link_effects, len(findings.subgroups)
    if findings.format_version > 2:
        return joint.intervals()[::step]
    mean = (np.arange(len(joint.values)) % step == 0) / len(findings.analysis.contrasts)
    error = None if joint.covariance is None else math.sqrt(mean @ joint.covariance @ mean)
    return [Interval(estimate=mean @ joint.values, std_error=error)]
