"""Which counts and means a table may publish, so that none that it withholds follows from them."""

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


def withheld(
    patients: Patients, known: Sequence[Crosstab], tables: Sequence[Crosstab]
) -> list[Mask]:
    """The cells to hide in each of `tables`. Earlier tables, and larger cells, are kept first.

    `known` are tables that a reader may have from elsewhere.
    """
    every = [*known, *tables]
    starts = np.cumsum([0, *(len(table.counts) for table in every)])
    hide = np.concatenate(
        [patients.is_thin(patients.per_cell(table, with_missing=True)) for table in every]
    )
    hide[: starts[len(known)]] = False
    if hide.any():
        secrets = _secrets(every, starts, hide, patients.policy.min_cell)
        overlaps = _overlaps(every, patients.sample.counts)
        for index, (table, start) in enumerate(zip(every, starts, strict=False)):
            for cell in start + np.argsort(-table.counts, kind="stable"):
                if not hide[cell]:
                    hide[cell] = not _publish(overlaps, secrets, cell, index < len(known))
    return np.split(hide, starts[1:-1])[len(known) :]


def _secrets(tables: list[Crosstab], starts: Integers, thin: Mask, min_cell: int) -> Floats:
    """(s, cells): each thin cell, and each total of thin cells that would tell what they are."""
    counts, found = (
        np.concatenate([table.counts for table in tables]),
        list(np.eye(len(thin))[thin]),
    )
    for table, start in zip(tables, starts, strict=False):
        own = start + np.arange(len(table.counts))
        arms = len(next(iter(table.labels.values()))) if len(table.labels) > 1 else 1
        for part in (own, *np.split(own, arms)):
            cells = part[thin[part]]
            total = counts[cells].sum()
            if len(cells) > 1 and (
                total < min_cell or total in (len(cells), len(cells) * (min_cell - 1))
            ):
                found.append(np.isin(np.arange(len(thin)), cells) * 1.0)
    return np.array(found)


def _overlaps(tables: list[Crosstab], counts: Floats) -> Floats:
    """(cells, cells): the rows that any two cells share."""

    def shared(one: Crosstab, other: Crosstab) -> Floats:
        size = len(other.counts)
        pairs = np.bincount(one.cell * size + other.cell, counts, len(one.counts) * size)
        return pairs.reshape(-1, size).astype(float)

    return np.block([[shared(one, other) for other in tables] for one in tables])


def _publish(overlaps: Floats, secrets: Floats, cell: int, anyway: bool) -> bool:
    """Take a cell's indicator out of all the others, unless nothing of a secret would be left."""
    own = overlaps[cell].copy()
    if own[cell] < FOLLOWS:  # it is empty, or follows from what is published already
        return True
    left = np.vecdot(secrets @ overlaps, secrets)
    exposed = (left > FOLLOWS) & (left - (secrets @ own) ** 2 / own[cell] < FOLLOWS)
    if exposed.any() and not anyway:
        return False
    overlaps -= np.outer(own, own / own[cell])
    return True


# A site's flow of patients, with a count withheld wherever two would differ by a few patients.


NONE = Loss(0, 0)


def release_flow(
    study: Study, table: Table, policy: PolicyTable, may_have_trimmed: bool = False
) -> dict[str, int | None]:
    """The rows left after each step. `table` holds those that are analysed.

    A source that names an empty cell may have set a few rows aside, and must not tell whether.
    """
    steps, criteria = flow_steps(study), 2 * len(study.eligibility)
    if may_have_trimmed or not table.losses:
        return dict.fromkeys(steps, None) | {ANALYSED: table.rows}
    dropped, without_weight = [*table.losses[criteria:], NONE][:2]
    named = dict(zip(steps[1:], table.losses[:criteria], strict=False))
    named |= {COMPLETE: dropped, WEIGHTED: without_weight}
    losses = {step: named.get(step, NONE) for step in steps}

    def is_safe(one: str, other: str) -> bool:
        first, last = sorted(map(steps.index, (one, other)))
        between = steps[first + 1 : last + 1]
        # The count of rows dropped is sent too, and could be subtracted.
        gaps = between, [step for step in between if step != COMPLETE]
        return not any(_is_thin([losses[step] for step in gap], table, policy) for gap in gaps)

    eligible = [step for step in steps if step.startswith(ELIGIBLE)][-1:]
    shown: list[str] = []
    for step in (ANALYSED, *eligible, READ, *reversed(steps)):
        if all(is_safe(step, other) for other in shown):
            shown.append(step)
    return {
        step: table.rows + sum(losses[one].rows for one in steps[index + 1 :])
        if step in shown
        else None
        for index, step in enumerate(steps)
    }


def _is_thin(losses: Sequence[Loss], table: Table, policy: PolicyTable) -> bool:
    """One cluster can lose rows at several steps, so clusters are not added up."""
    patients = sum(one.rows for one in losses)
    if policy.count == "clusters" and table.cluster is not None:
        patients = max((one.clusters for one in losses), default=0)
    return 0 < patients < policy.min_cell


# What a baseline table withholds, in the target's result and in a source's description.


Hidden = dict[tuple[str, str], Mask]
"""The cells to hide, by the kind of table and its column."""


def count_tables(sample: Sample, rows: Sequence[Characteristic]) -> dict[tuple[str, str], Crosstab]:
    factors = dict.fromkeys(row.column for row in rows if row.level is not None)
    return {("baseline", one): crosstab(sample, [sample.study.treatment, one]) for one in factors}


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
    """Also the columns of which a mean or a standardised difference would undo the withholding."""
    shown = [_characteristic(row, patients, hide) for row in rows]
    return shown, {
        row.column for row in shown if None in row.counts or not (row.counts or row.means)
    }


def _characteristic(row: Characteristic, patients: Patients, hide: Hidden) -> Characteristic:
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
    # With one arm's mean and the request's, the other's would follow.
    if any(
        shows_one(patients, values, (sample.arm == arm) & ~np.isnan(values))
        for arm in np.unique(sample.arm)
    ):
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
    return [None if hidden else one for one, hidden in zip(figures, hide, strict=True)]
