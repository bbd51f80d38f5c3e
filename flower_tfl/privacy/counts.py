"""Which counts can be published together, so that no sum or difference of them is a thin one.

Each count is that of a set of rows. A hidden count follows from published ones exactly when its
set's indicator is a linear combination of theirs, whatever tables they stand in.
"""

from collections.abc import Sequence

import numpy as np

from flower_tfl.estimation.samples.cells import Crosstab
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.privacy.patients import Patients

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
