"""Means that the outcome cannot have, which a working model gives where its link has no bound."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.findings.events import without_events
from flower_tfl.estimation.findings.notices import Notice, notice
from flower_tfl.estimation.findings.records import Estimate, Findings
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.study.analysis import Analysis

ROUNDING = 1e-6
"""As a share of the largest mean. A cell without events is solved to 0 no more exactly."""


@dataclass(frozen=True)
class _Breach:
    """The mean of one arm in one subgroup, and the bound that it passes."""

    arm: int
    subgroup: int
    mean: float
    bound: float


def impossible_means(findings: Findings, sample: Sample) -> Iterator[Notice]:
    """One warning for all the estimators that give any. `sample` is the target's.

    It quotes the estimator that gives the answer if that is among them, and is then the graver.
    """
    analysis = findings.analysis
    breaches = {
        name: breach
        for name, estimate in findings.estimates.items()
        if (breach := _worst_breach(analysis, estimate))
    }
    if not breaches:
        return
    quoted = findings.shown if findings.shown in breaches else next(iter(breaches))
    breach = breaches[quoted]
    group = findings.subgroups[breach.subgroup]
    style = "{:.2%}" if analysis.kind.is_risk else "{:,.6g}"
    yield notice(
        "out_of_range" if quoted == findings.shown else "others_out_of_range",
        names=list(breaches),
        quoted=quoted,
        shown=findings.shown or findings.study.primary,
        what=analysis.kind.mean,
        arm=analysis.arms[breach.arm],
        where="all patients" if group.modifier is None else f"'{group.modifier}: {group.label}'",
        mean=style.format(breach.mean),
        side="above" if breach.mean > breach.bound else "below",
        bound=f"{breach.bound:.0%}" if analysis.kind.is_risk else style.format(breach.bound),
        ways=_ways_out(findings, sample),
    )


def _possible_range(analysis: Analysis) -> tuple[float, float]:
    """Of a mean outcome. A measurement has one only if the study bounds it."""
    study = analysis.study
    if analysis.kind.is_risk:
        return 0, 1
    if study.horizon is not None:
        return 0, study.horizon
    if analysis.kind.has_events:
        return 0, math.inf
    unbounded = (-math.inf, math.inf)
    return study.caps.get(study.outcome, study.ranges.get(study.outcome, unbounded))


def _excess(analysis: Analysis, estimate: Estimate) -> np.ndarray:
    """(arms, subgroups): how far each mean lies outside the range; 0 for one inside."""
    means = np.array(estimate.arm_means)
    excess = np.abs(means - np.clip(means, *_possible_range(analysis)))
    return np.where(excess > ROUNDING * np.abs(means).max(), excess, 0)


def _worst_breach(analysis: Analysis, estimate: Estimate) -> _Breach | None:
    excess = _excess(analysis, estimate)
    if not excess.any():
        return None
    arm, subgroup = divmod(int(excess.argmax()), excess.shape[1])
    mean = estimate.arm_means[arm][subgroup]
    return _Breach(arm, subgroup, mean, bound=float(np.clip(mean, *_possible_range(analysis))))


def _ways_out(findings: Findings, sample: Sample) -> list[Notice]:
    """A risk, a count and a rate have a link that keeps them in range. The others have none."""
    study, analysis = findings.study, findings.analysis
    if analysis.kind.has_events:
        ways = [notice("try_own_link", link=analysis.kind.family.link_name)]
        if where := without_events(sample):
            ways.append(notice("own_link_needs_sources", where=where))
        return ways
    ways = []
    if study.horizon is not None:
        ways.append(notice("try_risk", link=" and remove 'link'" if study.link else ""))
    overall_excess = [_excess(analysis, one)[:, 0] for one in findings.estimates.values()]
    if analysis.is_conditional and not np.any(overall_excess):
        used = {
            "modifiers": study.modifiers,
            "models.structural": study.models.structural,
            "subgroups": study.subgroups,
        }
        keys = [key for key, value in used.items() if value]
        ways.append(notice("try_no_modifiers", keys=keys, columns=study.effect_modifiers))
    return ways or [notice("near_the_bound")]
