"""Findings as small tables of text, for the summary, the notebook and the report alike."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Estimate, Findings
from flower_tfl.results.report import wording
from flower_tfl.results.report.wording import number, p_text, ratio_with_interval, with_interval
from flower_tfl.results.tables import (
    bounds,
    excludes_null,
    exponential,
    simultaneous_ratios,
    stated_effects,
    std_errors,
)
from flower_tfl.study.estimator_table import Estimator

_ENDS = ["estimate", "conf_low", "conf_high"]


@dataclass(frozen=True)
class View:
    title: str
    header: list[str]
    rows: list[list[str]]


def heading(findings: Findings, estimator: Estimator) -> str:
    return f"{estimator} (primary)" if estimator == findings.study.primary else estimator


def question(findings: Findings) -> str:
    target, population = findings.sites[0], findings.study.population
    kind, in_all = ("", "") if population == "all" else (f"{population} ", " in all")
    return (
        f"Effect of {wording.contrast(findings.analysis)}, for the {kind}population of "
        f"{wording.target(findings)} ({wording.sample_size(findings, [target])}{in_all})."
    )


def tally(findings: Findings) -> str:
    counts, words = (
        Counter(map(wording.standing, findings.sites[1:])),
        {"partial": "answered in part"},
    )
    parts = [f"{counts[one]} {words.get(one, one)}" for one in wording.STANDINGS if counts[one]]
    return f"{counted(len(findings.sites) - 1, 'source')}{': ' if parts else ''}{', '.join(parts)}."


def _intervals(part: pd.DataFrame, whole: pd.DataFrame, kind: str = "conf") -> list[str]:
    """Rows of one scale as text, all to the precision that suits the `whole` of them."""
    triples = zip(part.estimate, part[f"{kind}_low"], part[f"{kind}_high"], strict=True)
    if part.scale.iloc[0] == "relative":
        return [ratio_with_interval(*triple) for triple in triples]
    like = float(whole[_ENDS].abs().max(axis=1).median())
    return [with_interval(*triple, like) for triple in triples]


def effect_views(findings: Findings, effects: pd.DataFrame) -> list[View]:
    """For each scale: subgroups down, the headline estimators across."""
    estimators, views = wording.headline_estimators(findings), []
    for scale, measure in wording.measures(findings.analysis).items():
        parts = [effects[(effects.scale == scale) & (effects.estimator == e)] for e in estimators]
        names = wording.effect_names(findings)
        cells = [_intervals(part, pd.concat(parts)) for part in parts]
        views.append(
            View(
                f"{measure.capitalize()} ({wording.percent(findings.study.level)} interval)",
                ["", *(heading(findings, name) for name in estimators)],
                [list(row) for row in zip(names, *cells, strict=True)],
            )
        )
    if findings.format_version > 1:
        cells = [means_text(findings, part) for part in parts]
        header = ["", *(heading(findings, name) for name in estimators)]
        views.append(
            View(
                means_heading(findings),
                header,
                [list(row) for row in zip(names, *cells, strict=True)],
            )
        )
    return views


def modification_view(findings: Findings) -> View:
    estimators = wording.headline_estimators(findings)
    tests = [findings.estimates[name].modifier_tests for name in estimators]
    rows = [
        [modifier, *(p_text(one[modifier].p_value if modifier in one else None) for one in tests)]
        for modifier in dict.fromkeys(modifier for one in tests for modifier in one)
    ]
    return View("Test of effect modification (p-value)", ["", *estimators], rows)


def _own_estimate(findings: Findings) -> Estimate | None:
    """None if the target has no interval of its own that is fit to compare with."""
    return None if findings.diagnostics.unstable_interval else findings.estimates.get("target_only")


def _widths(findings: Findings, estimate: Estimate | None) -> list[float]:
    """Of the stated effects' intervals, on the link's scale."""
    if estimate is None:
        return [math.nan] * len(wording.effect_names(findings))
    return [high - low for _, low, high in stated_effects(findings, estimate)]


def coefficient_view(findings: Findings, estimators: list[Estimator]) -> View:
    columns = []
    alone = _own_estimate(findings)
    own = std_errors(alone.coefficients) if alone else [math.nan] * len(findings.terms)
    for name in estimators:
        joint, cells = findings.estimates[name].coefficients, []
        for value, error, reference in zip(joint.values, std_errors(joint), own, strict=False):
            size = max(abs(value), error)
            gain = wording.narrowing(error, reference)
            suffix = "" if name == "target_only" or gain == "–" else f" {gain}"
            cells.append(f"{number(value, size)} ({number(error, size)}){suffix}")
        columns.append(cells)
    scale = wording.link_scale(findings.analysis)
    rows = [list(row) for row in zip(findings.terms, *columns, strict=True)]
    return View(f"Structural coefficients, in {scale} (standard error)", ["", *estimators], rows)


def overall_gain(findings: Findings, estimator: Estimator) -> str:
    """For the stated effect in all patients. With several arms, of their mean width."""
    step = len(findings.subgroups)
    widths = _widths(findings, findings.estimates[estimator])[::step]
    own = _widths(findings, _own_estimate(findings))[::step]
    return wording.narrowing(sum(widths), sum(own))


def link_effect(findings: Findings, *values: float) -> str:
    """An effect on the link scale as a ratio, unless the outcome is continuous."""
    if not findings.analysis.has_ratios:
        return with_interval(*values)
    return ratio_with_interval(*map(exponential, values))


def estimator_view(findings: Findings) -> View:
    rows = []
    for name, estimate in findings.estimates.items():
        overall = stated_effects(findings, estimate)[:: len(findings.subgroups)]
        shown = [link_effect(findings, *effect) for effect in overall]
        gain = "" if name == "target_only" else overall_gain(findings, name)
        sources = str(len(set(estimate.weights) - {findings.sites[0].name}))
        rows.append([heading(findings, name), *shown, gain, sources, wording.ASSUMES[name]])
    arms = findings.analysis.arms[1:]
    header = [
        "",
        *(arms if len(arms) > 1 else ["All patients"]),
        "Interval against target_only",
        "Sources",
        "Assumes",
    ]
    return View(f"Every estimator's {wording.stated_measure(findings)}", header, rows)


def heterogeneity_sentence(findings: Findings) -> str:
    if not findings.spreads:
        return ""
    parts = ", ".join(f"{aspect} {number(value)}" for aspect, value in findings.spreads.items())
    scale = wording.link_scale(findings.analysis)
    return f"Between-site SD (heterogeneity), in {scale}: {parts}."


def count_text(value: object) -> str:
    return "–" if value is None or pd.isna(value) else f"{value:,.0f}"


def weight_text(weight: float) -> str:
    return "–" if not weight else "<0.1%" if abs(weight) < 0.0005 else f"{weight:.1%}"


def site_view(findings: Findings, sites: pd.DataFrame) -> View:
    rows, like = [], float(np.nanmax([0, *(sites.difference_high - sites.difference_low)]))
    arms, level = wording.compared_arms(findings), findings.study.level
    is_private = findings.analysis.is_private
    for site, weight in zip(findings.sites, sites.weight, strict=True):
        differences = [with_interval(*bounds(one, level), like) for one in site.by_arm]
        detail = [count_text(site.effective_n), p_text(site.p_value)]
        if is_private:
            detail = [f"{site.epsilon:g}" if site.epsilon else "–"]
        status = wording.standing(site)
        cells = [site.name, status, count_text(site.rows), *detail, weight_text(weight)]
        rows.append(cells + (differences or ["–"] * len(arms)))
    header = ["Site", "Status", "Rows", "Effective n", "Selection p", "Weight"]
    if is_private:
        header[2:5] = ["Rows (noisy at sources)", "ε spent"]
    header += [f"{arm}: own − target's" if arm else "Own effect − target's" for arm in arms]
    return View("Sites", header, rows)


def _primary_effects(
    findings: Findings, effects: pd.DataFrame
) -> tuple[list[str], list[pd.DataFrame]]:
    """The subgroups' names, and the primary estimator's rows on each scale."""
    own = effects[effects.estimator == findings.study.primary]
    parts = [own[own.scale == scale] for scale in wording.measures(findings.analysis)]
    return wording.effect_names(findings), parts


def means_heading(findings: Findings) -> str:
    control, *treated = findings.analysis.arms
    return (
        f"{findings.analysis.kind.mean.capitalize()}: "
        f"{treated[0] if len(treated) == 1 else 'arm'} against {control}"
    )


def means_text(findings: Findings, rows: pd.DataFrame) -> list[str]:
    """`27% against 38%`."""
    size = float(rows[["control_mean", "treated_mean"]].abs().max().max())
    pairs = zip(rows.treated_mean, rows.control_mean, strict=True)
    return ["–" if math.isnan(size) else two_means(findings, *pair, size) for pair in pairs]


def two_means(findings: Findings, treated: float, control: float, size: float) -> str:
    factor, unit = (100, "%") if findings.analysis.kind.is_risk else (1, "")
    return " against ".join(
        number(factor * one, factor * size) + unit for one in (treated, control)
    )


def _measures(findings: Findings) -> list[str]:
    """The stated ratio, if the link gives one, and the difference."""
    names = dict.fromkeys([wording.stated_measure(findings), findings.analysis.kind.difference])
    return [name.capitalize() for name in names]


def answer_view(findings: Findings, effects: pd.DataFrame) -> View:
    study = findings.study
    if study.primary not in findings.estimates:
        return View("", [], [])
    estimate = findings.estimates[study.primary]
    names, parts = _primary_effects(findings, effects)
    absolute = parts[-1]
    columns = [names, list(map(count_text, absolute.n)), means_text(findings, absolute)]
    if findings.analysis.has_ratios:
        columns.append([link_effect(findings, *one) for one in stated_effects(findings, estimate)])
    columns.append(_intervals(absolute, absolute))
    own = _widths(findings, _own_estimate(findings))
    gains = list(map(wording.narrowing, _widths(findings, estimate), own))
    columns.append(["–"] * len(names) if study.primary == "target_only" else gains)
    return View(
        f"The effect in each subgroup, by {study.primary} ({wording.percent(study.level)} "
        "intervals)",
        [
            "",
            f"{wording.unit(findings).capitalize()}s",
            means_heading(findings),
            *_measures(findings),
            "Interval against target_only",
        ],
        [list(row) for row in zip(*columns, strict=True)],
    )


def scales_disagree(findings: Findings, estimator: Estimator) -> list[bool]:
    """For each effect, whether just one of the ratio and the difference excludes the null value."""
    estimate = findings.estimates[estimator]
    level, is_risk = findings.study.level, findings.analysis.kind.is_risk
    differences = [bounds(one, level, is_risk) for one in estimate.absolute_effects.intervals()]
    return [
        excludes_null(ratio) != excludes_null(difference)
        for ratio, difference in zip(stated_effects(findings, estimate), differences, strict=True)
    ]


def _subgroups_seem_to_differ(findings: Findings, estimator: Estimator) -> bool:
    """Whether just some intervals exclude the null value, for a modifier whose test finds none."""
    estimate = findings.estimates[estimator]
    verdicts: dict[tuple[int, str], set[bool]] = {}
    for index, effect in enumerate(stated_effects(findings, estimate)):
        contrast, place = divmod(index, len(findings.subgroups))
        modifier = findings.subgroups[place].modifier or ""
        test = estimate.modifier_tests.get(modifier)
        if test and test.p_value >= 1 - findings.study.level:
            verdicts.setdefault((contrast, modifier), set()).add(excludes_null(effect))
    return any(len(seen) > 1 for seen in verdicts.values())


def about_the_answer(findings: Findings) -> str:
    """How to read `answer_view`."""
    analysis, primary = findings.analysis, findings.study.primary
    sentences = ["These are causal effects only if there is no unmeasured confounding."]
    if analysis.has_ratios and primary in findings.estimates:
        if analysis.is_conditional and wording.states_marginal(findings):
            sentences.append(
                "A marginal ratio compares the two means beside it. The conditional ratio, within "
                "subgroups, is under Results."
            )
        if primary != "target_only" and _own_estimate(findings):
            sentences.append("The last column compares the ratio's intervals, on the log scale.")
        if any(scales_disagree(findings, primary)):
            sentences.append(
                "Each interval is an approximation on its own scale. Where only one of a row's two "
                "excludes the null value, the evidence is not firm."
            )
    if primary in findings.estimates and _subgroups_seem_to_differ(findings, primary):
        sentences.append(
            "That one subgroup's interval excludes the null value and another's does not is no "
            "evidence that they differ: the test of effect modification judges that."
        )
    if analysis.kind.is_risk:
        sentences.append("A risk difference of 0.01 is one percentage point.")
    return " ".join(sentences)


def robustness_view(findings: Findings, effects: pd.DataFrame) -> View:
    names, parts = _primary_effects(findings, effects)
    columns = [names]
    if findings.analysis.has_ratios:
        ratios = simultaneous_ratios(findings, findings.estimates[findings.study.primary])
        columns.append([link_effect(findings, *ratio) for ratio in ratios])
    columns.append(_intervals(parts[-1], parts[-1], "simultaneous"))
    columns += [list(map(number, parts[0][column])) for column in ("e_value", "e_value_limit")]
    return View(
        f"Simultaneous {wording.percent(findings.study.level)} intervals and E-values, by "
        f"{findings.study.primary}",
        ["", *_measures(findings), "E-value", "E-value of the interval"],
        [list(row) for row in zip(*columns, strict=True)],
    )


def incompleteness_view(findings: Findings, sites: pd.DataFrame) -> View:
    """Censoring, missing values and weights, at each site that answered."""
    study = findings.study
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "share_censored": ("Censored before the horizon", "{:.1%}".format),
        f"n_missing_{study.outcome}": ("Outcome missing", count_text),
        "n_weights_bounded": ("Weights truncated", count_text),
        "largest_weight": ("Largest weights, up to", "{:g}".format),
    }
    columns = {key: one for key, one in columns.items() if key in sites}
    drops = study.missing == "drop"
    rows = []
    for site, row in zip(findings.sites, sites.to_dict("records"), strict=True):
        # The target also withholds a large count, where that would give away a small one.
        hidden = "withheld" if site.status == "target" else "few"
        is_noisy = findings.analysis.is_private and site.status != "target"
        lacks_outcomes = site.status == "target" and study.target_data == "covariates"
        blank = "–" if lacks_outcomes else hidden
        cells = [blank if math.isnan(row[k]) else show(row[k]) for k, (_, show) in columns.items()]
        if study.may_lack:
            cells.append(_missing_covariates(findings, row, hidden))
        if drops:
            cells.insert(0, "few" if site.dropped is None else count_text(site.dropped))
        if site.rows and cells:
            rows.append([site.name, *(["–"] * len(cells) if is_noisy else cells)])
    header = ["Rows dropped for a missing value"] if drops else []
    header += [title for title, _ in columns.values()]
    if study.may_lack:
        header.append("Covariates missing in the rows kept" if drops else "Covariates missing")
    return View("Incomplete data, and weights", ["Site", *header], rows)


def _missing_covariates(findings: Findings, row: Mapping[Hashable, float], hidden: str) -> str:
    """`stage: 19; albumin: few`, from a site's row of sites.csv."""
    parts = []
    for column in findings.study.may_lack:
        if count := row[f"n_missing_{column}"]:
            shown = hidden if math.isnan(count) else count_text(count)
            parts.append(f"{wording.name(findings.study, column)}: {shown}")
    return "; ".join(parts) or "none"


def site_detail_view(findings: Findings, sites: pd.DataFrame) -> View:
    """Under penalised adjustment no model is refitted, so no replicate can fail."""
    if findings.analysis.is_private:
        return site_view(findings, sites)
    rows, refits = [], not findings.analysis.is_penalised
    for site, brief in zip(findings.sites, site_view(findings, sites).rows, strict=True):
        name, status, used, effective, p_value, weight, *_ = brief
        dropped = "few" if site.rows and site.dropped is None else count_text(site.dropped)
        clipped = (
            "–" if site.clipped is None or not site.rows else f"{site.clipped / site.rows:.1%}"
        )
        failed = [count_text(site.failed_replicates)] * refits
        rows.append([name, status, used, dropped, effective, clipped, *failed, p_value, weight])
    header = [
        "Site",
        "Status",
        "Rows used",
        "Rows dropped",
        "Effective sample size",
        "Propensity scores clipped",
    ]
    header += [*["Failed replicates"] * refits, "Selection p", "Weight"]
    if wording.has_many_sources(findings) and any(site.left_out for site in findings.sites):
        header.append("Left out")
        rows = [[*row, left_out] for row, left_out in zip(rows, sites.left_out, strict=True)]
    return View("What became of each site", header, rows)
