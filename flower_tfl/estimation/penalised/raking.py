"""Weights scaled to given totals in the cells of the structural model."""

from collections.abc import Iterator, Sequence

import numpy as np

from flower_tfl.estimation.samples.cells import Crosstab
from flower_tfl.numerics.arrays import Floats, Integers

SWEEPS = 10


def totals_by_cell(table: Crosstab, weights: Floats, arms: int) -> Floats:
    """(cells,): the weight in each cell, if every row were in every arm."""
    by_arm = np.bincount(table.cell, weights, len(table.counts)).reshape(arms, -1)
    return np.tile(by_arm.sum(axis=0, dtype=float), arms)


def raked_in_every_arm(
    tables: Sequence[Crosstab], weights: Floats, totals: Sequence[Floats], arms: int
) -> Iterator[tuple[int, Floats]]:
    """The weights (m,) of the rows as they would be in each arm, raked to each table's totals.

    An arm is given as a turn: 0 for the one received, 1 for the next, and so on.
    """
    widths = [len(table.counts) // arms for table in tables]
    subgroup = np.zeros(len(weights), dtype=np.intp)
    for table, width in zip(tables, widths, strict=True):
        subgroup = subgroup * width + table.cell % width
        if len(tables) > 1:  # only the combinations that occur
            subgroup = np.unique(subgroup, return_inverse=True)[1]
    sums = np.bincount(subgroup, weights).astype(float)
    margins = []
    for table, width, total in zip(tables, widths, totals, strict=True):
        level = np.zeros(len(sums), dtype=np.intp)
        level[subgroup] = table.cell % width
        margins.append(((width * np.arange(arms)[:, None] + level).ravel(), total))
    factors = rake(np.tile(sums, arms), margins).reshape(arms, -1) / np.maximum(sums, 1e-300)
    for turn in range(arms):
        yield turn, weights * factors[(tables[0].cell // widths[0] + turn) % arms, subgroup]


def rake(weights: Floats, margins: Sequence[tuple[Integers, Floats]]) -> Floats:
    """Iterative proportional fitting. A margin is each row's cell, and each cell's total.

    A cell whose total is NaN keeps the weight that it has.
    """
    for _ in range(SWEEPS if len(margins) > 1 else 1):
        for cell, totals in margins:
            sums = np.bincount(cell, weights, len(totals))
            factors = np.divide(totals, sums, out=np.zeros(len(sums)), where=sums > 1e-300)
            weights = weights * np.nan_to_num(factors, nan=1)[cell]
    return weights
