"""Folds, and a bounded sample to learn from, which depend on neither the rows' order nor units."""

from dataclasses import dataclass

import numpy as np

from flower_tfl.data.table import canonical_order
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Integers

FOLDS = 5
MOST_ROWS = 25_000
"""A larger site learns from so many, and predicts for all."""


@dataclass(frozen=True, eq=False)
class Folds:
    """`fold` (m,) is each row's. `learners` are the rows to learn from, in a fixed order."""

    fold: Integers
    learners: Integers


def make_folds(sample: Sample) -> Folds:
    """Of whole clusters; or else with each arm spread evenly over them."""
    columns = {name: sample.columns[name] for name in sample.study.variables}
    order, cluster = canonical_order(columns, sample.rows, sample.cluster)
    shuffled = order[_shuffle(sample.rows)]
    if cluster is not None:
        fold = _shuffle(int(cluster.max()) + 1)[cluster] % FOLDS
    else:
        fold = np.empty(sample.rows, dtype=np.intp)
        by_arm = shuffled[np.argsort(sample.arm[shuffled], kind="stable")]
        fold[by_arm] = np.arange(sample.rows) % FOLDS
    return Folds(fold, shuffled[:MOST_ROWS].copy())


def _shuffle(count: int) -> Integers:
    """From raw bits, which are the same in every NumPy version."""
    return np.argsort(np.random.default_rng(1).bit_generator.random_raw(count))
