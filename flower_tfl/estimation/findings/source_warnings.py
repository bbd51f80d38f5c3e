"""Warnings about the sources."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from flower_tfl.estimation.estimators import Parts
from flower_tfl.estimation.evidence import smoothed_level
from flower_tfl.estimation.findings.records import Notice, notice
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.uncertain import critical_value
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.protocol.reasons import REASONS, Reason
from flower_tfl.study.plan import Study

# Sites whose outcomes, for the same patients, are so far apart that they can hardly mean the same.
#
# The usual causes are times in other units, and an event that is coded the other way round.


GROSS_RATIO = 3
GROSS_SDS = 1
UNSEEN_EVENTS = 3
"""A site without events could have had so many: the rule of three."""


def gross_differences(target: Target, parts: Parts, rows: dict[str, int]) -> Iterator[Notice]:
    """Between any two sites, beyond 99% limits that hold for all the sites at once."""
    levels = _mean_outcomes(target, parts)
    if len(levels) < 2:
        return
    critical = critical_value(1 - 0.01 / len(levels))
    limits = {}
    for site, (mean, error) in levels.items():
        ends = mean - critical * error, mean + critical * error
        limits[site] = sorted(_in_gross_units(target, parts, end, rows[site]) for end in ends)
    highest, lowest = (
        max(low for low, _ in limits.values()),
        min(high for _, high in limits.values()),
    )
    if highest - lowest > 1:
        groups = (
            [site for site, (low, _) in limits.items() if low > lowest + 1],
            [site for site, (_, high) in limits.items() if high < highest - 1],
        )
        few, others = sorted(groups, key=len)
        study = target.study
        what = notice("the_outcome", outcome=study.outcome)
        if study.time:
            what = notice("time_and_outcome", time=study.time, outcome=study.outcome)
        yield notice("baselines_differ", sites=few, others=others, what=what)


def _mean_outcomes(target: Target, parts: Parts) -> dict[str, tuple[float, float]]:
    """Each site's estimate for the target's patients, averaged over the arms, with its error."""
    sample, found = target.sample, {}
    if (weights := sample.shares * target.W).any():  # the crude mean, if it has no fit of its own
        size = weights.sum() ** 2 / (weights**2 / sample.counts).sum()
        error = sample.outcome_sd(target.W) / math.sqrt(size / sample.design_effect(sample.outcome))
        found[target.name] = float(np.average(sample.outcome, weights=weights)), error
    for site, G in parts.G.items():
        if (side := G + parts.P[site]).has_interval:
            arms = len(sample.analysis.arms)
            found[site] = side.value[0] / arms, math.sqrt(side.covariance[0, 0]) / arms
    for site in sorted(parts.sides.keys() & set(parts.partial)):
        part, kind = parts.sides[site], sample.analysis.kind
        variance = kind.family.variance(np.array(smoothed_level(target.structural, [part])))
        found[site] = part.level, math.sqrt(part.dispersion * variance / part.size)
    return found


def _in_gross_units(target: Target, parts: Parts, mean: float, rows: int) -> float:
    """On a scale on which 1 is a gross difference: of log odds, log means, or SDs."""
    study, kind, least = target.study, target.sample.analysis.kind, UNSEEN_EVENTS / rows
    if study.horizon is not None and not kind.is_risk:
        mean = 1 - mean / study.horizon  # the share of the time that is lost
    elif not kind.has_events:
        return mean / (GROSS_SDS * parts.outcome_sd)
    elif not kind.is_risk:
        return math.log(max(mean, 0) + least * target.sample.unit, GROSS_RATIO)
    return math.log((max(mean, 0) + least) / (max(1 - mean, 0) + least), GROSS_RATIO)


# Where the paper's GLMs cost a source, or the target, what penalised adjustment would keep.


def penalising_mends(why: Reason, study: Study) -> bool:
    """Whether it removes every obstacle that is named. A site may still be too small."""
    return study.adjustment == "glm" and all(_is_mended(one, study) for one in why.each)


def _is_mended(why: Reason, study: Study) -> bool:
    """A site can leave out a covariate or an arm, but not its outcomes, times or weights."""
    arms = [f"{study.treatment}[{arm}]" for arm in study.levels_of(study.treatment)]
    match why.code:
        case "dominance":
            return not {study.outcome, study.time, study.sample_weights} & set(why.names)
        case "small_arm_or_outcome":
            of_outcome = (name.partition("[")[0] == study.outcome for name in why.names)
            return not any(of_outcome) and not set(arms) <= set(why.names)
        case "beyond_follow_up":
            return not set(arms) <= set(why.names)
    return REASONS[why.code].penalising_mends


def offer(study: Study, sources: int = 0, for_target: bool = False) -> Iterator[Notice]:
    """One notice, however many sources it is for."""
    gains = [notice("sources_could_count", count=sources)] * bool(sources)
    gains += [notice("target_could_fit")] * for_target
    if gains and study.adjustment == "glm":
        if study.exchange == "private":  # no source declines for its data
            yield notice("penalise_the_target")
        else:
            yield notice("try_penalised", study=study, gains=gains)


def sources_lost(outcomes: Iterable[Reply | Silence], study: Study) -> int:
    """Those that declined, or withheld their outcome model, for a reason that it mends."""
    said = (outcome.content for outcome in outcomes if isinstance(outcome, Reply))
    return sum(
        any(penalising_mends(why, study) for why in whys)
        for whys in ([one] if isinstance(one, Reason) else one.cautions for one in said)
    )
