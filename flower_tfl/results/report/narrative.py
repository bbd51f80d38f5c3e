"""The answer in plain words."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import views, wording
from flower_tfl.results.report.wording import number, percent, ratio_with_interval
from flower_tfl.results.tables import MARGINAL, excludes_null, tipping_effects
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
    for arm, disagree in enumerate(_overall_scales_disagree(findings, shown)):
        if disagree:
            parts[arm] += (
                " Only one of the two intervals leaves out no effect, so the evidence is not firm."
            )
    sentences = _borrowing(findings, shown)
    modification, sources = _modification(findings, shown), " ".join(sentences[:2])
    return Paragraphs(opening, parts, modification, sources, " ".join(sentences))


def _overall_scales_disagree(findings: Findings, shown: Estimator) -> list[bool]:
    """For each arm but the control."""
    return views.scales_disagree(findings, shown)[:: len(findings.subgroups)]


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
        conditional = ["estimate", "conf_low", "conf_high"]
        ends = ratio[MARGINAL if wording.states_marginal(findings) else conditional]
        text += f" The {wording.stated_measure(findings)} is {ratio_with_interval(*ends)}."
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
        if shown == "target_only" or not asked:
            return [f"This estimate, {shown}, uses no source: it is the target's alone."]
        return [
            f"This estimate uses none of the {counted(asked, 'source')}: it is the target's alone."
        ]
    sources = [s for s in findings.sites[1:] if s.name in findings.estimates[shown].weights]
    size = wording.sample_size(findings, sources)
    partial = sum(site.is_partial for site in sources)
    in_part = f", of which {partial} answered only part of the question" if partial else ""
    sentences = [
        f"This estimate, {shown}, uses {used} of {counted(asked, 'source')} ({size}){in_part}."
    ]
    if (gain := views.overall_gain(findings, shown)) != "–":
        than = "as" if gain == "as wide" else "than"
        sentences.append(f"Its interval is {gain} {than} the target-only interval{_of(findings)}.")
    if shown == "fed_adaptive":
        sentences += [_own_share(findings), _about_shared_bias(findings)]
        is_stated = wording.tipping_measure(findings) == wording.stated_measure(findings)
        if is_stated and not any(_overall_scales_disagree(findings, shown)):
            sentences += _tipping_points(findings)  # otherwise no one conclusion is there to tip
    elif findings.spreads and (gain := views.overall_gain(findings, "fed_adaptive")) != "–":
        sentences.append(
            f"That of fed_adaptive is {gain}; it borrows as far as the sites agree, and cannot "
            "detect a bias that all the sources share."
        )
    return list(filter(None, sentences))


def _of(findings: Findings) -> str:
    """Which of the answer's intervals a comparison of widths is about, if it has several."""
    analysis = findings.analysis
    which = f", for the {wording.stated_measure(findings)}" if analysis.has_ratios else ""
    return f"{which}, on average over the arms" if len(analysis.arms) > 2 else which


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
    return " ".join([_about_shared_bias(findings), *_tipping_points(findings)])


def _about_shared_bias(findings: Findings) -> str:
    if findings.sensitivity and (bias := findings.study.shared_bias):
        scale = wording.link_scale(findings.analysis)
        return (
            f"It allows for a bias that all the sources share, with an SD of {bias:g} in {scale}."
        )
    return "It cannot detect a bias that all the sources share."


def _tipping_points(findings: Findings) -> list[str]:
    """A sentence for each arm but the control."""
    sensitivity, analysis = findings.sensitivity, findings.analysis
    if sensitivity is None:
        return []
    step = len(findings.subgroups)
    without_bias = tipping_effects(findings, sensitivity.estimates[0])[::step]
    with_most_bias = tipping_effects(findings, sensitivity.estimates[-1])[::step]
    measure = f"for the {wording.tipping_measure(findings)}, " if analysis.has_ratios else ""
    sentences = []
    for contrast, point in enumerate(sensitivity.tipping_points):
        excludes = excludes_null(without_bias[contrast])
        now, then = ("excludes", "includes") if excludes else ("includes", "excludes")
        which = f" for {analysis.arms[contrast + 1]}" if len(analysis.arms) > 2 else ""
        if point is None:
            sentences.append(
                f"There is no tipping point{which}: {measure}the interval {now} the null value "
                "whatever the size of that bias."
            )
            continue
        factor = f", a factor of {number(math.exp(point))}" if analysis.has_ratios else ""
        tips_back = excludes_null(with_most_bias[contrast]) == excludes
        larger = "somewhat larger" if tips_back else "larger"
        sentences.append(
            f"The tipping point{which} is a shared bias with an SD of {point:.2g} in "
            f"{wording.link_scale(analysis)}{factor}: {measure}the interval {now} the null value "
            f"with a smaller bias, and {then} it with a {larger} one."
        )
    return sentences
