"""What a source tells of its patients under `describe`: its flow, baseline table and balance."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability.data_checks import tallies
from flower_tfl.estimation.findings.baseline import balance_table, baseline_table, in_each_arm
from flower_tfl.estimation.findings.records import Balance, Characteristic
from flower_tfl.estimation.samples.cells import Crosstab, crosstab, crosstabs, grouped
from flower_tfl.estimation.source_fit import SourceFit
from flower_tfl.privacy.baseline_rules import (
    Hidden,
    blanked,
    count_tables,
    missing_tables,
    release_baseline,
)
from flower_tfl.privacy.counts import withheld
from flower_tfl.privacy.flow import release_flow
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.reply_rules import ReplyGate
from flower_tfl.privacy.rules import for_display
from flower_tfl.privacy.trimming import empty_cells
from flower_tfl.protocol.messages import missing_in_arm
from flower_tfl.protocol.values import Count, Line


@dataclass(frozen=True)
class Description:
    """`tallies` count each arm's patients who lack an amount, where that is not withheld.

    They travel among the answer's tallies, since an older target passes over any that it does not
    know, and would take a line for a level that its own patients never have.
    """

    lines: tuple[Line, ...] = ()
    tallies: dict[str, Count] = field(default_factory=dict)


def release_description(gate: ReplyGate, table: Table, fit: SourceFit) -> Description:
    """No count in it is thin, or follows from the others and from the rest of the answer."""
    sample = replace(gate.sample, chunked=False)  # one variable's columns at a time are few
    patients, study, trims = (
        Patients(sample, gate.policy),
        sample.study,
        sample.analysis.sources_trim,
    )
    flow = release_flow(study, table, gate.policy, trims and bool(empty_cells(sample)))

    rows, arms = baseline_table(sample, with_outcome=True), crosstab(sample, [study.treatment])
    tables = {("arms", ""): arms} | count_tables(sample, rows) | missing_tables(sample, rows)
    found = withheld(patients, _told_already(gate, fit), list(tables.values()))
    hide = dict(zip(tables, found, strict=True))
    if trims:
        _hide_merged_levels(hide, tables, study.adjusters, len(arms.counts))
    baseline, closed = release_baseline(rows, patients, hide)
    missing = {
        missing_in_arm(study, row.column, arm): Count(count)
        for row in baseline
        for arm, count in enumerate(row.missing)
        if count is not None
    }
    lines = (
        *(Line("flow", step, "", (count,)) for step, count in flow.items()),
        Line("arms", study.treatment, "", tuple(blanked(arms.counts.tolist(), hide["arms", ""]))),
        *(line for row in baseline for line in _lines(row, len(arms.counts))),
        *(
            Line("balance", str(row.column), row.term, _rounded([row.before, row.after]))
            for row in _balance(patients, fit)
            if row.column not in closed
        ),
    )
    return Description(lines, missing)


def _told_already(gate: ReplyGate, fit: SourceFit) -> list[Crosstab]:
    """The counts that the rest of an answer gives, or all but gives by its rounded means."""
    sample = gate.sample
    known = [crosstab(sample, [])]
    if fit.tilt:
        known += [table for _, table in crosstabs(sample, gate.profile.terms)]
    counted = tallies(sample, fit.shared.follow_up).values()
    exact = (rows for rows in counted if sample.counts @ rows >= gate.policy.min_cell)
    return known + [grouped(sample, rows * 1, ("", "")) for rows in exact]


def _hide_merged_levels(
    hide: Hidden, tables: dict[tuple[str, str], Crosstab], covariates: Sequence[str], arms: int
) -> None:
    """A level that seems absent may have joined the commonest, so neither count would be true."""
    for key, table in tables.items():
        totals = table.counts.reshape(arms, -1).sum(axis=0)
        if key[0] == "baseline" and key[1] in covariates and not totals.all():
            hide[key] |= np.tile((totals == 0) | (totals == totals.max()), arms)


def _balance(patients: Patients, fit: SourceFit) -> list[Balance]:
    """By 1/π. There is none after weighting if an arm's weight rests on a few patients."""
    sample, members = patients.sample, in_each_arm(patients.sample)
    if not members.any(axis=1).all():
        return []
    weighted = members * sample.shares / fit.shared.propensity.in_data
    rows = balance_table(sample, weighted)
    if min(map(patients.effective, weighted)) < patients.policy.min_cell:
        return [row.but(after=None) for row in rows]
    return rows


def _lines(row: Characteristic, arms: int) -> Iterator[Line]:
    if row.level is not None:
        yield Line("count", row.column, row.level, tuple(row.counts))
        if row.weighted_shares:
            yield Line("share", row.column, row.level, _rounded(row.weighted_shares))
        return
    nothing = (None,) * arms
    means = tuple(map(for_display, row.means, [sd or math.inf for sd in row.sds]))
    yield Line("mean", row.column, "", means or nothing)
    yield Line("sd", row.column, "", _rounded(row.sds) or nothing)


def _rounded(values: Sequence[float | None]) -> tuple[float | None, ...]:
    return tuple(None if one is None else for_display(round(one, 12)) for one in values)
