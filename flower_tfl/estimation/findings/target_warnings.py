"""Warnings about the target's own data and fit."""

import math
from collections.abc import Iterator

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.findings.diagnostics import balance, weights_by_arm
from flower_tfl.estimation.findings.records import Findings, Notice, notice
from flower_tfl.estimation.population import Population, all_patients, h_of
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.target_fit import OwnFit, Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain, critical_value
from flower_tfl.study.plan import Study

# Warnings about the target's own fit: its inverse probability weights, and its bootstrap.


BALANCED, UNBALANCED = 0.1, 0.25
"""The usual limits of a standardised mean difference: a strict one, and Rubin's."""
MANY_TERMS = 6
LEAST_EFFICIENCY = 1 / 3
MOST_EXTREME = 0.15
NO_OVERLAP = 0.01
SMALL_SCORE = 0.1
"""A propensity score is small below this share of the usual one for its arm."""
MOST_CLIPPED = 0.75
"""An arm's usual score is well below `clip` at this share of it."""
UNSTABLE = 1.4
"""The ratio of the bootstrap's standard error to an analytic one, or to a robust one."""


def about_own_fit(target: Target, own: Uncertain | None) -> Iterator[Notice]:
    """`own` is `target_only`, once that has been solved."""
    if target.own is None:
        return
    yield from (overlap := poor_overlap(target.population, target.own.propensity_scores))
    yield from _clipped_arm(target.population)
    before, after = _effective_sizes(target, target.own)
    if _has_extreme_weights(target, target.own):
        efficiency = after / before
        ways = [] if overlap else _other_populations(target.sample)
        if efficiency.min() < LEAST_EFFICIENCY:
            arm = target.sample.analysis.arms[efficiency.argmin()]
            yield notice("extreme_weights", arm=arm, share=float(efficiency.min()), ways=ways)
        else:
            share = _share_with_small_scores(target.population, target.own.propensity_scores)
            yield notice("small_scores", share=share, ways=ways)
    gaps = {row.term: abs(row.after or 0) for row in balance(target)}
    terms = sorted((term for term in gaps if gaps[term] > BALANCED), key=lambda term: -gaps[term])
    by_chance = 2 * np.sqrt(1 / after[0] + 1 / after[1:].min())  # as in a trial of that size
    if len(terms) >= MANY_TERMS or max(gaps.values(), default=0) > max(UNBALANCED, by_chance):
        yield notice("imbalance", count=len(terms), limit=BALANCED, terms=terms)
    if has_unstable_interval(target, own):
        yield notice(
            "near_the_edge" if target.sample.analysis.is_penalised else "unstable_interval"
        )


def has_unstable_interval(target: Target, own: Uncertain | None) -> bool:
    """Whether the bootstrap's spread comes from a few erratic resamples, or lacks failed ones."""
    if target.own is None:
        return False
    if target.own.inflation > UNSTABLE:
        return True
    if own is None or not own.has_interval:
        return False
    may_lose = 0 if _has_extreme_weights(target, target.own) else MOST_LOST * own.replicates
    if own.lost > may_lose:
        return True
    low, high = np.quantile(own.draws[1:][own.present[1:]], [0.1, 0.9], axis=0)
    robust = np.sum(((high - low) / (2 * critical_value(0.8))) ** 2)
    return own.replicates >= 100 and bool(np.trace(own.covariance) > UNSTABLE**2 * robust)


def poor_overlap(population: Sample, propensity_scores: Floats) -> list[Notice]:
    """An arm that few patients get, as by unequal randomisation, has low scores for all alike."""
    limits = np.minimum(NO_OVERLAP, SMALL_SCORE * _usual_scores(population))
    extreme = _share_below(population, propensity_scores, limits)
    ways = _other_populations(population)
    return [notice("poor_overlap", share=extreme, ways=ways)] if extreme > 0.1 else []


def _clipped_arm(population: Sample) -> Iterator[Notice]:
    """For an arm so rare that `clip` truncates its usual score, and not only the extreme ones."""
    study, usual = population.study, _usual_scores(population)
    if study.population == "treated":  # whose own weights are 1
        usual = usual[:1]
    if study.population != "overlap" and usual.min() < MOST_CLIPPED * study.clip:
        clip = 10.0 ** math.floor(math.log10(usual.min() / 2))
        yield notice("clipped_arm", arm=population.analysis.arms[usual.argmin()], clip=clip)


def _other_populations(sample: Sample) -> list[Notice]:
    study = sample.study
    if len(sample.analysis.arms) > 2 or sample.analysis.is_private:
        return []
    return {"all": [notice("try_populations")], "treated": [notice("try_overlap")]}.get(
        study.population, []
    )


def _usual_scores(population: Sample) -> Floats:
    """(arms,): each arm's share of the site's patients, or an even share if that is less."""
    sample = all_patients(population)
    arms = len(sample.analysis.arms)
    shares = np.bincount(sample.arm.astype(np.intp), sample.shares, arms)
    return np.minimum(shares, 1 / arms)


def _share_with_small_scores(population: Sample, propensity_scores: Floats) -> float:
    return _share_below(population, propensity_scores, SMALL_SCORE * _usual_scores(population))


def _share_below(population: Sample, propensity_scores: Floats, limits: Floats) -> float:
    """Of the population, those whose weight h / π in some arm would be over 1 / its limit."""
    h = h_of(population, propensity_scores[-1]) if isinstance(population, Population) else 1
    return float(population.shares @ (propensity_scores < limits[:, None] * h).any(axis=0))


def _has_extreme_weights(target: Target, fit: OwnFit) -> bool:
    """They leave an arm few patients in effect, or many scores are far below their arm's usual."""
    before, after = _effective_sizes(target, fit)
    extreme = _share_with_small_scores(target.population, fit.propensity_scores)
    is_by_design = target.study.population == "overlap"  # whose weights are all below 1
    return not is_by_design and bool(
        (after / before).min() < LEAST_EFFICIENCY or extreme > MOST_EXTREME
    )


def _effective_sizes(target: Target, fit: OwnFit) -> tuple[Floats, Floats]:
    """(arms,): Kish's, before and after weighting by h W / π."""
    sample, arm = target.sample, target.sample.arm.astype(np.intp)
    weighted = weights_by_arm(target, fit).sum(axis=0) * target.W
    before, after = (
        np.bincount(arm, weights) ** 2 / np.bincount(arm, weights**2 / sample.counts)
        for weights in (sample.shares * (target.W > 0), weighted)
    )
    return before, after


# When the private exchange's noise costs more than it must.


WIDEST_CAP = 25
"""In SDs."""


def loose_caps(study: Study, table: Table) -> Iterator[Notice]:
    """From a site's exact rows, so only for its own eyes or its own result."""
    if study.exchange != "private" or table.rows < 2:
        return
    names = [
        name
        for name, (low, high) in study.caps.items()
        if name in table.columns
        and (low, high) != (0, 1)
        and high - low > WIDEST_CAP * table.columns[name].std() > 0
    ]
    if names:
        yield notice("loose_caps", names=names, most=WIDEST_CAP)


def mostly_noise(findings: Findings) -> Iterator[Notice]:
    adaptive, target = findings.estimates.get("fed_adaptive"), findings.sites[0].name
    weights = adaptive.weights if adaptive and findings.analysis.is_private else {}
    if len(weights) > 1 and weights[target] > 0.9:
        yield notice("mostly_noise", epsilon=findings.study.epsilon)
