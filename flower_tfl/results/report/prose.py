"""A result's prose: the answer in plain words, the question, the methods and the notes.

The words are in `templates/*.j2`, and those that differ by pipeline in `templates/pipelines/`.
This file says what those templates can see, and works out the few facts that they cannot read
straight from the findings.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from flower_tfl.estimation.estimators import BIAS_LEFT
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import patient_views, site_views, views, wording
from flower_tfl.results.report.notice_texts import has_warning, some_of
from flower_tfl.results.report.templating import Prose
from flower_tfl.results.report.views import View
from flower_tfl.results.report.wording import number, ratio_with_interval
from flower_tfl.results.tables import MARGINAL, excludes_null, exponential, tipping_effects
from flower_tfl.study.estimator_table import RECIPES, Estimator, Pipeline
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study

QUESTION_ROWS = (
    "population",
    "eligibility",
    "treatment",
    "assignment",
    "time_zero",
    "follow_up",
    "outcomes",
    "contrast",
)
"""The passages of question.j2, in the order of its table."""

_FILES_OF_FIT = {"glm": [], "ridge": ["ridge"], "learnt": ["learnt", "ridge"]}


# What the templates can see


class Templates:
    """Each template of prose, ready to be filled with one result: `Templates(...).notes.NAME()`."""

    def __init__(self, findings: Findings) -> None:
        self.context = prose_context(findings)
        self.answer = self._add("answer", ["answer.j2"])
        self.borrowing = self._add("borrowing", ["borrowing.j2"])
        self.question = self._add("question", ["question.j2"])
        self.methods = self._add("methods", ["methods.j2"])
        self.incompleteness = self._add("incompleteness", ["incompleteness.j2"])
        self.notes = self._add("notes", ["notes.j2"])
        self.pipeline = self._add("pipeline", _pipeline_files(findings.analysis.pipeline))

    def _add(self, name: str, files: list[str]) -> Prose:
        """Put a template in the context too, so that the others can quote its passages."""
        template = Prose(files, self.context)
        self.context[name] = template
        return template


def _pipeline_files(pipeline: Pipeline) -> list[str]:
    """Where to look for a passage that differs by pipeline, the most particular file first."""
    names = [pipeline.name, *_FILES_OF_FIT[pipeline.target_fit], "default"]
    return [f"pipelines/{name}.j2" for name in names]


def prose_context(findings: Findings) -> dict[str, Any]:
    """The names that every template of a result can use, report.html included."""
    study = findings.study
    analysis = findings.analysis
    answered = wording.answered(findings)
    return {
        # The result, and the study behind it
        "findings": findings,
        "study": study,
        "analysis": analysis,
        "estimators": RECIPES,
        "has_several_treated_arms": len(analysis.arms) > 2,
        "has_conditional_ratios": analysis.has_ratios and analysis.is_conditional,
        "BIAS_LEFT": BIAS_LEFT,
        # The estimator that gives the answer, if any, and its estimate; and fed_adaptive's
        "shown": findings.shown,
        "estimate": findings.estimates[findings.shown] if findings.shown else None,
        "adaptive": findings.estimates.get("fed_adaptive"),
        # The sites: all the sources, those that answered, and those in the answer's estimate
        "target": findings.sites[0],
        "asked": findings.sites[1:],
        "answered": answered,
        "used": wording.sources_in(findings, findings.shown),
        "target_fitted_models": bool(findings.diagnostics.overlap),
        "has_tilted_sources": study.needs_tilting and bool(answered),
        # Words and numbers
        "level": wording.percent(study.level),
        "link_scale": wording.link_scale(analysis),
        "unit": wording.unit(findings),
        "label": partial(wording.name, study),
        "labels": lambda columns: [wording.name(study, column) for column in columns],
        "terms": partial(wording.terms, study),
        "number": number,
        "number_text": number_text,
        "percent": wording.percent,
        "exponential": exponential,
        "some_of": some_of,
        "has_warning": partial(has_warning, findings),
        # Modules of phrases and of tables
        "wording": wording,
        "views": views,
        "site_views": site_views,
        "patient_views": patient_views,
        # The functions at the end of this file
        "tipping_points": tipping_points,
        "has_one_conclusion": has_one_conclusion,
        "moves_by_learners": moves_by_learners,
        "other_estimators": other_estimators,
        "covariates_with_gaps": covariates_with_gaps,
        "required_columns": required_columns,
    }


# The texts


def methods(findings: Findings) -> str:
    """The methods, as one paragraph."""
    return Templates(findings).methods.methods()


def question_view(findings: Findings) -> View:
    """The trial that the study emulates, beside its emulation."""
    question = Templates(findings).question
    rows = [question.paragraphs(row) for row in QUESTION_ROWS]
    return View("The target trial, and its emulation", ["", "Target trial", "Emulation"], rows)


def answer(findings: Findings, effects: pd.DataFrame) -> list[str]:
    """Paragraphs on the effect, whether it differs by subgroup, and how much the sources helped."""
    templates = Templates(findings)
    paragraphs = _about_the_estimator(findings, templates)
    if findings.shown is None:
        return paragraphs
    paragraphs += map(templates.answer.overall_effect, _overall_effects(findings, effects))
    paragraphs += templates.answer.paragraphs("modification")
    paragraphs.append(" ".join(_about_the_sources(findings, templates)))
    return paragraphs


def brief_answer(findings: Findings, effects: pd.DataFrame) -> tuple[list[str], str]:
    """The answer's paragraphs up to the first arm's effect, and two sentences on the sources."""
    templates = Templates(findings)
    paragraphs = _about_the_estimator(findings, templates)
    if findings.shown is None:
        return paragraphs, ""
    first_effect = next(_overall_effects(findings, effects))
    paragraphs.append(templates.answer.overall_effect(first_effect))
    return paragraphs, " ".join(islice(_about_the_sources(findings, templates), 2))


def _about_the_estimator(findings: Findings, templates: Templates) -> list[str]:
    if findings.shown == findings.study.primary:
        return []
    return templates.answer.paragraphs("primary_has_no_estimate")


def _about_the_sources(findings: Findings, templates: Templates) -> Iterator[str]:
    yield from templates.answer.paragraphs("sources_used")
    if wording.sources_in(findings, findings.shown):
        yield from templates.borrowing.paragraphs("borrowing")


# Facts for the answer


@dataclass(frozen=True)
class OverallEffect:
    """One arm against the control in all patients, with its numbers already rounded.

    `size` is the absolute difference, in percentage points for a risk. `means`, `interval` and
    `ratio` are empty where the result has none.
    """

    arm: str
    size: str
    is_higher: bool
    means: str
    interval: str
    includes_zero: bool
    ratio: str
    scales_disagree: bool


def _overall_effects(findings: Findings, effects: pd.DataFrame) -> Iterator[OverallEffect]:
    """One for each arm but the control, by the estimator that gives the answer."""
    assert findings.shown is not None
    overall_rows = effects[effects.estimator == findings.shown].iloc[:: len(findings.subgroups)]
    disagreements = _overall_scales_disagree(findings, findings.shown)
    rows_by_arm = overall_rows.groupby("arm", sort=False)
    for (_, rows), scales_disagree in zip(rows_by_arm, disagreements, strict=True):
        yield _overall_effect(findings, rows, scales_disagree)


def _overall_effect(findings: Findings, rows: pd.DataFrame, scales_disagree: bool) -> OverallEffect:
    """`rows` are one arm's effects in all patients: one on each scale."""
    absolute_rows = rows[rows.scale == "absolute"]
    absolute = absolute_rows.iloc[0]
    factor = 100 if findings.analysis.kind.is_risk else 1
    difference = factor * float(absolute.estimate)
    low = factor * float(absolute.conf_low)
    high = factor * float(absolute.conf_high)
    precision = max(abs(low), abs(high))
    (means,) = views.means_text(findings, absolute_rows)

    ratio = ""
    if findings.analysis.has_ratios:
        relative = rows[rows.scale == "relative"].iloc[0]
        columns = MARGINAL if wording.states_marginal(findings) else views.ESTIMATE_AND_ENDS
        ratio = ratio_with_interval(*relative[columns])

    return OverallEffect(
        arm=absolute.arm,
        size=number(abs(difference), precision),
        is_higher=difference > 0,
        means="" if means == "–" else means,
        interval=""
        if math.isnan(low)
        else f"{number(low, precision)} to {number(high, precision)}",
        includes_zero=low <= 0 <= high,
        ratio=ratio,
        scales_disagree=scales_disagree,
    )


def _overall_scales_disagree(findings: Findings, estimator: Estimator) -> list[bool]:
    """For each arm, whether just one of its ratio and its difference excludes the null value."""
    return views.scales_disagree(findings, estimator)[:: len(findings.subgroups)]


def has_one_conclusion(findings: Findings) -> bool:
    """Whether fed_adaptive's tipping points are about the conclusion that the answer draws."""
    if wording.tipping_measure(findings) != wording.stated_measure(findings):
        return False
    return not any(_overall_scales_disagree(findings, "fed_adaptive"))


@dataclass(frozen=True)
class TippingPoint:
    """The least shared bias that changes whether an arm's interval excludes the null value.

    `bias` is None if none does. `excludes_null` is the verdict without any bias, and `tips_back`
    says that the largest bias restores it.
    """

    arm: str
    bias: float | None
    excludes_null: bool
    tips_back: bool


def tipping_points(findings: Findings) -> list[TippingPoint]:
    """One for each arm but the control; or none, if fed_adaptive uses no source."""
    sensitivity = findings.sensitivity
    if sensitivity is None:
        return []
    subgroups = len(findings.subgroups)
    without_bias = tipping_effects(findings, sensitivity.estimates[0])[::subgroups]
    with_most_bias = tipping_effects(findings, sensitivity.estimates[-1])[::subgroups]
    points = []
    for index, bias in enumerate(sensitivity.tipping_points):
        verdict = excludes_null(without_bias[index])
        tips_back = excludes_null(with_most_bias[index]) == verdict
        points.append(TippingPoint(findings.analysis.arms[index + 1], bias, verdict, tips_back))
    return points


@dataclass(frozen=True)
class MoveByLearners:
    """How far the learners moved an arm's overall difference, with the numbers already rounded."""

    arm: str
    change: str
    before: str
    after: str


def moves_by_learners(findings: Findings) -> list[MoveByLearners]:
    """One for each arm but the control, in the estimate that the answer gives."""
    estimate = findings.estimates[findings.shown] if findings.shown else None
    if estimate is None or not estimate.moved:
        return []
    arms = wording.compared_arms(findings)
    effects = estimate.absolute_effects.intervals()[:: len(findings.subgroups)]
    moves = []
    for arm, effect, change in zip(arms, effects, estimate.moved, strict=True):
        precision = max(abs(effect.estimate), abs(change), effect.std_error or 0)
        before = number(effect.estimate - change, precision)
        after = number(effect.estimate, precision)
        moves.append(MoveByLearners(arm, number(change, precision), before, after))
    return moves


# Facts for the methods


def other_estimators(findings: Findings) -> list[Estimator]:
    """The estimators beside the answer's. One that used no source only repeats target_only."""
    answer_borrows = bool(wording.sources_in(findings, findings.shown))

    def is_informative(name: Estimator) -> bool:
        if name == "target_only":
            return answer_borrows
        return bool(wording.sources_in(findings, name))

    return [name for name in findings.estimates if name != findings.shown and is_informative(name)]


def covariates_with_gaps(findings: Findings) -> list[str]:
    """Of the covariates that a row may lack, those that some site says that a row did lack."""
    return [
        column
        for column in findings.study.may_lack
        if any(site.tallies.get(f"missing:{column}", 0) != 0 for site in findings.sites)
    ]


def required_columns(study: Study) -> list[str]:
    """The columns for whose missing value a row is dropped."""
    optional = set(study.may_lack)
    if study.missing_outcome:
        optional.add(study.outcome)
    return [column for column in study.variables if column not in optional]
