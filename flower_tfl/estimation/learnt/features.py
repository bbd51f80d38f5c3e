"""The covariates as the trees see them: by rank, so that no unit or monotone transform matters."""

from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers

BINS = 64
MOST_LEVELS = 30
"""A factor's commonest so many levels each get a column."""

MOST_PRODUCTS = 5


@dataclass(frozen=True, eq=False)
class Features:
    """`cuts` are an amount's quantiles, and `levels` a factor's positions.

    `pairs` (2, q) are features whose product, once centred and scaled, is a further one.
    """

    sample: Sample
    cuts: dict[str, Floats]
    levels: dict[str, Floats]
    pairs: Integers | None = None
    centres: Floats | None = None
    reaches: Floats | None = None

    def of(self, rows: Integers) -> Floats:
        """(rows, features). A missing value stays NaN, and the trees learn where it belongs."""
        columns = []
        for name, cuts in self.cuts.items():
            values = self.sample.columns[name][rows]
            columns.append(np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values)))
        for name, levels in self.levels.items():
            values = self.sample.columns[name][rows]
            columns += [np.where(np.isnan(values), np.nan, values == one) for one in levels]
        found = np.column_stack(columns)
        if self.pairs is None or self.centres is None or self.reaches is None:
            return found
        product = np.prod(
            [(found[:, one] - self.centres[one]) / self.reaches[one] for one in self.pairs], 0
        )
        return np.hstack(
            [found, np.round(np.sign(product) * np.sqrt(np.abs(product)) * (BINS // 2 - 1))]
        )

    def with_products(self, rows: Integers, residuals: Floats) -> "Features":
        """Trees split on one column at a time, and so are slow to find a pure interaction.

        They are given the few products that go with the formula's weighted residuals, far beyond
        what chance would among so many.
        """
        x = self.of(rows)
        centres = np.round(2 * np.nansum(x, axis=0) / np.maximum(np.isfinite(x).sum(axis=0), 1)) / 2
        x = np.nan_to_num(x - centres)
        sums, squares = x.T * residuals @ x, x.T**2 * residuals**2 @ x**2
        z = np.triu(np.abs(sums) / np.sqrt(squares + 1e-300), 1).round(6)
        best = np.argsort(-z, axis=None, kind="stable")[:MOST_PRODUCTS]
        best = best[z.flat[best] > 1 + 2 * np.sqrt(np.log(len(z)))]
        pairs, reaches = np.array(np.unravel_index(best, z.shape)), np.abs(x).max(axis=0)
        return replace(self, pairs=pairs, centres=centres, reaches=reaches)

    def with_arm(self, features: Floats, arm: Floats) -> Floats:
        arms = np.arange(len(self.sample.analysis.arms))
        return np.column_stack([features, arm[:, None] == (arms if len(arms) > 2 else arms[1:])])


def make_features(sample: Sample, rows: Integers) -> Features:
    """From the `rows` that are learnt from, in the order of the covariates' names."""
    cuts, levels = {}, {}
    for name in sorted(set(sample.study.adjusters) - set(sample.lacking)):
        values = sample.columns[name][rows]
        values = np.sort(values[~np.isnan(values)])
        distinct, counts = np.unique(values, return_counts=True)
        if len(sample.study.levels.get(name, ())) > 2:
            levels[name] = distinct[np.argsort(-counts, kind="stable")[:MOST_LEVELS]]
        elif len(distinct) <= BINS:
            cuts[name] = distinct[:-1]
        else:
            cuts[name] = np.unique(values[np.arange(1, BINS) * len(values) // BINS])
    return Features(sample, cuts, levels)
