"""Every figure by its name, and the figures of the estimates.

In order: forest plots, curves over a modifier or over time, the sensitivity analyses, and the table
`FIGURES`. `site_figures.py` has those of the patients and the sites.

To add one: write a function of `Findings`, list it in `FIGURES`, give it a caption in
`templates/report.html`, and a `plot_` method in `Result`.
"""

import math
from collections.abc import Callable
from itertools import product

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from flower_tfl.estimation.findings.records import (
    Findings,
    Interval,
    Joint,
    Omission,
    RiskCurves,
    Sensitivity,
)
from flower_tfl.numerics.arrays import Floats
from flower_tfl.results.report import figure_style as style
from flower_tfl.results.report import site_figures, wording
from flower_tfl.results.report.figure_style import (
    Look,
    NothingToDraw,
    Plot,
    Series,
    estimator_series,
    forest,
    label,
    look_of,
    new_figure,
)
from flower_tfl.results.report.views import Contrast, contrasts
from flower_tfl.results.tables import NO_BOUNDS, Bounds, bounds, tipping_effects
from flower_tfl.study.estimator_table import Estimator

# Forest plots


def _all_bounds(findings: Findings, joint: Joint, within_one: bool = False) -> list[Bounds]:
    return [bounds(interval, findings.study.level, within_one) for interval in joint.intervals()]


def effects(findings: Findings) -> Plot:
    """The effect in each subgroup by the headline estimators, with a panel for each scale."""
    analysis = findings.analysis
    estimators = wording.headline_estimators(findings)
    measures = wording.measures(analysis)
    rows = wording.effect_names(findings)
    figure = new_figure(1.0 + len(rows) * (0.16 + 0.12 * len(estimators)))
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for axes, (scale, measure) in zip(panels, measures.items(), strict=True):
        is_ratio = scale == "relative"
        within_one = not is_ratio and analysis.kind.is_risk
        all_series = []
        for estimator in estimators:
            estimate = findings.estimates[estimator]
            joint = estimate.link_effects if is_ratio else estimate.absolute_effects
            all_series.append(estimator_series(estimator, _all_bounds(findings, joint, within_one)))
        forest(axes, rows, all_series, is_ratio)
        for arm in analysis.contrasts[:-1]:
            axes.axhline(arm * len(findings.subgroups) - 0.5, color=style.LIGHT_GREY, linewidth=0.8)
        axes.set_xlabel(style.with_axis_kind(measure.capitalize(), is_ratio))
    style.legend_above(figure, panels[0])
    return figure


def outcomes(findings: Findings) -> Plot:
    """The overall effect on each outcome, by the target alone and by the answer's estimator."""
    groups = _contrasts_by_units(findings)
    if not groups:
        raise NothingToDraw("The study has one outcome.")
    wanted: list[Estimator] = ["target_only", findings.shown or findings.study.primary]
    heights = [0.25 + 0.38 * len(group) for group in groups]
    figure = new_figure(0.4 + sum(heights) + 0.5 * len(groups))
    panels = figure.subplots(len(groups), 1, height_ratios=heights, squeeze=False)[:, 0]
    for axes, group in zip(panels, groups, strict=True):
        is_ratio = group[0].findings.analysis.has_ratios
        all_series = [
            estimator_series(estimator, [contrast.effect(estimator) for contrast in group])
            for estimator in dict.fromkeys(wanted)
        ]
        forest(axes, [contrast.name for contrast in group], all_series, is_ratio)
        measures = [wording.marginal_measure(contrast.findings.analysis) for contrast in group]
        any_measure = ", or ".join(dict.fromkeys(measures))
        axes.set_xlabel(style.with_axis_kind(any_measure.capitalize(), is_ratio))
    style.legend_above(figure, panels[0])
    return figure


def _contrasts_by_units(findings: Findings) -> list[list[Contrast]]:
    """Ratios can share an axis, and so can risk differences. Any other outcome needs its own."""
    groups: dict[tuple[str, str], list[Contrast]] = {}
    for contrast in contrasts(findings):
        analysis = contrast.findings.analysis
        if analysis.has_ratios:
            units = ("ratio", "")
        elif analysis.kind.is_risk:
            units = (analysis.kind.difference, "")
        else:
            units = (analysis.kind.difference, analysis.study.outcome)
        groups.setdefault(units, []).append(contrast)
    return list(groups.values())


def coefficients(findings: Findings) -> Plot:
    """Every estimator's coefficients, with a panel for each term, since their units differ."""
    terms = findings.terms
    estimators = list(findings.estimates)
    most_columns = 4 if len(terms) in (4, 7, 8) or len(terms) > 9 else 3  # for the fewest gaps
    columns = min(len(terms), most_columns)
    lines = math.ceil(len(terms) / columns)
    figure = new_figure(0.3 + lines * (0.75 + 0.2 * len(estimators)))
    figure.set_layout_engine("constrained", hspace=0.08, wspace=0.05)
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()

    looks = list(map(look_of, estimators))
    estimates = findings.estimates.values()
    by_estimator = [_all_bounds(findings, estimate.coefficients) for estimate in estimates]
    for index, (axes, term) in enumerate(zip(panels, terms, strict=False)):
        forest(axes, estimators, [Series([values[index] for values in by_estimator], looks)])
        axes.xaxis.set_major_locator(ticker.MaxNLocator(3))
        breakable = term if len(term) <= 24 else term.replace(":", ": ")
        axes.set_title(style.wrapped(breakable, 24))
    for axes in panels[len(terms) :]:
        axes.remove()
    figure.supxlabel(f"Coefficient, in {wording.link_scale(findings.analysis)}", fontsize=9)
    return figure


# Curves


def curve(findings: Findings) -> Plot:
    """The effect over each continuous modifier: modifiers and arms down, estimators across."""
    if not findings.grids:
        raise NothingToDraw("The study has no continuous modifier, so there is no effect curve.")
    estimators = wording.headline_estimators(findings)
    is_ratio = findings.analysis.has_ratios
    arms = findings.analysis.arms[1:]
    measure = style.wrapped(wording.link_measure(findings.analysis).capitalize(), 26)
    lines = list(product(findings.grids, range(len(arms))))
    figure = new_figure(0.3 + (2.5 if len(lines) < 4 else 1.9) * len(lines))
    panels = figure.subplots(len(lines), len(estimators), sharey="row", squeeze=False)

    for line, (modifier, arm) in zip(panels, lines, strict=True):
        grid = findings.grids[modifier]
        bands = [_band(findings, estimator, modifier, arm) for estimator in estimators]
        for axes, estimator, band in zip(line, estimators, bands, strict=True):
            middle, low, high = style.on_axis(band, is_ratio).T
            colour = look_of(estimator).colour
            axes.fill_between(grid, low, high, color=colour, alpha=0.2, linewidth=0)
            axes.plot(grid, middle, color=colour)
            style.horizontal_null_line(axes, is_ratio)
            title = f"{label(arms[arm], 16)}, {estimator}" if len(arms) > 1 else estimator
            axes.set(title=title, xlabel=label(modifier, 24))
            axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
        if is_ratio:
            style.ratio_axis(line[0], "y", *style.span(bands, is_ratio))
        line[0].set_ylabel(f"{measure}\n(log axis)" if is_ratio else measure)
    return figure


def _band(findings: Findings, estimator: Estimator, modifier: str, arm: int) -> Floats:
    """The effect and its interval at each point of a modifier's grid, as (points, 3)."""
    points = len(findings.grids[modifier])
    intervals = findings.estimates[estimator].curves[modifier][arm * points : (arm + 1) * points]
    return np.array([bounds(interval, findings.study.level) for interval in intervals])


def model_check(findings: Findings) -> Plot:
    """The working model's effect beside a doubly robust one, in ranges of each modifier."""
    analysis = findings.analysis
    checks = findings.diagnostics.model_checks
    if not checks:
        why = "the study has no continuous modifier"
        if findings.grids:
            why = "target_only has no interval"
        raise NothingToDraw(f"The working model's functional form is not checked, since {why}.")

    figure = new_figure(0.4 + sum(0.85 + 0.25 * len(check.bins) for check in checks))
    panels = figure.subplots(len(checks), 1, squeeze=False)[:, 0]
    for axes, check in zip(panels, checks, strict=True):
        rows = [part.label for part in check.bins]
        modelled = [part.modelled for part in check.bins]
        robust = [
            bounds(part.robust, findings.study.level, analysis.kind.is_risk) for part in check.bins
        ]
        looks = [look_of("target_only")] * len(rows)
        forest(axes, rows, [Series(robust, looks, "doubly robust, in this range alone")])
        axes.plot(
            modelled,
            range(len(rows)),
            "o",
            color=style.VERMILION,
            fillstyle="none",
            markersize=8,
            label="working model",
        )
        axes.set_xlim(*style.span([*np.ravel(robust), *modelled], is_ratio=False))
        p_value = wording.p_phrase(check.test.p_value)
        axes.set_title(f"{label(check.modifier)}: test of fit, {p_value}")
        axes.set_xlabel(analysis.kind.difference.capitalize())
    style.legend_above(figure, panels[0])
    return figure


_ARM_LOOKS = list(map(Look, (style.DARK_GREY, *style.PALETTE, "#000000"), "soD^vPXh"))


def risk_curves(findings: Findings) -> Plot:
    """The target's adjusted risk over time in each arm, above its numbers at risk."""
    study = findings.study
    arms = findings.analysis.arms
    curves = _curves_that_may_be_shown(findings)
    figure = new_figure(3.6 + 0.2 * len(arms))
    axes, below = figure.subplots(2, 1, sharex=True, height_ratios=[2.6, 0.2 * len(arms)])

    for row, (arm, (colour, marker)) in enumerate(zip(arms, _ARM_LOOKS, strict=False)):
        name = label(f"{wording.name(study, study.treatment)}: {arm}", 30)
        risks = curves.risks[row]
        axes.plot(curves.times, risks, marker=marker, ms=4, color=colour, label=f" {name}")
        for time, count in zip(curves.times, curves.at_risk[row], strict=True):
            text = f"{count:,}" if count or curves.rounded_to == 1 else f"<{curves.rounded_to}"
            below.text(time, row, text, ha="center", va="center", color=colour, size=8)

    event = "any event" if study.measure == "rmst" else wording.event(findings.analysis)
    axes.set(ylim=(0, None), xlabel=label(wording.name(study, str(study.time))))
    axes.set_ylabel(style.wrapped(f"Cumulative incidence of {event}", 32))
    axes.set_xticks(curves.times, [f"{time:.5g}" for time in curves.times])
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.tick_params(labelbottom=True)

    title = "Rows at risk" if wording.unit(findings) == "row" else "Number at risk"
    if curves.rounded_to > 1:
        title += f", rounded down to a multiple of {curves.rounded_to}"
    below.set_title(title, loc="left")
    style.row_axis(below, [label(arm, 16) for arm in arms])
    below.spines[:].set_visible(False)
    below.tick_params(bottom=False, labelbottom=False)
    style.legend_above(figure, axes, columns=3)
    return figure


def _curves_that_may_be_shown(findings: Findings) -> RiskCurves:
    study = findings.study
    diagnostics = findings.diagnostics
    if study.horizon is None:
        raise NothingToDraw("The outcome is not a time to an event, so there are no risk curves.")
    # A result from before version 0.4 may still hold curves beside a withheld count.
    outcome_names = (study.outcome, wording.name(study, study.outcome))
    if any(None in row.counts for row in diagnostics.baseline if row.column in outcome_names):
        raise NothingToDraw(
            "There are no risk curves, since they would give the counts of the outcome that "
            "Table 1 withholds."
        )
    if diagnostics.risk_curves is None:
        raise NothingToDraw(
            "There are no risk curves: they are not estimable from the target's data, or would "
            "give a count that is too small for its policy."
        )
    return diagnostics.risk_curves


# Sensitivity analyses


def leave_one_out(findings: Findings) -> Plot:
    """The overall effect with each source left out, with a panel for each arm but the control."""
    study = findings.study
    if not findings.leave_one_out:
        raise NothingToDraw(f"{study.primary} uses no source here, so there is none to leave out.")
    arms = wording.compared_arms(findings)
    is_ratio = findings.analysis.has_ratios
    with_all_sources = _overall_effects(findings)
    omissions = _most_influential(findings.leave_one_out, with_all_sources)

    rows = ["All sources"]
    for omission in omissions:
        rows.append(f"Without {omission.site}{'' if omission.by_arm else ' (not estimable)'}")
    looks = [Look(style.INK, "D")] + [look_of(study.primary)] * len(omissions)
    figure = new_figure(0.8 + 0.2 * len(rows) + (0.2 if len(arms) > 1 else 0))
    panels = figure.subplots(1, len(arms), sharey=True, squeeze=False)[0]
    for arm, (axes, reference) in enumerate(zip(panels, with_all_sources, strict=True)):
        without_each = [omission.by_arm[arm] if omission.by_arm else None for omission in omissions]
        all_bounds = [bounds(interval, study.level) for interval in (reference, *without_each)]
        forest(axes, rows, [Series(all_bounds, looks)], is_ratio)
        centre = math.exp(min(reference.estimate, 700)) if is_ratio else reference.estimate
        axes.axvline(centre, color=style.INK, linewidth=0.6, zorder=0)
        axes.set_title(label(arms[arm], 20))

    measure = wording.link_measure(findings.analysis).capitalize()
    title = style.with_axis_kind(f"{measure} in all patients, by {study.primary}", is_ratio)
    figure.supxlabel(title, fontsize=9)
    style.note_omitted_sources(figure, len(findings.leave_one_out), "that matter most")
    return figure


def _most_influential(omissions: list[Omission], reference: list[Interval]) -> list[Omission]:
    """All of the omissions; or, if they are too many to draw, those that change the effect most."""
    if len(omissions) <= style.MOST_SOURCES:
        return omissions

    def change(omission: Omission) -> float:
        pairs = zip(reference, omission.by_arm, strict=False)
        changes = [abs(with_it.estimate - without.estimate) for with_it, without in pairs]
        return max(changes, default=math.inf)

    return sorted(omissions, key=change, reverse=True)[: style.MOST_SOURCES]


def _overall_effects(findings: Findings) -> list[Interval]:
    """The primary estimator's effects in all patients, in the form that an omission has them."""
    joint = findings.estimates[findings.study.primary].link_effects
    subgroups = len(findings.subgroups)
    if findings.format_version > 2:
        return joint.intervals()[::subgroups]
    # Older formats have only the mean over the arms.
    weights = (np.arange(len(joint.values)) % subgroups == 0) / len(findings.analysis.contrasts)
    error = None if joint.covariance is None else math.sqrt(weights @ joint.covariance @ weights)
    return [Interval(estimate=weights @ joint.values, std_error=error)]


def shared_bias(findings: Findings) -> Plot:
    """fed_adaptive's overall effect against a bias that all the sources share, for each arm."""
    analysis = findings.analysis
    if findings.sensitivity is None:
        raise NothingToDraw("fed_adaptive uses no source here, so it shares no bias of theirs.")
    control, *treated = analysis.arms
    figure = new_figure(0.5 + 2.6 * len(treated))
    panels = figure.subplots(len(treated), 1, squeeze=False)[:, 0]
    for index, (axes, arm) in enumerate(zip(panels, treated, strict=True)):
        _draw_against_bias(axes, findings, findings.sensitivity, index)
        if len(treated) > 1:
            axes.set_title(label(f"{arm} against {control}", 60))
    panels[-1].set_xlabel(
        f"Bias that the sources may share, as an SD in {wording.link_scale(analysis)} "
        "(0: no shared bias)"
    )
    style.legend_above(figure, max(panels, key=lambda axes: len(axes.lines)))
    return figure


def _draw_against_bias(axes: Axes, findings: Findings, sensitivity: Sensitivity, arm: int) -> None:
    is_ratio = findings.analysis.has_ratios
    overall = arm * len(findings.subgroups)

    # The axis stops short of the two largest biases, unless there is something to see there.
    biases = np.array(sensitivity.biases)
    tipping_points = [point or 0 for point in sensitivity.tipping_points]
    must_show = max(biases[-3], findings.study.shared_bias, *tipping_points)
    largest = biases[biases >= must_show][0]
    is_shown = biases <= largest

    band = np.array([tipping_effects(findings, at)[overall] for at in sensitivity.estimates])
    band = band[is_shown]
    middle, low, high = style.on_axis(band.T, is_ratio)
    colour = look_of("fed_adaptive").colour
    axes.fill_between(biases[is_shown], low, high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(biases[is_shown], middle, color=colour, label="fed_adaptive")

    target_only = NO_BOUNDS
    if "target_only" in findings.estimates:
        target_only = tipping_effects(findings, findings.estimates["target_only"])[overall]
        middle, low, high = style.on_axis(np.array(target_only), is_ratio)
        colour, marker = look_of("target_only")
        axes.vlines(1.06 * largest, low, high, color=colour)
        axes.plot(1.06 * largest, middle, marker, color=colour, label="the target alone")

    tipping = sensitivity.tipping_points[arm]
    if tipping is not None:
        axes.axvline(tipping, color=style.INK, linewidth=0.9, linestyle="--", label="tipping point")
    style.horizontal_null_line(axes, is_ratio)

    limits = style.span([*band.ravel(), *target_only], is_ratio)
    if is_ratio:
        style.ratio_axis(axes, "y", *limits)
    else:
        axes.set_ylim(*limits)
    ticks = ticker.MaxNLocator(6).tick_values(0, largest)
    axes.set(xticks=[tick for tick in ticks if 0 <= tick <= largest], xlim=(0, 1.1 * largest))
    axes.set_ylabel(style.wrapped(wording.tipping_measure(findings).capitalize(), 30))


# Every figure

FIGURES: dict[str, Callable[[Findings], Plot]] = {
    "flow": site_figures.flow,
    "effects": effects,
    "outcomes": outcomes,
    "coefficients": coefficients,
    "curve": curve,
    "model_check": model_check,
    "balance": site_figures.balance,
    "overlap": site_figures.overlap,
    "risk_curves": risk_curves,
    "shift": site_figures.shift,
    "radar": site_figures.radar,
    "contributions": site_figures.contributions,
    "selection": site_figures.selection,
    "leave_one_out": leave_one_out,
    "sensitivity": shared_bias,
}


def draw_strictly(name: str, findings: Findings) -> Plot:
    """Draw a figure; or raise NothingToDraw, with the reason, if the study has none such."""
    with matplotlib.rc_context(style.RC):  # type: ignore[arg-type]
        return FIGURES[name](findings)


def draw(name: str, findings: Findings) -> Plot:
    """Draw a figure; or, if the study has none such, one that says why."""
    try:
        return draw_strictly(name, findings)
    except NothingToDraw as nothing:
        figure = new_figure(0.8)
        figure.text(0.5, 0.5, style.wrapped(str(nothing), 90), ha="center", va="center")
        return figure
