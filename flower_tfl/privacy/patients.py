"""Counting patients, and finding one who stands so far out that a sum would show them.

Every rule counts through `Patients`. A cluster is one patient, unless the site's policy counts
rows. A group is *thin* if it has some patients, but fewer than the policy's `min_cell`.
"""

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

ROWS_FOR_THE_MODE = 4096
"""A column's commonest value is sought among at most this many rows, and then counted in all."""

MOST_INFLUENCE = 0.7
"""Above this share, the leading direction of a covariance is close to one patient's row."""

CAP_MARGIN = 0.8
"""A cap is suggested only if it brings dominance below this share of the policy's limit."""

Caps = dict[str, tuple[float, float]]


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
    """A site's rows, counted as its policy counts patients."""

    sample: Sample
    policy: PolicyTable
    _spreads: dict[tuple[Part, ...], ColumnSpread] = field(default_factory=dict)

    @property
    def cluster(self) -> Integers | None:
        """(m,): each row's patient; None if every row is one."""
        return self.sample.cluster if self.policy.count == "clusters" else None

    @cached_property
    def total(self) -> int:
        """How many patients there are."""
        return self.among(self.sample.counts > 0)

    def only(self, keep: Mask) -> "Patients":
        """The same for some of the rows."""
        return Patients(self.sample.only(keep), self.policy)

    def among(self, rows: Mask) -> int:
        """How many patients have one of these rows."""
        if self.cluster is None and self.sample.weight is None:
            return int(self.sample.counts @ rows)
        return int(self._count(np.zeros(len(rows), dtype=np.intp), 1, rows)[0])

    def per_cell(
        self, table: Crosstab, rows: Mask | None = None, with_missing: bool = False
    ) -> Floats:
        """How many patients have a row in each cell; or have one of some `rows` there.

        Those who lack a value are no cell of a model's, and count only `with_missing`.
        """
        counts = self._count(table.cell, len(table.counts), slice(None) if rows is None else rows)
        if self.sample.has_missing and not with_missing:
            return counts * ~table.is_missing
        return counts

    def _count(self, cell: Integers, size: int, rows: Mask | slice) -> Floats:
        """The patients in each of `size` cells, among some rows.

        With sample weights it is Kish's effective number: one heavy patient can be most of a cell.
        """
        cell = cell[rows]
        repeats = self.sample.counts[rows]
        weight = None if self.sample.weight is None else self.sample.weight[rows]
        if self.cluster is not None:  # a patient's rows in one cell become one row
            patient_and_cell = self.cluster[rows] * np.int64(size) + cell
            pairs, pair_of_row = np.unique(patient_and_cell, return_inverse=True)
            cell = pairs % size
            repeats = np.ones(len(pairs))
            if weight is not None:
                weight = np.bincount(pair_of_row, weight).astype(float)
        if weight is None:
            return np.bincount(cell, repeats, size).astype(float)
        total = np.bincount(cell, repeats * weight, size)
        squares = np.bincount(cell, repeats * weight**2, size)
        return np.ceil(total**2 / np.maximum(squares, 1e-300) * (1 - 1e-12))

    def effective(self, weights: Floats) -> float:
        """Kish's effective number of patients in a sum with these weights (m,)."""
        by_patient = self.summed(weights[None])[0]
        # A row that stands for several alike patients counts its square once for each of them.
        sum_of_squares = by_patient @ (weights if self.cluster is None else by_patient)
        return float(weights.sum() ** 2 / sum_of_squares)

    def is_thin(self, counts: Floats | int) -> Mask:
        """Which counts are above 0 and below `min_cell`."""
        return (np.asarray(counts) > 0) & (np.asarray(counts) < self.policy.min_cell)

    def thin_cells(self, table: Crosstab, rows: Mask | None = None) -> list[str]:
        """The names of a table's thin cells, counting all patients or those with some `rows`."""
        return table.names(self.is_thin(self.per_cell(table, rows)))

    def too_few(self, rows: Mask) -> bool:
        """Whether these rows belong to some patients, but fewer than `min_cell`."""
        return bool(self.is_thin(self.among(rows)))

    def summed(self, values: Floats) -> Floats:
        """(q, patients) from totals (q, m) by row. Rows merged for being alike give one of them."""
        if self.cluster is None:
            return values / self.sample.counts
        return self.sample.by_cluster(values)

    def spread(self, values: Floats) -> ColumnSpread:
        """How the sum of a column's values (m,) is spread over the patients."""
        differing = (self.among(values != value) for value in self._commonest(values))
        fewest = min(differing) or self.total
        if ((values == 0) | (values == 1)).all():
            return ColumnSpread(fewest, dominance=0, is_count=True)
        deviations = values - values @ self.sample.shares
        if self.sample.weight is not None:
            deviations = deviations * self.sample.weight
        squares = self.sample.counts * deviations**2
        dominance = 0.0
        if np.ptp(values) and squares.any():
            dominance = float(self.summed(squares[None]).max() / squares.sum())
        return ColumnSpread(fewest, dominance, is_count=False)

    def _commonest(self, values: Floats) -> Floats:
        """The two most frequent values, among rows spread evenly over the table."""
        counts = self.sample.counts
        step = math.ceil(len(values) / ROWS_FOR_THE_MODE)
        if len(counts) == self.sample.rows:  # no row stands for several, so a plain sort will do
            distinct, frequencies = np.unique(values[::step], return_counts=True)
        else:
            distinct, value_of_row = np.unique(values[::step], return_inverse=True)
            frequencies = np.bincount(value_of_row, counts[::step])
        return np.asarray(distinct[frequencies.astype(float).argsort()[-2:]])

    def spreads(self, model: Model) -> dict[str, ColumnSpread]:
        """The spread of each of a model's columns, by name. Each is worked out once."""
        spreads = {}
        for name, parts in zip(model.names, model.parts, strict=True):
            if parts not in self._spreads:
                self._spreads[parts] = self._spread_of(name, parts)
            spreads[name] = self._spreads[parts]
        return spreads

    def _spread_of(self, name: str, parts: tuple[Part, ...]) -> ColumnSpread:
        """For a design column, the product of `parts`. Its factors' smallest cell counts too."""
        sample = self.sample
        factors = [part.factor.column for part in parts if is_categorical(sample, part.factor)]
        cells = self.per_cell(crosstab(sample, factors))
        smallest_cell = int(cells[cells > 0].min(initial=self.total))
        if len(factors) == len(parts):
            return ColumnSpread(smallest_cell, dominance=0, is_count=True)
        spread = self.spread(sample.design(Model((), (name,), (parts,)))[0])
        return replace(spread, fewest=min(spread.fewest, smallest_cell))


# One patient who stands so far from the rest that sums, or their covariance, would show them.


def dominated(patients: Patients, model: Model) -> list[str]:
    """The columns of which one patient holds too much of the centred sum of squares."""
    limit = patients.policy.max_dominance + 1e-12
    return [name for name, spread in patients.spreads(model).items() if spread.dominance > limit]


def influential(patients: Patients, influence: Floats) -> Mask:
    """(m,): the rows of each patient whose u'(Σ u u')⁻¹u is too great, from u (q, m) by row."""
    if patients.policy.min_cell <= 1:
        return np.zeros(influence.shape[1], dtype=bool)
    u = patients.summed(influence)
    total = (influence if patients.cluster is None else u) @ u.T
    shares = column_dots(pseudo_inverse(total, 1e-10) @ u, u)
    is_influential: Mask = shares > MOST_INFLUENCE
    return is_influential if patients.cluster is None else is_influential[patients.cluster]


def caps_that_work(patients: Patients, columns: list[str], models: list[Model]) -> Caps:
    """For the site's own eyes: round bounds under which nobody dominates, where some are found."""
    caps = {}
    for column in columns:
        values = patients.sample.columns[column]
        for low, high in round_bounds(np.unique(values[~np.isnan(values)])):
            if _is_undominated(patients, column, np.clip(values, low, high), models):
                caps[column] = low, high
                break
    return caps


def _is_undominated(patients: Patients, column: str, values: Floats, models: list[Model]) -> bool:
    """Whether these values of a column still vary, and leave every term of it well undominated."""
    sample = replace(patients.sample, columns={**patients.sample.columns, column: values})
    capped = Patients(sample, patients.policy)
    recorded = ~np.isnan(values)
    dominances = [capped.only(recorded).spread(values[recorded]).dominance]
    for model in models:
        for spread, parts in zip(capped.spreads(model).values(), model.parts, strict=True):
            if any(part.factor.column == column for part in parts):
                dominances.append(spread.dominance)
    limit = CAP_MARGIN * patients.policy.max_dominance
    return bool(np.ptp(values[recorded])) and max(dominances) < limit


def round_bounds(distinct: Floats) -> Iterator[tuple[float, float]]:
    """Ever tighter bounds for some sorted values, each rounded inwards to two figures.

    At each tightness come an upper bound alone, a lower bound alone, and then both.
    """
    are_integers = not (distinct % 1).any()

    def rounded_down(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 1)
        if are_integers:
            step = max(step, 1)
        return float(f"{math.floor(value / step) * step:.12g}")

    for skipped in (1, 2, 3, 5, 8, 13, 21):
        if skipped >= len(distinct):
            return
        low = -rounded_down(-distinct[skipped]) + 0.0  # the sum turns −0 into 0
        high = rounded_down(distinct[-1 - skipped])
        yield -math.inf, high
        yield low, math.inf
        if low < high:
            yield low, high
