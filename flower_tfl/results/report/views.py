"""The estimates as small tables of text, for the summary, the notebook and the report alike.

In order: what the tables share, the answer's own tables, the estimators side by side, and the
outcomes side by side. `site_views.py` and `patient_views.py` have the other tables.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from flower_tfl.estimation.findings.records import Estimate, Findings
from flower_tfl.results.report import wording
from flower_tfl.results.report.wording import number, p_text, ratio_with_interval, with_interval
from flower_tfl.results.tables import (
    NO_BOUNDS,
    Bounds,
    bounds,
    excludes_null,
    exponential,
    marginal_effects,
    simultaneous_ratios,
    stated_effects,
    std_errors,
)
from flower_tfl.study.estimator_table import RECIPES, Estimator

ESTIMATE_AND_ENDS = ["estimate", "conf_low", "conf_high"]


@dataclass(frozen=True)
class View:
    """A table of text, whose first column names the rows. One without rows is not shown."""

    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of_columns(cls, title: str, header: list[str], columns: Sequence[Sequence[str]]) -> "View":
        return cls(title, header, [list(row) for row in zip(*columns, strict=True)])

    def without_last_column(self) -> "View":
        return View(self.title, self.header[:-1], [row[:-1] for row in self.rows])


NO_VIEW = View("", [], [])


# Cells and headings


def count_text(count: object) -> str:
    return "–" if count is None or pd.isna(count) else f"{count:,.0f}"


def link_effect(findings: Findings, effect: Bounds) -> str:
    """An effect on the link's scale with its interval: as a ratio, if the link gives one."""
    if not findings.analysis.has_ratios:
        return with_interval(*effect)
    return ratio_with_interval(*map(exponential, effect))


def means_text(findings: Findings, rows: pd.DataFrame) -> list[str]:
    """`27% against 38%` for each of some rows of `effects`, all to the same precision."""
    largest = float(rows[["control_mean", "treated_mean"]].abs().max().max())
    if math.isnan(largest):
        return ["–"] * len(rows)
    pairs = zip(rows.treated_mean, rows.control_mean, strict=True)
    return [_two_means(findings, treated, control, largest) for treated, control in pairs]


def _two_means(findings: Findings, treated: float, control: float, like: float) -> str:
    if findings.analysis.kind.is_risk:
        return f"{number(100 * treated, 100 * like)}% against {number(100 * control, 100 * like)}%"
    return f"{number(treated, like)} against {number(control, like)}"


def _intervals(rows: pd.DataFrame, beside: pd.DataFrame, kind: str = "conf") -> list[str]:
    """Rows of `effects` on one scale as text, to the precision that suits the rows `beside`."""
    effects = zip(rows.estimate, rows[f"{kind}_low"], rows[f"{kind}_high"], strict=True)
    if rows.scale.iloc[0] == "relative":
        return [ratio_with_interval(*effect) for effect in effects]
    typical_size = float(beside[ESTIMATE_AND_ENDS].abs().max(axis=1).median())
    return [with_interval(*effect, typical_size) for effect in effects]


def _rows_of(effects: pd.DataFrame, estimator: Estimator, scale: str) -> pd.DataFrame:
    return effects[(effects.estimator == estimator) & (effects.scale == scale)]


def _estimator_heading(findings: Findings, estimator: Estimator) -> str:
    return f"{estimator} (primary)" if estimator == findings.study.primary else estimator


def _means_heading(findings: Findings) -> str:
    control, *treated = findings.analysis.arms
    arm = treated[0] if len(treated) == 1 else "arm"
    return f"{findings.analysis.kind.mean.capitalize()}: {arm} against {control}"


def _measure_headings(findings: Findings) -> list[str]:
    """The stated ratio, if the link gives one, and the difference."""
    measures = dict.fromkeys([wording.stated_measure(findings), findings.analysis.kind.difference])
    return [measure.capitalize() for measure in measures]


# Comparing intervals


def reference_estimate(findings: Findings) -> Estimate | None:
    """The target-only estimate; or None if it has no interval that is fit to compare with."""
    if findings.diagnostics.unstable_interval:
        return None
    return findings.estimates.get("target_only")


def _widths(findings: Findings, estimate: Estimate | None) -> list[float]:
    """The widths of the stated effects' intervals, on the link's scale."""
    if estimate is None:
        return [math.nan] * len(wording.effect_names(findings))
    return [high - low for _, low, high in stated_effects(findings, estimate)]


def overall_gain(findings: Findings, estimator: Estimator) -> str:
    """`12% narrower`: the overall effect's interval against the target's own, over all the arms."""
    subgroups = len(findings.subgroups)
    widths = _widths(findings, findings.estimates[estimator])[::subgroups]
    reference_widths = _widths(findings, reference_estimate(findings))[::subgroups]
    return wording.narrowing(sum(widths), sum(reference_widths))


def scales_disagree(findings: Findings, estimator: Estimator) -> list[bool]:
    """For each effect, whether just one of the ratio and the difference excludes the null value."""
    estimate = findings.estimates[estimator]
    differences = [
        bounds(interval, findings.study.level, within_one=findings.analysis.kind.is_risk)
        for interval in estimate.absolute_effects.intervals()
    ]
    return [
        excludes_null(ratio) != excludes_null(difference)
        for ratio, difference in zip(stated_effects(findings, estimate), differences, strict=True)
    ]


def subgroups_seem_to_differ(findings: Findings, estimator: Estimator) -> bool:
    """Whether just some intervals exclude the null value, for a modifier whose test finds none."""
    estimate = findings.estimates[estimator]
    verdicts: dict[tuple[int, str], set[bool]] = {}
    for index, effect in enumerate(stated_effects(findings, estimate)):
        contrast, subgroup = divmod(index, len(findings.subgroups))
        modifier = findings.subgroups[subgroup].modifier or ""
        test = estimate.modifier_tests.get(modifier)
        if test and test.p_value >= 1 - findings.study.level:
            verdicts.setdefault((contrast, modifier), set()).add(excludes_null(effect))
    return any(len(distinct) > 1 for distinct in verdicts.values())


# The primary estimate


def answer_view(findings: Findings, effects: pd.DataFrame) -> View:
    """For each subgroup: its size, the two means, the effects, and the gain in precision."""
    primary = findings.study.primary
    if primary not in findings.estimates:
        return NO_VIEW
    estimate = findings.estimates[primary]
    absolute = _rows_of(effects, primary, "absolute")
    names = wording.effect_names(findings)

    columns = [names, list(map(count_text, absolute.n)), means_text(findings, absolute)]
    if findings.analysis.has_ratios:
        ratios = stated_effects(findings, estimate)
        columns.append([link_effect(findings, ratio) for ratio in ratios])
    columns.append(_intervals(absolute, beside=absolute))
    if primary == "target_only":
        columns.append(["–"] * len(names))
    else:
        reference_widths = _widths(findings, reference_estimate(findings))
        columns.append(list(map(wording.narrowing, _widths(findings, estimate), reference_widths)))

    level = wording.percent(findings.study.level)
    title = f"The effect in each subgroup, by {primary} ({level} intervals)"
    header = [
        "",
        wording.units_heading(findings),
        _means_heading(findings),
        *_measure_headings(findings),
        "Interval against target_only",
    ]
    return View.of_columns(title, header, columns)


def robustness_view(findings: Findings, effects: pd.DataFrame) -> View:
    """For each subgroup: the simultaneous intervals, and the E-values."""
    primary = findings.study.primary
    has_ratios = findings.analysis.has_ratios
    absolute = _rows_of(effects, primary, "absolute")
    on_link_scale = _rows_of(effects, primary, "relative") if has_ratios else absolute

    columns = [wording.effect_names(findings)]
    if has_ratios:
        ratios = simultaneous_ratios(findings, findings.estimates[primary])
        columns.append([link_effect(findings, ratio) for ratio in ratios])
    columns.append(_intervals(absolute, beside=absolute, kind="simultaneous"))
    columns.append(list(map(number, on_link_scale.e_value)))
    columns.append(list(map(number, on_link_scale.e_value_limit)))

    level = wording.percent(findings.study.level)
    title = f"Simultaneous {level} intervals and E-values, by {primary}"
    header = ["", *_measure_headings(findings), "E-value", "E-value of the interval"]
    return View.of_columns(title, header, columns)


# The estimators side by side


def effect_views(findings: Findings, effects: pd.DataFrame) -> list[View]:
    """A table for each scale, and one of the means: subgroups down, headline estimators across."""
    estimators = wording.headline_estimators(findings)
    names = wording.effect_names(findings)
    header = ["", *(_estimator_heading(findings, estimator) for estimator in estimators)]
    level = wording.percent(findings.study.level)

    views = []
    for scale, measure in wording.measures(findings.analysis).items():
        rows_by_estimator = [_rows_of(effects, estimator, scale) for estimator in estimators]
        all_rows = pd.concat(rows_by_estimator)
        columns = [_intervals(rows, beside=all_rows) for rows in rows_by_estimator]
        title = f"{measure.capitalize()} ({level} interval)"
        views.append(View.of_columns(title, header, [names, *columns]))
    if findings.format_version > 1:  # format 1 has no means
        columns = [means_text(findings, _rows_of(effects, name, "absolute")) for name in estimators]
        views.append(View.of_columns(_means_heading(findings), header, [names, *columns]))
    return views


def modification_view(findings: Findings) -> View:
    """Each modifier's p-value, by each headline estimator."""
    estimators = wording.headline_estimators(findings)
    tests_by_estimator = [findings.estimates[name].modifier_tests for name in estimators]
    modifiers = dict.fromkeys(modifier for tests in tests_by_estimator for modifier in tests)
    rows = []
    for modifier in modifiers:
        row_tests = [tests.get(modifier) for tests in tests_by_estimator]
        rows.append([modifier, *(p_text(test.p_value if test else None) for test in row_tests)])
    return View("Test of effect modification (p-value)", ["", *estimators], rows)


def coefficient_view(findings: Findings) -> View:
    """Each coefficient with its standard error, and how that compares with the target's own."""
    estimators = wording.headline_estimators(findings)
    reference = reference_estimate(findings)
    reference_errors = [math.nan] * len(findings.terms)
    if reference:
        reference_errors = std_errors(reference.coefficients)

    columns = [findings.terms]
    for estimator in estimators:
        joint = findings.estimates[estimator].coefficients
        cells = []
        for value, error, reference_error in zip(
            joint.values, std_errors(joint), reference_errors, strict=False
        ):
            size = max(abs(value), error)
            cell = f"{number(value, size)} ({number(error, size)})"
            gain = wording.narrowing(error, reference_error)
            if estimator != "target_only" and gain != "–":
                cell += f" {gain}"
            cells.append(cell)
        columns.append(cells)
    title = f"Structural coefficients, in {wording.link_scale(findings.analysis)} (standard error)"
    return View.of_columns(title, ["", *estimators], columns)


def estimator_view(findings: Findings) -> View:
    """Every estimator's overall effect, with its sources and what it assumes."""
    rows = []
    for estimator, estimate in findings.estimates.items():
        overall_effects = stated_effects(findings, estimate)[:: len(findings.subgroups)]
        rows.append(
            [
                _estimator_heading(findings, estimator),
                *(link_effect(findings, effect) for effect in overall_effects),
                "" if estimator == "target_only" else overall_gain(findings, estimator),
                str(len(wording.sources_in(findings, estimator))),
                RECIPES[estimator].assumes,
            ]
        )
    treated = findings.analysis.arms[1:]
    effect_headings = treated if len(treated) > 1 else ["All patients"]
    header = ["", *effect_headings, "Interval against target_only", "Sources", "Assumes"]
    return View(f"Every estimator's {wording.stated_measure(findings)}", header, rows)


# The outcomes side by side


@dataclass(frozen=True)
class Contrast:
    """One arm against the control, on one outcome, in all patients."""

    findings: Findings
    arm: int

    @property
    def name(self) -> str:
        """`death (primary)`, after the arm's name if there are several."""
        study = self.findings.study
        arms = self.findings.analysis.arms
        name = f"{wording.name(study, study.outcome)} ({wording.ROLES[self.findings.role]})"
        return f"{arms[self.arm]} · {name}" if len(arms) > 2 else name

    def effect(self, estimator: Estimator) -> Bounds:
        """The marginal effect, on the link's scale."""
        if estimator not in self.findings.estimates:
            return NO_BOUNDS
        effects = marginal_effects(self.findings, self.findings.estimates[estimator])
        return effects[(self.arm - 1) * len(self.findings.subgroups)]


def contrasts(findings: Findings) -> Iterator[Contrast]:
    """One for each outcome and each arm but the control; or none, if there is only one outcome."""
    if not findings.outcomes:
        return
    for outcome_findings in (findings, *findings.outcomes.values()):
        for arm in outcome_findings.analysis.contrasts:
            yield Contrast(outcome_findings, arm)


def outcomes_view(findings: Findings) -> View:
    """Each outcome's means and marginal effect, in all patients."""
    primary = findings.study.primary
    control, *treated = findings.analysis.arms
    header = [
        "",
        f"{treated[0] if len(treated) == 1 else 'Arm'} against {control}",
        f"Marginal effect ({wording.percent(findings.study.level)} interval)",
        "Sources",
    ]
    rows = [_outcome_row(contrast, primary) for contrast in contrasts(findings)]
    return View(f"Each outcome in all patients, by {primary}", header, rows)


def _outcome_row(contrast: Contrast, primary: Estimator) -> list[str]:
    findings = contrast.findings
    shown = findings.shown
    if shown is None:
        return [contrast.name, "–", "no estimate", "–"]

    arm_means = findings.estimates[shown].arm_means
    control = arm_means[0][0]
    treated = arm_means[contrast.arm][0]
    means = _two_means(findings, treated, control, max(abs(treated), abs(control)))

    measure = wording.marginal_measure(findings.analysis).removeprefix("marginal ")
    effect = f"{measure} {link_effect(findings, contrast.effect(shown))}"
    if shown != primary:
        effect += f", by {shown}"
    return [contrast.name, means, effect, str(len(wording.sources_in(findings, shown)))]
