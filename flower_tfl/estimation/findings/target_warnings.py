"""Warnings about the target's own data and fit, which it can see before it asks any source.

`about_target` gathers them. The sections are its events, its inverse probability weights, and the
stability of its bootstrap.
"""

import math
from collections.abc import Iterator

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.findings.diagnostics import balance, weights_by_arm
from flower_tfl.estimation.findings.records import Notice, notice
from flower_tfl.estimation.population import (
    Population,
    all_patients,
    categorical_modifiers,
    events_by_cell,
    h_of,
)
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.target_fit import OwnFit, Target
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.numerics.uncertain import Uncertain, critical_value
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.formula import Factor
from flower_tfl.study.plan import Study

WIDEST_CAP = 25
"""In SDs: a cap that spans more adds needless noise to a private message."""

FEW_IN_A_CELL = 5
FEW_IN_ALL = 30
"""With fewer events than these, intervals cover too seldom."""

BALANCED = 0.1
UNBALANCED = 0.25
"""The usual limits of a standardised mean difference: a strict one, and Rubin's."""

MANY_TERMS = 6
"""So many terms over the strict limit are an imbalance, even if none passes Rubin's."""

NO_OVERLAP = 0.01
MOST_WITHOUT_OVERLAP = 0.1
"""Overlap is poor if over this share of patients have a propensity score below `NO_OVERLAP`."""

SMALL_SCORE = 0.1
"""A propensity score is small below this share of the usual one for its arm."""

MOST_WITH_SMALL_SCORES = 0.15
LEAST_EFFICIENCY = 1 / 3
"""Weights are extreme if they leave an arm an effective size below this share of its size."""

MOST_CLIPPED = 0.75
"""An arm's usual score is well below `clip` at this share of it."""

UNSTABLE = 1.4
"""The ratio of the bootstrap's standard error to an analytic one, or to a robust one."""


def about_target(
    target: Target, with_events: bool = True, combined: bool = False, own: Uncertain | None = None
) -> Iterator[Notice]:
    """Every warning about the target.

    with_events  whether some estimate rests on its own outcomes, so that sparse events matter
    combined     whether the round is over; an obstacle to its fit is then told with what it stopped
    own          the estimate of `target_only`, once that has been solved
    """
    study = target.study
    notes: list[Notice | Reason] = [notice("data_note", note=text) for text in target.notes]
    notes += target.cautions
    if target.own:
        notes += _about_weights(target, target.own)
    if has_unstable_interval(target, own):
        code = "near_the_edge" if target.structural.is_first_order else "unstable_interval"
        notes.append(notice(code))
    notes += loose_caps(study, target.table)
    if with_events and target.own:
        notes += sparse_events(target.sample)
    notes += _masked_means(target)
    if target.obstacle and not combined and study.target_data == "all":
        advice = [] if study.primary == "fed_adaptive" else [notice("make_it_primary")]
        notes.append(notice("will_need_sources", why=target.obstacle, advice=advice))
    for note in notes:
        yield notice("at_target", what=note)
    yield from _idle_modifiers(target.sample)


def loose_caps(study: Study, table: Table) -> Iterator[Notice]:
    """Caps so wide that a private message's noise costs more than it must.

    This comes from a site's exact rows, so it is only for its own eyes or its own result.
    """
    if study.epsilon is None or table.rows < 2:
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


def _masked_means(target: Target) -> Iterator[Notice]:
    means = target.request.means
    masked = int((~finite_rows(means.values)).sum()) if means else 0
    if masked:
        yield notice("masked_means", count=masked)


def _idle_modifiers(sample: Sample) -> Iterator[Notice]:
    """Modifiers that no term of the structural model crosses with the treatment."""
    treatment = Factor(sample.study.treatment)
    terms = [term for term in sample.analysis.structural.terms if treatment in term]
    crossed = {factor.column for term in terms for factor in term}
    idle = [name for name in sample.study.modifiers if name not in crossed]
    if idle:
        yield notice("idle_modifier", modifiers=idle)


# Events


def sparse_events(sample: Sample) -> list[Notice]:
    """At most one warning: of few events in all, or else of hardly any in some cells.

    A measured outcome has no events, so its cells' patients are counted instead.
    """
    kind = sample.analysis.kind
    how = [] if sample.cluster is None else [notice("effective_counts")]
    subgroupings = categorical_modifiers(sample) or [[]]
    sparse_cells = []
    if not kind.has_events and sample.study.horizon is None:
        for columns in subgroupings:
            table, _ = events_by_cell(sample, columns)
            sparse_cells += table.names((table.counts > 0) & (table.counts < FEW_IN_A_CELL))
        if not sparse_cells:
            return []
        return [notice("small_groups", least=FEW_IN_A_CELL, cells=sparse_cells, how=how)]

    enough = max(FEW_IN_ALL, FEW_IN_A_CELL * len(sample.analysis.structural.names))
    table, events = events_by_cell(sample, [])
    if events.sum() < enough:
        return [notice("few_events", least=enough, what="patients with events", how=how)]
    if kind.is_risk and table.counts.sum() - events.sum() < enough:
        followed = "" if sample.study.horizon is None else " followed to the horizon"
        return [notice("few_non_events", least=enough, followed=followed, how=how)]

    for columns in subgroupings:
        table, events = events_by_cell(sample, columns)
        rarer = np.minimum(events, table.counts - events) if kind.is_risk else events
        sparse_cells += table.names((rarer < FEW_IN_A_CELL) & (table.counts > 0))
    if not sparse_cells:
        return []
    what = "events or non-events" if kind.is_risk else "patients with events"
    return [notice("sparse_cells", least=FEW_IN_A_CELL, what=what, cells=sparse_cells, how=how)]


def without_events(sample: Sample) -> Notice | None:
    """An arm, or else a subgroup's arm, in which no patient has an event, or every patient has."""
    kind = sample.analysis.kind
    if not kind.has_events:
        return None
    for columns in [[], *categorical_modifiers(sample)]:
        table, events = events_by_cell(sample, columns)
        is_at_an_end = {"no": events == 0}
        if kind.is_risk:
            is_at_an_end["every"] = events == table.counts
        for which, at_the_end in is_at_an_end.items():
            cells = table.names(at_the_end & (table.counts > 0))
            if cells:
                group = "subgroup" if columns else "arm"
                return notice("without_events", which=which, group=group, cells=cells)
    return None


# Inverse probability weights


def poor_overlap(population: Sample, propensity_scores: Floats) -> list[Notice]:
    """A warning if many patients could hardly have been in some arm.

    An arm that few patients get, as by unequal randomisation, has low scores for all alike. So a
    score counts only if it is also small for its arm.
    """
    limits = np.minimum(NO_OVERLAP, SMALL_SCORE * _usual_scores(population))
    share = _share_below(population, propensity_scores, limits)
    if share <= MOST_WITHOUT_OVERLAP:
        return []
    return [notice("poor_overlap", share=share, ways=_other_populations(population))]


def _about_weights(target: Target, fit: OwnFit) -> Iterator[Notice]:
    overlap_warnings = poor_overlap(target.population, fit.propensity_scores)
    yield from overlap_warnings
    yield from _clipped_arm(target.population)
    size_before, size_after = _effective_sizes(target, fit)
    if _has_extreme_weights(target, fit):
        efficiency = size_after / size_before
        ways = [] if overlap_warnings else _other_populations(target.sample)
        if efficiency.min() < LEAST_EFFICIENCY:
            arm = target.sample.analysis.arms[efficiency.argmin()]
            yield notice("extreme_weights", arm=arm, share=float(efficiency.min()), ways=ways)
        else:
            share = _share_with_small_scores(target.population, fit.propensity_scores)
            yield notice("small_scores", share=share, ways=ways)
    yield from _imbalance(target, size_after)


def _imbalance(target: Target, effective_sizes: Floats) -> Iterator[Notice]:
    """Many terms are a little unbalanced after weighting, or one by more than chance explains."""
    differences = {row.term: abs(row.after or 0) for row in balance(target)}
    terms = [term for term, difference in differences.items() if difference > BALANCED]
    terms.sort(key=lambda term: -differences[term])
    largest = max(differences.values(), default=0)
    # Two standard errors of such a difference, in a trial of that size.
    by_chance = 2 * np.sqrt(1 / effective_sizes[0] + 1 / effective_sizes[1:].min())
    if len(terms) >= MANY_TERMS or largest > max(UNBALANCED, by_chance):
        yield notice("imbalance", count=len(terms), limit=BALANCED, terms=terms)


def _clipped_arm(population: Sample) -> Iterator[Notice]:
    """For an arm so rare that `clip` truncates its usual score, and not only the extreme ones."""
    study = population.study
    usual = _usual_scores(population)
    if study.population == "treated":  # whose own weights are 1
        usual = usual[:1]
    if study.population != "overlap" and usual.min() < MOST_CLIPPED * study.clip:
        clip = 10.0 ** math.floor(math.log10(usual.min() / 2))
        yield notice("clipped_arm", arm=population.analysis.arms[usual.argmin()], clip=clip)


def _other_populations(sample: Sample) -> list[Notice]:
    """The advice to estimate for a population with better overlap, where the study allows one."""
    if len(sample.analysis.arms) > 2 or sample.study.exchange == "private":
        return []
    match sample.study.population:
        case "all":
            return [notice("try_populations")]
        case "treated":
            return [notice("try_overlap")]
    return []


def _has_extreme_weights(target: Target, fit: OwnFit) -> bool:
    """Whether they leave an arm a small effective size, or many scores are small for their arm."""
    if target.study.population == "overlap":  # whose weights are all below 1
        return False
    size_before, size_after = _effective_sizes(target, fit)
    efficiency = size_after / size_before
    share = _share_with_small_scores(target.population, fit.propensity_scores)
    return bool(efficiency.min() < LEAST_EFFICIENCY or share > MOST_WITH_SMALL_SCORES)


def _effective_sizes(target: Target, fit: OwnFit) -> tuple[Floats, Floats]:
    """(arms,): Kish's effective size of each arm, before and after weighting by h W / π."""
    sample = target.sample
    arm = sample.arm.astype(np.intp)

    def kish(weights: Floats) -> Floats:
        return np.bincount(arm, weights) ** 2 / np.bincount(arm, weights**2 / sample.counts)

    unweighted = sample.shares * (target.W > 0)
    weighted = weights_by_arm(target, fit).sum(axis=0) * target.W
    return kish(unweighted), kish(weighted)


def _usual_scores(population: Sample) -> Floats:
    """(arms,): each arm's share of the site's patients, or an even share if that is less."""
    sample = all_patients(population)
    arms = len(sample.analysis.arms)
    shares = np.bincount(sample.arm.astype(np.intp), sample.shares, arms)
    return np.minimum(shares, 1 / arms)


def _share_with_small_scores(population: Sample, propensity_scores: Floats) -> float:
    return _share_below(population, propensity_scores, SMALL_SCORE * _usual_scores(population))


def _share_below(population: Sample, propensity_scores: Floats, limits: Floats) -> float:
    """The share of the population whose weight h / π in some arm would be over 1 / its limit."""
    h = h_of(population, propensity_scores[-1]) if isinstance(population, Population) else 1
    is_below = (propensity_scores < limits[:, None] * h).any(axis=0)
    return float(population.shares @ is_below)


# The bootstrap


def has_unstable_interval(target: Target, own: Uncertain | None) -> bool:
    """Whether the bootstrap's spread comes from a few erratic resamples, or lacks failed ones.

    `own` is the estimate of `target_only`, once that has been solved.
    """
    if target.own is None:
        return False
    if target.own.inflation > UNSTABLE:
        return True
    if own is None or not own.has_interval:
        return False
    may_lose = 0 if _has_extreme_weights(target, target.own) else MOST_LOST * own.replicates
    if own.lost > may_lose:
        return True
    if own.replicates < 100:  # too few for their deciles
        return False
    replicates = own.draws[1:][own.present[1:]]
    low, high = np.quantile(replicates, [0.1, 0.9], axis=0)
    robust_variance = np.sum(((high - low) / (2 * critical_value(0.8))) ** 2)
    return bool(np.trace(own.covariance) > UNSTABLE**2 * robust_variance)
