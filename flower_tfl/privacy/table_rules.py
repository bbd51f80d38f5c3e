"""Which counts and means a table may publish, so that none that it withholds follows from them.

The sections are any tables of counts, a site's flow of patients, and its baseline table.
"""

from collections.abc import Sequence

import numpy as np

from flower_tfl.data.table import Loss, Table
from flower_tfl.estimation.findings.records import Characteristic
from flower_tfl.estimation.samples.designs import Crosstab, crosstab, grouped
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.rules import for_display
from flower_tfl.study.plan import ANALYSED, COMPLETE, ELIGIBLE, READ, WEIGHTED, Study, flow_steps
from flower_tfl.study.site_file import PolicyTable

# Which counts can be published together, so that no sum or difference of them is a thin one.
#
# Each count is that of a set of rows. A hidden count follows from published ones exactly when its
# set's indicator is a linear combination of theirs, whatever tables they stand in.


FOLLOWS = 1e-6
"""Less than this is left of an indicator only by rounding."""


def withheld(
    patients: Patients, known: Sequence[Crosstab], tables: Sequence[Crosstab]
) -> list[Mask]:
    """The cells to hide in each of `tables`: the thin ones, and any from which those would follow.

    Earlier tables, and larger cells, are published first. `known` are tables that a reader may have
    from elsewhere.
    """
    all_tables = [*known, *tables]
    starts = np.cumsum([0, *(len(table.counts) for table in all_tables)])
    hide = np.concatenate(
        [patients.is_thin(patients.per_cell(table, with_missing=True)) for table in all_tables]
    )
    hide[: starts[len(known)]] = False
    if hide.any():
        secrets = _secrets(all_tables, starts, hide, patients.policy.min_cell)
        overlaps = _overlaps(all_tables, patients.sample.counts)
        for index, table in enumerate(all_tables):
            is_known = index < len(known)
            largest_first = starts[index] + np.argsort(-table.counts, kind="stable")
            for cell in largest_first:
                if not hide[cell]:
                    hide[cell] = not _publish(overlaps, secrets, cell, anyway=is_known)
    return np.split(hide, starts[1:-1])[len(known) :]


def _secrets(tables: list[Crosstab], starts: Integers, thin: Mask, min_cell: int) -> Floats:
    """(secrets, cells): each thin cell, and each total of thin cells that would give them away.

    A total does so if it is thin itself, or is the least or the most that its cells can add up to.
    """
    counts = np.concatenate([table.counts for table in tables])
    secrets = list(np.eye(len(thin))[thin])
    for table, start in zip(tables, starts, strict=False):
        table_cells = start + np.arange(len(table.counts))
        arms = len(next(iter(table.labels.values()))) if len(table.labels) > 1 else 1
        for cells in (table_cells, *np.split(table_cells, arms)):
            thin_cells = cells[thin[cells]]
            total = counts[thin_cells].sum()
            extremes = (len(thin_cells), len(thin_cells) * (min_cell - 1))
            if len(thin_cells) > 1 and (total < min_cell or total in extremes):
                secrets.append(np.isin(np.arange(len(thin)), thin_cells) * 1.0)
    return np.array(secrets)


def _overlaps(tables: list[Crosstab], counts: Floats) -> Floats:
    """(cells, cells): how many rows any two cells share, the Gram matrix of their indicators."""

    def shared(first: Crosstab, second: Crosstab) -> Floats:
        size = len(second.counts)
        pairs = np.bincount(first.cell * size + second.cell, counts, len(first.counts) * size)
        return pairs.reshape(-1, size).astype(float)

    return np.block([[shared(first, second) for second in tables] for first in tables])


def _publish(overlaps: Floats, secrets: Floats, cell: int, anyway: bool) -> bool:
    """Publish a cell unless a secret would then follow, and say whether it was published.

    `overlaps` are of what is left of each indicator once the published ones are projected out, and
    this updates them in place. A secret follows when nothing is left of it.
    """
    with_cell = overlaps[cell].copy()
    cell_left = with_cell[cell]
    if cell_left < FOLLOWS:  # it is empty, or follows from what is published already
        return True
    left_before = np.vecdot(secrets @ overlaps, secrets)
    left_after = left_before - (secrets @ with_cell) ** 2 / cell_left
    would_follow = (left_before > FOLLOWS) & (left_after < FOLLOWS)
    if would_follow.any() and not anyway:
        return False
    overlaps -= np.outer(with_cell, with_cell / cell_left)
    return True


# A site's flow of patients, with a count withheld wherever two would differ by a few patients.


NO_LOSS = Loss(0, 0)


def release_flow(
    study: Study, table: Table, policy: PolicyTable, may_have_trimmed: bool = False
) -> dict[str, int | None]:
    """The rows left after each step, or None if withheld. `table` holds those that are analysed.

    A source that names an empty cell may have set a few rows aside, and must not tell whether.
    """
    steps = flow_steps(study)
    flow: dict[str, int | None] = dict.fromkeys(steps)
    if may_have_trimmed or not table.losses:
        return flow | {ANALYSED: table.rows}
    losses = _losses_by_step(study, table)

    def can_show_both(step: str, other: str) -> bool:
        first, last = sorted([steps.index(step), steps.index(other)])
        between = steps[first + 1 : last + 1]
        # The count of rows dropped is sent too, and could be subtracted.
        less_dropped = [name for name in between if name != COMPLETE]
        return not any(
            _is_thin([losses[name] for name in gap], table, policy)
            for gap in (between, less_dropped)
        )

    last_criterion = [step for step in steps if step.startswith(ELIGIBLE)][-1:]
    most_useful_first = (ANALYSED, *last_criterion, READ, *reversed(steps))
    shown: list[str] = []
    for step in most_useful_first:
        if all(can_show_both(step, other) for other in shown):
            shown.append(step)
    for step in shown:
        later_steps = steps[steps.index(step) + 1 :]
        flow[step] = table.rows + sum(losses[later].rows for later in later_steps)
    return flow


def _losses_by_step(study: Study, table: Table) -> dict[str, Loss]:
    """The table lists two for each criterion, then the rows dropped, then any of weight 0."""
    steps = flow_steps(study)
    criteria = 2 * len(study.eligibility)
    named = dict(zip(steps[1:], table.losses[:criteria], strict=False))
    named |= zip((COMPLETE, WEIGHTED), table.losses[criteria:], strict=False)
    return {step: named.get(step, NO_LOSS) for step in steps}


def _is_thin(losses: Sequence[Loss], table: Table, policy: PolicyTable) -> bool:
    """Whether these losses together are of a few patients.

    One cluster can lose rows at several steps, so clusters are not added up.
    """
    patients = sum(loss.rows for loss in losses)
    if policy.count == "clusters" and table.cluster is not None:
        patients = max((loss.clusters for loss in losses), default=0)
    return 0 < patients < policy.min_cell


# What a baseline table withholds, in the target's result and in a source's description.


Hidden = dict[tuple[str, str], Mask]
"""The cells to hide, by the kind of table and its column."""


def count_tables(sample: Sample, rows: Sequence[Characteristic]) -> dict[tuple[str, str], Crosstab]:
    """For each categorical row of a baseline table, its counts by arm."""
    factors = dict.fromkeys(row.column for row in rows if row.level is not None)
    return {
        ("baseline", name): crosstab(sample, [sample.study.treatment, name]) for name in factors
    }


def missing_tables(
    sample: Sample, rows: Sequence[Characteristic]
) -> dict[tuple[str, str], Crosstab]:
    """For each amount that some patients lack: who has it and who does not, by arm."""
    return {
        ("missing", row.column): grouped(
            sample, np.isnan(sample.columns[row.column]) * 1, ("", ""), by_arm=True
        )
        for row in rows
        if row.missing
    }


def release_baseline(
    rows: Sequence[Characteristic], patients: Patients, hide: Hidden
) -> tuple[list[Characteristic], set[str]]:
    """The baseline table as it may be published, and the columns in which it withholds anything.

    A mean or a standardised difference of one of those would undo the withholding.
    """
    shown = [_characteristic(row, patients, hide) for row in rows]
    withheld_columns = {
        row.column for row in shown if None in row.counts or not (row.counts or row.means)
    }
    return shown, withheld_columns


def _characteristic(row: Characteristic, patients: Patients, hide: Hidden) -> Characteristic:
    """One row of the baseline table, as it may be published."""
    sample = patients.sample
    if row.level is not None:
        level = crosstab(sample, [row.column]).labels[row.column].index(row.level)
        by_arm = hide["baseline", row.column].reshape(len(row.counts), -1)
        hidden = by_arm[:, level]
        shares = blanked(row.weighted_shares, hidden) if row.weighted_shares else []
        return row.but(counts=blanked(row.counts, hidden), weighted_shares=shares)
    if row.missing:
        row = _with_missing_withheld(row, patients, hide)
    values = sample.columns[row.column]
    for arm in np.unique(sample.arm):
        if shows_one(patients, values, (sample.arm == arm) & ~np.isnan(values)):
            # All arms go: with the others' means and the request's, this one's would follow.
            return row.but(means=[], sds=[])
    return row


def _with_missing_withheld(row: Characteristic, patients: Patients, hide: Hidden) -> Characteristic:
    """Blank an arm's count of missing values if it, or the count of the rest, must be hidden."""
    having, lacking = hide["missing", row.column].reshape(len(row.missing), 2).T
    hidden = lacking | having
    if patients.too_few(np.isnan(patients.sample.columns[row.column])):
        hidden[:] = True  # two blanks and a total of "few" could otherwise only be 1 and 1
    if not hidden.any():
        return row
    return row.but(
        missing=blanked(row.missing, hidden),
        # All the digits of a mean would give its denominator.
        means=[for_display(mean, sd) for mean, sd in zip(row.means, row.sds, strict=True)],
        sds=[for_display(sd) for sd in row.sds],
    )


def shows_one(patients: Patients, values: Floats, rows: Mask) -> bool:
    """Whether a mean and an SD over some rows would show a patient's value."""
    if not (rows & (patients.sample.shares > 0)).any():
        return bool(rows.any())
    spread = patients.only(rows).spread(values[rows])
    return bool(patients.is_thin(spread.fewest)) or spread.dominance > patients.policy.max_dominance


def blanked(figures: Sequence[float | None], hide: Mask) -> list[float | None]:
    """The figures, with None for each that is hidden."""
    return [None if hidden else figure for figure, hidden in zip(figures, hide, strict=True)]
