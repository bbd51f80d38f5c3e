"""Whether a site has enough events, and where it lacks them."""

import numpy as np

from flower_tfl.estimation.findings.records import Notice, notice
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.samples.subgroups import categorical_modifiers, events_by_cell

FEW_IN_A_CELL = 5
FEW_IN_ALL = 30


def sparse_events(sample: Sample) -> list[Notice]:
    """Intervals cover too seldom with few events in all, or with hardly any in one cell."""
    kind, sparse = sample.analysis.kind, []
    how = [] if sample.cluster is None else [notice("effective_counts")]
    if not kind.has_events and sample.study.horizon is None:
        for columns in categorical_modifiers(sample) or [[]]:
            table, _ = events_by_cell(sample, columns)
            sparse += table.names((table.counts > 0) & (table.counts < FEW_IN_A_CELL))
        return [notice("small_groups", least=FEW_IN_A_CELL, cells=sparse, how=how)] * bool(sparse)

    enough = max(FEW_IN_ALL, FEW_IN_A_CELL * len(sample.analysis.structural.names))
    table, events = events_by_cell(sample, [])
    if events.sum() < enough:
        return [notice("few_events", least=enough, what="patients with events", how=how)]
    if kind.is_risk and table.counts.sum() - events.sum() < enough:
        followed = "" if sample.study.horizon is None else " followed to the horizon"
        return [notice("few_non_events", least=enough, followed=followed, how=how)]
    for columns in categorical_modifiers(sample) or [[]]:
        table, events = events_by_cell(sample, columns)
        rarer = np.minimum(events, table.counts - events) if kind.is_risk else events
        sparse += table.names((rarer < FEW_IN_A_CELL) & (table.counts > 0))
    what = "events or non-events" if kind.is_risk else "patients with events"
    return [notice("sparse_cells", least=FEW_IN_A_CELL, what=what, cells=sparse, how=how)] * bool(
        sparse
    )


def without_events(sample: Sample) -> Notice | None:
    """An arm, or else a subgroup's arm, whose outcomes all lie at one end of their range."""
    kind = sample.analysis.kind
    for columns in [[], *categorical_modifiers(sample)] * kind.has_events:
        table, events = events_by_cell(sample, columns)
        ends = {"no": events} | ({"every": table.counts - events} if kind.is_risk else {})
        for which, count in ends.items():
            if cells := table.names((count == 0) & (table.counts > 0)):
                group = "subgroup" if columns else "arm"
                return notice("without_events", which=which, group=group, cells=cells)
    return None
