"""The answer in plain words."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import views, wording
from flower_tfl.results.report.wording import number, percent, ratio_with_interval
from flower_tfl.results.tables import MARGINAL
from flower_tfl.study.estimator_table import Estimator


@dataclass(frozen=True)
class Paragraphs:
    """`effects` has one for each arm. `sources` is the start of `borrowing`."""

    opening: list[str]
    effects: list[str] = field(default_factory=list)
    modification: str = ""
    sources: str = ""
    borrowing: str = ""


def answer(findings: Findings, effects: pd.DataFrame) -> list[str]:
    """The effect, whether it differs by subgroup, and how much the sources helped."""
    said = paragraphs(findings, effects)
    return list(filter(None, [*said.opening, *said.effects, said.modification, said.borrowing]))


def paragraphs(findings: Findings, effects: pd.DataFrame) -> Paragraphs:
    primary, shown, opening = findings.study.primary, findings.shown, []
    if shown != primary:
        opening = [
            f"The primary estimator, {primary}, has no estimate: {findings.unanswered[primary]}"
        ]
        if shown is None:
            return Paragraphs([*opening, "The other estimators are in the tables."])
        opening.append(
            "What follows is fed_adaptive's estimate, which the study did not name as primary."
        )
    assert shown is not None
    own = effects[effects.estimator == shown]
    overall = own[np.arange(len(own)) % len(findings.subgroups) == 0]
    parts = [_effect(findings, rows) for _, rows in overall.groupby("arm", sort=False)]
    sentences = _borrowing(findings, shown)
    modification, sources = _modification(findings, shown), " ".join(sentences[:2])
    return Paragraphs(opening, parts, modification, sources, " ".join(sentences))


def _effect(findings: Findings, own: pd.DataFrame) -> str:
    """`own` are one arm's rows for all patients, on each scale."""
    study, analysis = findings.study, findings.analysis
    absolute = own[own.scale == "absolute"]
    row, (means,) = absolute.iloc[0], views.means_text(findings, absolute)
    factor, unit = (100, " percentage points") if analysis.kind.is_risk else (1, "")
    estimate, low, high = (
        factor * float(row[key]) for key in ("estimate", "conf_low", "conf_high")
    )
    size = max(abs(low), abs(high))
    text = (
        f"In {wording.population(findings)}, {wording.quantity(analysis)} "
        f"is an estimated {number(abs(estimate), size)}{unit} "
        f"{'higher' if estimate > 0 else 'lower'} with "
        f"{wording.name(study, study.treatment)} = {row.arm} than with {analysis.arms[0]}"
    )
    text += "." if means == "–" else f": {means}."
    if math.isnan(low):
        if analysis.is_penalised:
            return f"{text} It has no interval, and the warnings say why."
        return f"{text} Too many bootstrap replicates failed for an interval."
    predicts = findings.estimates[row.estimator].target_part == "nothing"
    text += (
        f" The {percent(study.level)} {'prediction' if predicts else 'confidence'} interval for "
        f"the difference is {number(low, size)} to {number(high, size)}{unit}"
    )
    text += ", which includes zero." if low <= 0 <= high else "."
    if analysis.has_ratios:
        ratio = own[own.scale == "relative"].iloc[0]
        name, ends = wording.marginal_measure(analysis), ratio[MARGINAL]
        if ends.isna().any():  # in a result that an earlier version saved
            name, ends = ratio.measure, ratio[["estimate", "conf_low", "conf_high"]]
        text += f" The {name} is {ratio_with_interval(*ends)}."
    return text


def _modification(findings: Findings, shown: Estimator) -> str:
    tests = findings.estimates[shown].modifier_tests
    scale = "relative " if findings.analysis.has_ratios else ""
    return " ".join(
        f"There is {'' if test.p_value < 1 - findings.study.level else 'no clear '}evidence that "
        f"the {scale}effect depends on {name} ({wording.p_phrase(test.p_value)})."
        for name, test in tests.items()
    )


def _borrowing(findings: Findings, shown: Estimator) -> list[str]:
    asked = len(findings.sites) - 1
    if not (used := len(set(findings.estimates[shown].weights) - {findings.sites[0].name})):
        return [
            f"This estimate uses none of the {counted(asked, 'source')}: it is the target's alone."
        ]
    sources = [s for s in findings.sites[1:] if s.name in findings.estimates[shown].weights]
    patients = counted(sum(site.rows or 0 for site in sources), "patient")
    patients = f"about {patients}" if findings.analysis.is_private else patients
    partial = sum(site.is_partial for site in sources)
    in_part = f", of which {partial} answered only part of the question" if partial else ""
    sentences = [
        f"This estimate, {shown}, uses {used} of {counted(asked, 'source')} ({patients}){in_part}."
    ]
    if (gain := views.overall_gain(findings, shown)) != "–":
        than = "as" if gain == "as wide" else "than"
        sentences.append(f"Its interval is {gain} {than} the target-only interval.")
    if shown == "fed_adaptive":
        sentences += [_own_share(findings), tipping(findings)]
    elif findings.spreads and (gain := views.overall_gain(findings, "fed_adaptive")) != "–":
        sentences.append(
            f"That of fed_adaptive is {gain}; it borrows as far as the sites agree, and cannot "
            "detect a bias that all the sources share."
        )
    return list(filter(None, sentences))


def _own_share(findings: Findings) -> str:
    estimate = findings.estimates["fed_adaptive"]
    if estimate.target_part == "nothing":
        return "It is a prediction from them alone, and uses no outcome from the target."
    how = {
        "own_fit": "the target-only estimate",
        "one_step": "a one-step estimate from the sources' predictions, because the target-only "
        "estimate is unstable or does not exist",
    }[estimate.target_part]
    share = estimate.weights[findings.sites[0].name]
    text = f"The target's own data have {max(share, 0):.0%} of the weight"
    # Under penalised adjustment, a target with small cells is linearised as the sources are.
    return f"{text}." if findings.analysis.pools_on_linear_scale else f"{text}, through {how}."


def tipping(findings: Findings) -> str:
    """How much bias the sources could share before fed_adaptive's conclusion changed."""
    found, study, analysis = findings.sensitivity, findings.study, findings.analysis
    scale = wording.link_scale(analysis)
    sentences = ["It cannot detect a bias that all the sources share."]
    if found is None:
        return sentences[0]
    if bias := study.shared_bias:
        sentences = [
            f"It allows for a bias that all the sources share, with an SD of {bias:g} in {scale}."
        ]
    effects = found.estimates[0].link_effects
    for contrast, point in enumerate(found.tipping_points):
        row = contrast * len(findings.subgroups)
        excludes = effects.interval(row).p_value < 1 - study.level
        now, then = ("excludes", "includes") if excludes else ("includes", "excludes")
        which = f" for {analysis.arms[contrast + 1]}" if len(analysis.arms) > 2 else ""
        if point is None:
            sentences.append(
                f"There is no tipping point{which}: the interval {now} the null value whatever "
                "the size of that bias."
            )
            continue
        factor = f", a factor of {number(math.exp(point))}" if analysis.has_ratios else ""
        sentences.append(
            f"The tipping point{which} is a shared bias with an SD of {point:.2g} in {scale}"
            f"{factor}: the interval {now} the null value with a smaller bias, and {then} it "
            "with a larger one."
        )
    return " ".join(sentences)
