"""Whether a site has enough events, and where it lacks them."""

from dataclasses import replace

import numpy as np

from flower_tfl.estimation.findings.records import Notice, notice
from flower_tfl.estimation.samples.cells import Crosstab, crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.study.formula import Factor

FEW_IN_A_CELL = 5
FEW_IN_ALL = 30


def sparse_events(sample: Sample) -> list[Notice]:
    """Intervals cover too seldom with few events in all, or with hardly any in one cell."""
    kind, sparse = sample.analysis.kind, []
    how = [] if sample.cluster is None else [notice("effective_counts")]
    if not kind.has_events and sample.study.horizon is None:
        for columns in _subgroups(sample) or [[]]:
            table, _ = _events(sample, columns)
            sparse += table.names((table.counts > 0) & (table.counts < FEW_IN_A_CELL))
        return [notice("small_groups", least=FEW_IN_A_CELL, cells=sparse, how=how)] * bool(sparse)

    enough = max(FEW_IN_ALL, FEW_IN_A_CELL * len(sample.analysis.structural.names))
    table, events = _events(sample, [])
    if events.sum() < enough:
        return [notice("few_events", least=enough, what="patients with events", how=how)]
    if kind.is_risk and table.counts.sum() - events.sum() < enough:
        followed = "" if sample.study.horizon is None else " followed to the horizon"
        return [notice("few_non_events", least=enough, followed=followed, how=how)]
    for columns in _subgroups(sample) or [[]]:
        table, events = _events(sample, columns)
        rarer = np.minimum(events, table.counts - events) if kind.is_risk else events
        sparse += table.names((rarer < FEW_IN_A_CELL) & (table.counts > 0))
    what = "events or non-events" if kind.is_risk else "patients with events"
    return [notice("sparse_cells", least=FEW_IN_A_CELL, what=what, cells=sparse, how=how)] * bool(
        sparse
    )


def has_tiny_cells(sample: Sample) -> bool:
    """Whether over a tenth of resamples would lose all of some cell's patients or events.

    Continuous weights lose none, but their spread then understates the error just as much.
    """
    kind = sample.analysis.kind
    for columns in [[], *_subgroups(sample)]:
        table, events = _events(sample, columns)
        counts = [
            table.counts,
            *[events] * (kind.has_events or sample.study.horizon is not None),
            *[table.counts - events] * kind.is_risk,
        ]
        if np.min(counts) <= 2:
            return True
    return False


def without_events(sample: Sample) -> Notice | None:
    """An arm, or else a subgroup's arm, whose outcomes all lie at one end of their range."""
    kind = sample.analysis.kind
    for columns in [[], *_subgroups(sample)] * kind.has_events:
        table, events = _events(sample, columns)
        ends = {"no": events} | ({"every": table.counts - events} if kind.is_risk else {})
        for which, count in ends.items():
            if cells := table.names((count == 0) & (table.counts > 0)):
                group = "subgroup" if columns else "arm"
                return notice("without_events", which=which, group=group, cells=cells)
    return None


def has_infinite_ratio(sample: Sample) -> bool:
    """Whether an arm, or a subgroup's arm, has a mean outcome at which the link is infinite."""
    found, link = without_events(sample), sample.analysis.link.link_name
    return found is not None and (link == "logit" or (link, found.values["which"]) == ("log", "no"))


def _subgroups(sample: Sample) -> list[list[str]]:
    return [
        [name] for name in sample.study.effect_modifiers if is_categorical(sample, Factor(name))
    ]


def _events(sample: Sample, columns: list[str]) -> tuple[Crosstab, Floats]:
    """Patients whose outcome is known, and those with an event, by arm and by some columns.

    With clusters these are effective numbers, so that repeating a patient's row adds nobody.
    """
    table = crosstab(sample, [sample.study.treatment, *columns])
    counts = sample.counts * (sample.shares > 0) / sample.design_effect(sample.outcome)
    known, events = (
        np.bincount(table.cell, counts * rows, len(table.counts)).astype(float).round(6)
        for rows in (sample.outcomes.known, sample.outcomes.events)
    )
    return replace(table, counts=known), events
