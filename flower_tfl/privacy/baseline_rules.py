"""What a baseline table withholds, in the target's result and in a source's description."""

from collections.abc import Sequence

import numpy as np

from flower_tfl.estimation.findings.records import Characteristic
from flower_tfl.estimation.samples.cells import Crosstab, crosstab, grouped
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.rules import for_display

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
