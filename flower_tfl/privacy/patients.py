"""Counting patients, and finding one who stands so far out that a sum would show them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flower_tfl.estimation.samples.designs import Crosstab, crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.numerics.chunked import column_dots
from flower_tfl.numerics.matrices import pseudo_inverse
from flower_tfl.study.design import Model, Part
from flower_tfl.study.site_file import PolicyTable

# Counting patients. A cluster is one patient, unless the site's policy counts rows.


@dataclass(frozen=True)
class ColumnSpread:
    """How a column's sum is spread over patients.

    fewest     the patients who differ from its most common value, or are in its smallest cell
    dominance  one patient's greatest share of its centred sum of squares; 0 for a mere count
    is_count   it holds only 0 and 1
    """

    fewest: int
    dominance: float
    is_count: bool


@dataclass(frozen=True, eq=False)
class Patients:
    sample: Sample
    policy: PolicyTable
    _spreads: dict[tuple[Part, ...], ColumnSpread] = field(default_factory=dict)

    @property
    def cluster(self) -> Integers | None:
        """(m,): each row's patient; None if every row is one."""
        return self.sample.cluster if self.policy.count == "clusters" else None

    @cached_property
    def total(self) -> int:
        return self.among(self.sample.counts > 0)

    def only(self, keep: Mask) -> "Patients":
        return Patients(self.sample.only(keep), self.policy)

    def among(self, rows: Mask) -> int:
        if self.cluster is None and self.sample.weight is None:
            return int(self.sample.counts @ rows)
        return int(self._count(np.zeros(len(rows), dtype=np.intp), 1, rows)[0])

    def per_cell(
        self, table: Crosstab, rows: Mask | None = None, with_missing: bool = False
    ) -> Floats:
        """The patients with a row in each cell; or, with one of some `rows` there.

        Those who lack a value are no cell of a model's, and count only `with_missing`.
        """
        counts = self._count(table.cell, len(table.counts), slice(None) if rows is None else rows)
        return counts if with_missing or not self.sample.has_missing else counts * ~table.is_missing

    def _count(self, cell: Integers, size: int, rows: Mask | slice) -> Floats:
        """With sample weights, the effective number: one heavy patient can be most of a cell."""
        cell, n, weight = cell[rows], self.sample.counts[rows], self.sample.weight
        if self.cluster is not None:
            pairs, index = np.unique(
                self.cluster[rows] * np.int64(size) + cell, return_inverse=True
            )
            cell, n = pairs % size, np.ones(len(pairs))
        if weight is None:
            return np.bincount(cell, n, size).astype(float)
        each = weight[rows] if self.cluster is None else np.bincount(index, weight[rows])
        total, squares = (np.bincount(cell, n * each**power, size) for power in (1, 2))
        return np.ceil(total**2 / np.maximum(squares, 1e-300) * (1 - 1e-12))

    def effective(self, weights: Floats) -> float:
        """Kish's number of patients behind a sum with these weights (m,)."""
        each = self.summed(weights[None])[0]
        return float(weights.sum() ** 2 / (each @ (weights if self.cluster is None else each)))

    def is_thin(self, counts: Floats | int) -> Mask:
        return (np.asarray(counts) > 0) & (np.asarray(counts) < self.policy.min_cell)

    def too_few(self, rows: Mask) -> bool:
        return bool(self.is_thin(self.among(rows)))

    def summed(self, values: Floats) -> Floats:
        """(q, patients) from totals (q, m) by row. Rows merged for being alike give one of them."""
        if self.cluster is None:
            return values / self.sample.counts
        return self.sample.by_cluster(values)

    def spread(self, values: Floats) -> ColumnSpread:
        counts, step = self.sample.counts, -(-len(values) // 4096)
        if len(counts) == self.sample.rows:  # no row stands for several, so a plain sort will do
            distinct, often = np.unique(values[::step], return_counts=True)
        else:
            distinct, index = np.unique(values[::step], return_inverse=True)
            often = np.bincount(index, counts[::step])
        common = distinct[often.astype(float).argsort()[-2:]]
        fewest = min(self.among(values != value) for value in common) or self.total
        if set(distinct[:3]) <= {0, 1} and bool(((values == 0) | (values == 1)).all()):
            return ColumnSpread(fewest, 0, is_count=True)
        deviations = values - values @ self.sample.shares
        squares = (
            counts
            * (deviations if self.sample.weight is None else deviations * self.sample.weight) ** 2
        )
        largest = self.summed(squares[None]).max()
        return ColumnSpread(
            fewest, float(largest / squares.sum()) if np.ptp(values) and squares.any() else 0, False
        )

    def spreads(self, model: Model) -> dict[str, ColumnSpread]:
        """Of each of a model's columns, by name."""
        for name, parts in zip(model.names, model.parts, strict=True):
            if parts not in self._spreads:
                self._spreads[parts] = self._spread_of(name, parts)
        return {
            name: self._spreads[own] for name, own in zip(model.names, model.parts, strict=True)
        }

    def _spread_of(self, name: str, parts: tuple[Part, ...]) -> ColumnSpread:
        sample = self.sample
        factors = [part.factor.column for part in parts if is_categorical(sample, part.factor)]
        cells = self.per_cell(crosstab(sample, factors))
        smallest = int(cells[cells > 0].min(initial=self.total))
        if len(factors) == len(parts):
            return ColumnSpread(smallest, 0, is_count=True)
        own = self.spread(sample.design(Model((), (name,), (parts,)))[0])
        return ColumnSpread(min(own.fewest, smallest), own.dominance, own.is_count)


# One patient who stands so far from the rest that sums, or their covariance, would show them.


MOST_INFLUENCE = 0.7
"""Above this share, the leading direction of a covariance is close to one patient's row."""
Caps = dict[str, tuple[float, float]]


def dominated(patients: Patients, model: Model) -> list[str]:
    """The columns of which one patient holds too much of the centred sum of squares."""
    most = patients.policy.max_dominance
    return [name for name, own in patients.spreads(model).items() if own.dominance > most + 1e-12]


def influential(patients: Patients, influence: Floats) -> Mask:
    """(m,): the rows of each patient whose u'(Σ u u')⁻¹u is too great, from u (q, m) by row."""
    if patients.policy.min_cell <= 1:
        return np.zeros(influence.shape[1], dtype=bool)
    u = patients.summed(influence)
    total = (u if patients.cluster is not None else influence) @ u.T
    shares = column_dots(pseudo_inverse(total, 1e-10) @ u, u)
    found: Mask = shares > MOST_INFLUENCE
    return found if patients.cluster is None else found[patients.cluster]


def caps_that_work(patients: Patients, columns: list[str], models: list[Model]) -> Caps:
    """For the site's own eyes: round bounds under which nobody dominates, where some are found."""
    sample, found = patients.sample, {}

    def passes(column: str, values: Floats) -> bool:
        capped = replace(sample, columns={**sample.columns, column: values})
        counted = Patients(capped, patients.policy)
        seen = ~np.isnan(values)
        shares = [counted.only(seen).spread(values[seen]).dominance] + [
            own.dominance
            for model in models
            for own, parts in zip(counted.spreads(model).values(), model.parts, strict=True)
            if any(part.factor.column == column for part in parts)
        ]
        return bool(np.ptp(values[seen])) and max(shares) < 0.8 * patients.policy.max_dominance

    for column in columns:
        values = sample.columns[column]
        distinct = np.unique(values[~np.isnan(values)])
        for low, high in round_bounds(distinct):
            if passes(column, np.clip(values, low, high)):
                found[column] = low, high
                break
    return found


def round_bounds(distinct: Floats) -> Iterator[tuple[float, float]]:
    """Ever tighter, on one side and then on both, each rounded inwards to two figures."""
    whole = not (distinct % 1).any()

    def down(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 1)
        step = max(step, 1) if whole else step
        return float(f"{math.floor(value / step) * step:.12g}")

    for skipped in (1, 2, 3, 5, 8, 13, 21):
        if skipped < len(distinct):
            low, high = -down(-distinct[skipped]) + 0.0, down(distinct[-1 - skipped])
            yield from [(-math.inf, high), (low, math.inf), *[(low, high)] * (low < high)]
