"""Quantiles of a weighted sample."""

import numpy as np

from flower_tfl.numerics.arrays import Floats

MOST_REPEATS = 100
CONTINUUM = 2**30


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """NumPy's default quantiles, of the smallest sample that has this distribution.

    So a whole-number weight is the same as repeating a row, and the weights' scale does not matter.
    """
    distinct, index = np.unique(values[weights > 0], return_inverse=True)
    totals = np.bincount(index, weights[weights > 0]).astype(float)
    ends = np.cumsum(_smallest_counts(totals))
    position = (ends[-1] - 1) * levels
    ranks = np.floor(position + 1e-9)
    below, above = (
        distinct[np.minimum(np.searchsorted(ends, rank, side="right"), len(ends) - 1)]
        for rank in (ranks, ranks + 1)
    )
    return np.asarray(below + (above - below) * np.maximum(position - ranks, 0))


def _smallest_counts(weights: Floats) -> Floats:
    """Whole numbers in proportion to the weights; very large ones, if no small ones are."""
    for least in range(1, MOST_REPEATS + 1):
        counts = weights * (least / weights.min())
        if np.abs(counts - counts.round()).max() < 1e-4:
            return np.asarray(counts.round())
    return np.asarray(np.round(weights * (CONTINUUM / weights.sum())))
