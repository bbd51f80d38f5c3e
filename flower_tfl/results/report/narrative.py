"""The answer in plain words."""

import math

import numpy as np
import pandas as pd

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import views, wording
from flower_tfl.results.report.wording import number, percent, ratio_with_interval
from flower_tfl.study.estimator_table import Estimator


def answer(findings: Findings, effects: pd.DataFrame) -> list[str]:
    """Paragraphs: the effect, whether it differs by subgroup, and how much the sources helped."""
    study = findings.study
    shown, opening = study.primary, []
    if shown not in findings.estimates:
        opening = [f"The primary estimator, {shown}, has no answer: {findings.unanswered[shown]}"]
        if (shown := "fed_adaptive") not in findings.estimates:
            return [*opening, "The other estimators are below."]
        opening.append(
            "What follows is fed_adaptive's answer, which the study did not name as primary."
        )
    own = effects[effects.estimator == shown]
    overall = own[np.arange(len(own)) % len(findings.subgroups) == 0]
    parts = [_effect(findings, rows) for _, rows in overall.groupby("arm", sort=False)]
    parts += [_modification(findings, shown), _help(findings, shown)]
    return [part for part in (*opening, *parts) if part]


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
        f"Among the patients of {findings.sites[0].name}, {wording.quantity(analysis)} is an "
        "estimated "
        f"{number(abs(estimate), size)}{unit} {'higher' if estimate > 0 else 'lower'} with "
        f"{wording.name(study, study.treatment)} = {row.arm} than with {analysis.arms[0]}"
    )
    text += f": {means}" * (means != "–")
    if math.isnan(low):
        return f"{text}. Too many replicates failed for an interval."
    predicts = findings.estimates[row.estimator].target_part == "nothing"
    ends = [f"{number(abs(end), size)} {'higher' if end > 0 else 'lower'}" for end in (low, high)]
    text += f" ({percent(study.level)} {'prediction ' * predicts}interval: {ends[0]} to {ends[1]})."
    text += " That interval is compatible with no effect." * (low <= 0 <= high)
    if analysis.has_ratios:
        ratio = own[own.scale == "relative"].iloc[0]
        shown = ratio_with_interval(ratio.estimate, ratio.conf_low, ratio.conf_high)
        text += f" The {ratio.measure} is {shown}."
    return text


def _modification(findings: Findings, shown: Estimator) -> str:
    tests = findings.estimates[shown].modifier_tests
    scale = "relative " * findings.analysis.has_ratios
    return " ".join(
        f"There is {'' if test.p_value < 1 - findings.study.level else 'no clear '}evidence that "
        f"the {scale}effect depends on {name} ({wording.p_phrase(test.p_value)})."
        for name, test in tests.items()
    )


def _help(findings: Findings, shown: Estimator) -> str:
    asked = len(findings.sites) - 1
    if not (used := len(set(findings.estimates[shown].weights) - {findings.sites[0].name})):
        return (
            f"This estimate uses none of the {counted(asked, 'source')}: it is the target's alone."
        )
    sentences = [f"This estimate, {shown}, uses {used} of {counted(asked, 'source')}."]
    if (gain := views.overall_gain(findings, shown)) != "–":
        than = "as" if gain == "as wide" else "than"
        sentences.append(f"Its interval is {gain} {than} the target's own.")
    if shown == "fed_adaptive":
        sentences += [_own_share(findings), tipping(findings)]
    elif findings.spreads and (gain := views.overall_gain(findings, "fed_adaptive")) != "–":
        sentences.append(
            f"That of fed_adaptive is {gain}; it borrows as far as the sites agree, and cannot see "
            "a bias that all the sources share."
        )
    return " ".join(filter(None, sentences))


def _own_share(findings: Findings) -> str:
    estimate = findings.estimates["fed_adaptive"]
    if estimate.target_part == "nothing":
        return "It is a prediction from them alone: nothing at the target has checked it."
    how = {
        "own_fit": "its own fit",
        "one_step": "a one-step estimate from the sources' predictions, its own fit being unstable",
    }[estimate.target_part]
    share = estimate.weights[findings.sites[0].name]
    return f"The target's own data make up {max(share, 0):.0%} of it, through {how}."


def tipping(findings: Findings) -> str:
    """How much bias the sources could share before fed_adaptive's verdict changed."""
    found, study, analysis = findings.sensitivity, findings.study, findings.analysis
    scale, sentences = (
        wording.link_scale(analysis),
        ["It cannot see a bias that all the sources share."],
    )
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
        which = f" for {analysis.arms[contrast + 1]}" * (len(analysis.arms) > 2)
        if point is None:
            sentences.append(
                f"The interval{which} {now} no effect however large that bias may be, so there is "
                "no tipping point."
            )
            continue
        factor = f", a factor of {number(math.exp(point))}" if analysis.has_ratios else ""
        sentences.append(
            f"The tipping point{which} is a shared bias with an SD of {point:.2g} in {scale}"
            f"{factor}: below it the interval {now} no effect, and from there it {then} it."
        )
    return " ".join(sentences)
