"""Weights scaled to given totals in the cells of the structural model."""

from collections.abc import Sequence

import numpy as np

from flower_tfl.estimation.samples.cells import Crosstab, crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers

SWEEPS = 10


def structural_tables(sample: Sample) -> list[Crosstab]:
    """The arms crossed with each categorical modifier, or the arms alone if there is none."""
    treatment = sample.study.treatment
    crossed = {
        tuple(factor.column for factor in term[1:] if is_categorical(sample, factor)): None
        for term in sample.analysis.structural.terms
        if term[0].column == treatment
    }
    finest = [one for one in crossed if not any(set(one) < set(other) for other in crossed)]
    return [crosstab(sample, [treatment, *columns]) for columns in finest]


def in_every_arm(table: Crosstab, arms: int) -> Integers:
    """(arms × m,): each row's cell in the arm that it received, and then in each of the others."""
    size = len(table.counts)
    return np.concatenate([(table.cell + turn * (size // arms)) % size for turn in range(arms)])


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
