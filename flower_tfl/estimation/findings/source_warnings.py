"""Warnings about the sources.

The sections are what the sites' records and answers show, outcomes that differ grossly between
sites, and the sources that a study has lost, with what would win them back.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from flower_tfl.estimation.estimators import Estimation
from flower_tfl.estimation.evidence import smoothed_level
from flower_tfl.estimation.findings.records import Findings, Notice, SiteRecord, notice
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.uncertain import critical_value
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.protocol.reasons import CAUTIONS, REASONS, Reason, reason
from flower_tfl.study.plan import Study

FEW_CLUSTERS = 30
"""With fewer, a site's intervals may be too narrow."""

HEAVY_WEIGHT = 20
"""An inverse probability of censoring weight above this widens intervals much."""

MOST_TOLD_SINGLY = 3
"""A caution from more sources than this is told once for all of them."""

FAR = 2
"""In the target's SDs. Case mix seldom leaves such a gap after tilting, and other units do."""

GROSS_RATIO = 3
GROSS_SDS = 1
"""Outcomes differ grossly by this ratio of odds or means, or for a measurement by so many SDs."""

UNSEEN_EVENTS = 3
"""A site without events could have had so many: the rule of three."""

MANY_LOST = 0.2
"""The share of the sources, declining for their outcomes, from which the rest may be atypical."""

_ABSENCES = {
    "failed": "failed",
    "timed_out": "timed out",
    "declined": "declined",
    "pending": "awaited review",
}


# What the sites' records and answers show


def about_sites(findings: Findings, answers: Mapping[str, Answer]) -> Iterator[Notice]:
    """The warnings that need no estimator. `findings` must have been through the target's rules."""
    yield from _absences(findings.sites[1:])
    yield from _copies(answers)
    yield from _differing_effects(findings.sites, findings.analysis.arms)
    yield from _cautions(answers)
    if findings.study.is_penalised:
        yield from _far_from_the_target(findings)
    yield from _follow_up_weights(findings)
    yield from _few_clusters(findings.sites)


def _absences(sources: Sequence[SiteRecord]) -> Iterator[Notice]:
    for status, words in _ABSENCES.items():
        names = [source.name for source in sources if source.status == status]
        if names:
            yield notice("absent", count=len(names), asked=len(sources), status=words, sites=names)


def _copies(answers: Mapping[str, Answer]) -> Iterator[Notice]:
    """Sites with the same augmentation term to the last digit, as different patients never give."""
    senders: dict[bytes, list[str]] = {}
    for site, answer in answers.items():
        term = answer.augmentation or answer.naive_augmentation or answer.residual_coefficients
        if term is not None and term.values[0].any():
            senders.setdefault(term.values[0].tobytes(), []).append(site)
    for sites in senders.values():
        if len(sites) > 1:
            yield notice("same_numbers", sites=sites)


def _differing_effects(sites: Sequence[SiteRecord], arms: Sequence[str]) -> Iterator[Notice]:
    """Selected sources whose effect differs from the target's, at 1% over all, by Bonferroni."""
    compared = [site for site in sites if site.differences and site.status == "selected"]
    comparisons = sum(len(site.differences) for site in compared)
    threshold = 0.01 / max(comparisons, 1)
    for index, arm in enumerate(arms[1:]):
        differences = {site.name: site.differences[index] for site in compared}
        differing = [
            name
            for name, difference in differences.items()
            if difference.std_error and difference.p_value < threshold
        ]
        if differing:
            of_arm = notice("of_arm", arm=arm) if len(arms) > 2 else ""
            yield notice("effects_differ", sites=differing, of_arm=of_arm)


def _cautions(answers: Mapping[str, Answer]) -> Iterator[Notice]:
    """The sources' cautions that are declared with a severity; each once, if many give it."""
    serious_codes = [code for code in CAUTIONS if REASONS[code].severity]
    for code in serious_codes:
        cautions = {
            site: caution
            for site, answer in answers.items()
            for caution in answer.cautions
            if caution.code == code
        }
        if len(cautions) <= MOST_TOLD_SINGLY:
            for site, caution in cautions.items():
                yield notice("at_source", site=site, what=caution)
        else:
            names = [name for caution in cautions.values() for name in caution.names]
            named = ", for one or more of the terms named" if names else ""
            yield notice("at_sources", sites=list(cautions), named=named, what=reason(code, *names))


def _far_from_the_target(findings: Findings) -> Iterator[Notice]:
    """Means that are still far from the target's after tilting.

    A ridge tilt always exists, so no refusal shows that a source records in other units.
    """
    far = [
        (site.name, term)
        for site in findings.sites
        if site.shift
        for term, shift in zip(findings.shift_terms, site.shift.after, strict=True)
        if abs(shift or 0) > FAR
    ]
    if far:
        sites = list(dict.fromkeys(site for site, _ in far))
        terms = list(dict.fromkeys(term for _, term in far))
        yield notice("far_after_tilting", sites=sites, terms=terms, most=FAR)


def _follow_up_weights(findings: Findings) -> Iterator[Notice]:
    """Weights for incomplete follow-up that were truncated, or are very large."""
    study = findings.study
    # A tally that is withheld is None, and is not 0.
    truncated = [site.name for site in findings.sites if site.tallies.get("bounded", 0) != 0]
    if truncated:
        yield notice("bounded_weights", sites=truncated)
    if study.horizon is not None and study.sample_weights is None:
        sources = findings.sites[1:]
        heavy = [source.name for source in sources if (source.largest_weight or 0) > HEAVY_WEIGHT]
        if heavy:
            yield notice("heavy_censoring", sites=heavy, most=HEAVY_WEIGHT)


def _few_clusters(sites: Sequence[SiteRecord]) -> Iterator[Notice]:
    names = [site.name for site in sites if site.clusters and site.clusters < FEW_CLUSTERS]
    if names:
        yield notice("few_clusters", least=FEW_CLUSTERS, sites=names)


# Outcomes that differ grossly
#
# For the same patients, they are so far apart that they can hardly mean the same. The usual causes
# are times in other units, and an event that is coded the other way round.


def gross_differences(
    target: Target, estimation: Estimation, rows: Mapping[str, int]
) -> Iterator[Notice]:
    """Between any two sites, beyond 99% limits that hold for all the sites at once."""
    means = _mean_outcomes(target, estimation)
    if len(means) < 2:
        return
    critical = critical_value(1 - 0.01 / len(means))
    lower_limits = {}
    upper_limits = {}
    for site, (mean, std_error) in means.items():
        ends = [
            _in_gross_units(target, end, rows[site], estimation.outcome_sd)
            for end in (mean - critical * std_error, mean + critical * std_error)
        ]
        lower_limits[site], upper_limits[site] = sorted(ends)
    highest_lower = max(lower_limits.values())
    lowest_upper = min(upper_limits.values())
    if highest_lower - lowest_upper > 1:
        high_sites = [site for site in means if lower_limits[site] > lowest_upper + 1]
        low_sites = [site for site in means if upper_limits[site] < highest_lower - 1]
        minority, majority = sorted([high_sites, low_sites], key=len)
        study = target.study
        what = notice("the_outcome", outcome=study.outcome)
        if study.time:
            what = notice("time_and_outcome", time=study.time, outcome=study.outcome)
        yield notice("baselines_differ", sites=minority, others=majority, what=what)


def _mean_outcomes(target: Target, estimation: Estimation) -> dict[str, tuple[float, float]]:
    """Each site's mean outcome for the target's patients, over the arms, and its standard error."""
    sample = target.sample
    arms = len(sample.analysis.arms)
    means = {}

    # The target's crude mean, which stays only if it has no fit of its own.
    weights = sample.shares * target.W
    if weights.any():
        size = weights.sum() ** 2 / (weights**2 / sample.counts).sum()
        effective_size = size / sample.design_effect(sample.outcome)
        std_error = sample.outcome_sd(target.W) / math.sqrt(effective_size)
        means[target.name] = float(np.average(sample.outcome, weights=weights)), std_error

    # The first entry of G + P is the sum of the arms' means.
    for site, evidence in estimation.evidence.items():
        if evidence.G is not None and evidence.P is not None:
            total = evidence.G + evidence.P
            if total.has_interval:
                means[site] = total.value[0] / arms, math.sqrt(total.covariance[0, 0]) / arms

    # A partial answer gives a mean over the cells that it has.
    for site, evidence in sorted(estimation.evidence.items()):
        moments = evidence.moments
        if evidence.is_partial and moments is not None:
            level = smoothed_level(target.structural, [moments])
            variance = moments.dispersion * sample.analysis.kind.family.variance(np.array(level))
            means[site] = moments.level, math.sqrt(variance / moments.size)
    return means


def _in_gross_units(target: Target, mean: float, rows: int, outcome_sd: float) -> float:
    """A mean on a scale on which 1 is a gross difference: of log odds, log means, or SDs."""
    kind = target.sample.analysis.kind
    horizon = target.study.horizon
    unseen = UNSEEN_EVENTS / rows

    def log_odds(risk: float) -> float:
        return math.log((max(risk, 0) + unseen) / (max(1 - risk, 0) + unseen), GROSS_RATIO)

    if kind.is_risk:
        return log_odds(mean)
    if horizon is not None:
        return log_odds(1 - mean / horizon)  # the share of the time that is lost
    if kind.has_events:
        return math.log(max(mean, 0) + unseen * target.sample.unit, GROSS_RATIO)
    return mean / (GROSS_SDS * outcome_sd)


# Sources that are lost, and what would win them back


def why_not_borrowed(name: str, answer: Answer, estimation: Estimation) -> Notice | None:
    """Why fed_adaptive leaves out a source that answered, if it does."""
    recipe = estimation.analysis.recipes.get("fed_adaptive")
    if recipe is None or name in estimation.sources_of(recipe):
        return None
    if estimation.size[name] == 0:
        return notice("has_no_weight")
    if answer.outcome_coefficients is None:
        return notice("no_outcome_model")
    return notice("not_selected" if name in estimation.site_estimates else "no_own_estimate")


def lost_through_outcomes(study: Study, replies: Sequence[Reply | Silence]) -> Iterator[Notice]:
    """A warning if many sources declined for a reason that depends on their patients' outcomes."""
    contents = [reply.content for reply in replies if isinstance(reply, Reply)]
    refusals = [content for content in contents if isinstance(content, Reason)]
    lost = sum(any(_is_about_outcomes(why, study) for why in refusal.each) for refusal in refusals)
    has_answers = len(refusals) < len(contents)
    if has_answers and study.primary != "target_only" and lost >= max(2, MANY_LOST * len(replies)):
        yield notice("lost_through_outcomes", count=lost, asked=len(replies))


def _is_about_outcomes(why: Reason, study: Study) -> bool:
    if why.code in ("small_arm_or_outcome", "dominance"):
        return _names_the_outcome(why, study)
    return why.code in ("constant_outcome", "few_slope_events")


def _names_the_outcome(why: Reason, study: Study) -> bool:
    """Whether it names the outcome's column, or one of its levels."""
    return any(name.partition("[")[0] == study.outcome for name in why.names)


def ways_to_gain(
    findings: Findings, target: Target, outcomes: Sequence[Reply | Silence]
) -> Iterator[Notice]:
    """The study's keys under which more of the sites' data would count."""
    study = findings.study
    target_lacks_fit = (
        findings.diagnostics.unstable_interval
        or bool(target.own and target.own.undetermined)
        or bool(target.obstacle and target.obstacle.code == "propensity_separation")
    )
    yield from offer(study, sources_lost(outcomes, study), target_lacks_fit)
    partial_answers = sum(site.is_partial for site in findings.sites)
    if partial_answers and study.primary not in ("fed_adaptive", "target_only"):
        yield notice("partial_unused", count=partial_answers, primary=study.primary, study=study)


def offer(study: Study, sources: int = 0, for_target: bool = False) -> Iterator[Notice]:
    """One offer of penalised adjustment, if it would help so many sources, or the target."""
    gains = []
    if sources:
        gains.append(notice("sources_could_count", count=sources))
    if for_target:
        gains.append(notice("target_could_fit"))
    if not gains or not _can_be_penalised(study):
        return
    if study.exchange == "private":  # no source declines for its data
        yield notice("penalise_the_target")
    else:
        yield notice("try_penalised", study=study, gains=gains)


def sources_lost(outcomes: Iterable[Reply | Silence], study: Study) -> int:
    """How many declined, or withheld their outcome model, for a reason that penalising mends."""
    lost = 0
    for outcome in outcomes:
        if isinstance(outcome, Reply):
            content = outcome.content
            reasons = (content,) if isinstance(content, Reason) else content.cautions
            lost += any(penalising_mends(why, study) for why in reasons)
    return lost


def penalising_mends(why: Reason, study: Study) -> bool:
    """Whether penalised adjustment removes every obstacle named. A site may still be too small."""
    return _can_be_penalised(study) and all(_is_mended(single, study) for single in why.each)


def _can_be_penalised(study: Study) -> bool:
    return study.adjustment == "glm"


def _is_mended(why: Reason, study: Study) -> bool:
    """A partial answer can leave out a covariate or an arm, but not outcomes, times or weights."""
    arms = {f"{study.treatment}[{arm}]" for arm in study.levels_of(study.treatment)}
    names_every_arm = arms <= set(why.names)
    match why.code:
        case "dominance":
            return {study.outcome, study.time, study.sample_weights}.isdisjoint(why.names)
        case "small_arm_or_outcome":
            return not _names_the_outcome(why, study) and not names_every_arm
        case "beyond_follow_up":
            return not names_every_arm
    return REASONS[why.code].penalising_mends
