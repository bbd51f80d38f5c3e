"""A site's rows, with their bootstrap replicates: `Sample`, from `make_sample`.

Before it come the two things that it is built on: indicators for missing covariates, and a view of
some rows. Shapes: m distinct rows, b replicates, p columns of a design.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import TypeVar, final

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.samples.compute import Compute, Fit
from flower_tfl.numerics.arrays import MANY_ROWS, Floats, Integers, Mask, masked
from flower_tfl.numerics.basis import Basis, orthonormalise
from flower_tfl.numerics.chunked import LONG, Chunked, chunks_of, from_chunks, sums_by
from flower_tfl.numerics.equations import Equations
from flower_tfl.numerics.families import Family
from flower_tfl.numerics.uncertain import Draws, Merged, merge_rows
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.design import Columns, Fill, Model, Part
from flower_tfl.study.outcomes import Outcomes
from flower_tfl.study.plan import Study

# Missing covariates, by indicators.
#
# On the wire, a column made from a missing value is 0, and a flag says so. A site fits a design
# that spans the same or less: it fills with its own mean, and gives a flag a coefficient only where
# enough patients carry it. `to_sent` turns the one into the other, so that a source's ψ predicts
# for the target's rows, whatever either of them lacks.


def as_sent(part: Part, alone: bool) -> float:
    return float(part.is_flag)


def as_unknown(part: Part, alone: bool) -> float:
    return math.nan


@final
@dataclass(frozen=True, eq=False)
class MissingIndicators:
    """How one site fills its missing covariates.

    flagged  the columns whose flag has a coefficient here, in groups that are missing together
    lacking  those with no value here, or too few to use
    """

    columns: Columns
    shares: Floats
    flagged: tuple[tuple[str, ...], ...]
    lacking: tuple[str, ...]
    _means: dict[Part, float] = field(default_factory=dict)

    def fill_for(self, model: Model) -> Fill:
        """Flags that are identical here are fitted as one, in the place of the first."""
        fitted = {first for first, *_ in self._identical_flags(model)}

        def fill(part: Part, alone: bool) -> float:
            return float(alone and part in fitted) if part.is_flag else self._mean(part)

        return fill

    def _identical_flags(self, model: Model) -> list[list[Part]]:
        flags = [parts[0] for parts in model.parts if len(parts) == 1 and parts[0].is_flag]
        groups = [[flag for flag in flags if flag.factor.column in group] for group in self.flagged]
        return [group for group in groups if group]

    def _mean(self, part: Part) -> float:
        if part not in self._means:
            column = Model((), ("",), ((part,),)).matrix(self.columns, len(self.shares), as_unknown)
            self._means[part] = float(seen_means(column, self.shares[None])[0, 0])
        return self._means[part]

    def to_sent(self, model: Model) -> Floats:
        """C (p, p): the site's design is C times the design as sent, so its ψ is sent as ψ C."""
        place = {parts: index for index, parts in enumerate(model.parts)}
        C = np.zeros((len(place), len(place)))
        for row, parts in zip(C, model.parts, strict=True):
            if any(part.is_flag or part.factor.column in self.lacking for part in parts):
                continue
            # A filled value is the value as sent, plus its flag times the site's mean.
            sums = [[(part, 1.0), (part.flag, self._mean(part))] for part in parts]
            for choice in product(*sums):
                key = tuple(part for part, _ in choice)
                if key in place:
                    row[place[key]] += math.prod(size for _, size in choice)
        for flags in self._identical_flags(model):  # shared equally, whatever their order
            C[place[flags[0],], [place[flag,] for flag in flags]] = 1 / len(flags)
        return C


def seen_means(design: Floats, weights: Floats) -> Floats:
    """(b, p): each column's mean among the rows that have it; 0 if none does."""
    if not isinstance(design, Chunked) and not np.isnan(design).any():
        return weights @ design.T
    totals, seen = np.zeros((2, len(weights), len(design)))
    for rows in chunks_of(design):
        part = design[:, rows]
        missing = np.isnan(part)
        totals += weights[:, rows] @ np.where(missing, 0, part).T
        seen += weights[:, rows] @ ~missing.T
    return np.asarray(totals / np.maximum(seen, 1e-300))


# Some of a table's rows, without a copy of the table.


class Subset(Mapping[str, np.ndarray]):
    """A column is copied only when it is asked for, and is not kept."""

    def __init__(self, table: Columns, rows: Integers) -> None:
        self.table = table
        self.rows = rows

    def __getitem__(self, name: str) -> np.ndarray:
        return some_rows(self.table, [name], self.rows)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.table)

    def __len__(self) -> int:
        return len(self.table)


def some_rows(
    columns: Columns, names: Iterable[str], rows: slice | Integers
) -> dict[str, np.ndarray]:
    if isinstance(columns, Subset):
        return some_rows(columns.table, names, columns.rows[rows])
    return {name: columns[name][rows] for name in names}


# A site's rows together with its bootstrap replicates.


Key = TypeVar("Key")

MOST_LOST = 0.10
"""The share of replicates that a source may lose, and an estimator without a warning."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Some columns of a table, with rows that agree on all of them merged into one.

    counts      (m,) how many of the table's `rows` each stands for
    cluster     (m,) numbered from 0; rows that are in clusters are never merged
    indicators  how missing covariates are filled, if the study keeps them
    chunked     whether designs are made a chunk at a time, as they are needed
    on_rows     is then told how far each pass has come, and of how many rows
    """

    analysis: Analysis
    columns: Columns
    counts: Floats
    rows: int
    draws: Draws
    merged: Merged | None
    compute: Compute
    cluster: Integers | None
    outcome_unit: float | None = None
    indicators: MissingIndicators | None = None
    chunked: bool = False
    on_rows: Callable[[int, int], None] = lambda done, total: None

    @property
    def study(self) -> Study:
        return self.analysis.study

    @property
    def arm(self) -> Floats:
        return self.columns[self.study.treatment]

    @property
    def outcome(self) -> Floats:
        """Y."""
        return self.outcomes.y

    @cached_property
    def outcomes(self) -> Outcomes:
        return self.analysis.kind.outcomes(self.study, self.columns)

    @property
    def unit(self) -> float:
        """Y's unit. A sample without the outcome's columns keeps that of the one it came from."""
        return self.outcome_unit or self.outcomes.unit

    @cached_property
    def has_missing(self) -> bool:
        return any(np.isnan(values).any() for values in self.columns.values())

    @cached_property
    def weight(self) -> Floats | None:
        """(m,): the sample weights, over their mean."""
        if self.study.sample_weights is None:
            return None
        given = self.columns[self.study.sample_weights]
        return given * (self.rows / (given @ self.counts))

    @cached_property
    def shares(self) -> Floats:
        """(m,): the case weights c of replicate 0."""
        return self.counts / self.rows * (1 if self.weight is None else self.weight)

    def outcome_sd(self, W: Floats) -> float:
        """Y's SD, with each row weighted by W, which is 0 where Y is not known."""
        weights = self.shares * W
        y = self.outcome
        if not weights.any() or not np.ptp(y[weights > 0]):
            return 0
        variance = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
        return math.sqrt(variance * self.rows / (self.rows - 1))

    @property
    def clusters(self) -> int | None:
        return None if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def chunked_if_long(self) -> "Sample":
        """For designs that are seldom needed, and so not worth their memory at a large site."""
        return replace(self, chunked=True) if len(self.counts) > LONG and not self.chunked else self

    @property
    def lacking(self) -> tuple[str, ...]:
        return self.indicators.lacking if self.indicators else ()

    def design(self, model: Model) -> Floats:
        """(p, m), with the treatment as received."""
        return self._matrix(model, self._fill(model))

    def unfilled(self, model: Model) -> Floats:
        """The same, with NaN where a covariate is missing."""
        return self._matrix(model, as_unknown if self.indicators else None)

    def _fill(self, model: Model) -> Fill | None:
        return self.indicators.fill_for(model) if self.indicators else None

    def _matrix(self, model: Model, fill: Fill | None) -> Floats:
        size = len(self.counts)
        if not self.chunked or len(model.names) == 1:
            return model.matrix(self.columns, size, fill)

        def part(rows: slice) -> Floats:
            self.on_rows(rows.stop, size)
            columns = some_rows(self.columns, model.variables, rows)
            return model.matrix(columns, len(range(size)[rows]), fill)

        return from_chunks((len(model.names), size), part)

    def every_arm(self, model: Model, for_sources: bool = False) -> Floats:
        """(p, arms × m): every row in the arm that it received, then in each of the others.

        `for_sources`, missing values are coded as the coefficients in a reply take them.
        """
        size = len(self.counts)
        count = len(self.analysis.arms)
        treatment = self.study.treatment
        fill = as_sent if for_sources and self.indicators else self._fill(model)

        def part(positions: slice) -> Floats:
            self.on_rows(positions.stop // count, size)
            turn, rows = np.divmod(np.arange(positions.start, positions.stop), size)
            columns = some_rows(self.columns, [treatment, *model.variables], rows)
            columns[treatment] = (columns[treatment] + turn) % count
            return model.matrix(columns, len(rows), fill)

        design = from_chunks((len(model.names), count * size), part)
        return design if self.chunked else np.asarray(design)

    def to_sent(self, model: Model, coefficients: Floats) -> Floats:
        """(b, p): coefficients on this site's design, as a reply gives them."""
        if self.indicators is None:
            return coefficients
        return coefficients @ self.indicators.to_sent(model)

    def by_arm(self, design: Floats) -> list[Floats]:
        """What `every_arm` gave, as its parts of m rows each."""
        return np.split(design, len(self.analysis.arms), axis=1)

    def has_every_arm(self, weights: Floats) -> Mask:
        """(b,): the replicates in which every arm has some weight."""
        arms = np.array([self.arm == arm for arm in range(len(self.analysis.arms))], dtype=float)
        for rows in (slice(200), slice(None)):  # the first few nearly always settle it
            present: Mask = (weights[:, rows] @ arms[:, rows].T > 1e-7).all(axis=1)
            if present.all():
                break
        return present

    def basis(self, model: Model) -> Basis:
        independent = self.cluster is None and self.weight is None
        return orthonormalise(self.design(model), self.shares, self.rows if independent else 0)

    def every_arm_basis(self, model: Model) -> Basis:
        count = len(self.analysis.arms)
        return orthonormalise(self.every_arm(model), np.tile(self.shares / count, count))

    def regress(
        self, family: Family, basis: Basis, response: Floats, weights: Floats, start: Fit | None
    ) -> Fit:
        """A GLM, by maximum likelihood under each row of weights."""
        unit = self.unit if response is self.outcome else 1
        equations = Equations(family, basis, weights, response=response, unit=unit)
        return self._fit(equations, start, is_shared=response is not self.outcome)

    def match(
        self, family: Family, basis: Basis, means: Floats, weights: Floats, start: Fit | None
    ) -> Fit:
        """Solve mean[x l⁻¹(x'θ)] = `means`, which are those of the design x behind the basis."""
        # A column that is redundant here can be matched only if it is redundant there too.
        reachable = np.abs(basis.unexplained(means)).max(axis=1) < 1e-7
        equations = Equations(family, basis, weights, masked(basis.project(means), reachable))
        return self._fit(equations, start, is_shared=True)

    def _fit(self, equations: Equations, start: Fit | None, is_shared: bool) -> Fit:
        solve = partial(self.compute.solve, equations, start.solution if start else None)
        return Fit(equations, self.compute.once(equations, solve) if is_shared else solve())

    def by_cluster(self, values: Floats) -> Floats:
        """(q, clusters): the sums of values (q, m)."""
        assert self.cluster is not None
        return sums_by(self.cluster, int(self.cluster.max()) + 1, values)

    def design_effect(self, scores: Floats) -> float:
        """Kish's: by how much the clusters inflate the variance of a mean of scores (m,).

        If each patient is listed five times in a cluster of their own, it is 5.
        """
        if self.cluster is None:
            return 1
        centred = self.shares * (scores - self.shares @ scores if np.ptp(scores) else 1)
        return max(float(np.sum(self.by_cluster(centred[None]) ** 2) / (centred @ centred)), 1)

    def with_continuous_weights(self) -> "Sample":
        return replace(self, draws=replace(self.draws, bayesian=True))

    def in_single_precision(self) -> "Sample":
        """With bootstrap weights in single precision, where rows are many enough for the fits."""
        if len(self.counts) <= MANY_ROWS or self.compute.engine != "batched":
            return self
        return replace(self, draws=replace(self.draws, precision=np.float32))

    def of_columns(self, variables: Sequence[str], table: Table) -> "Sample":
        """The same draws over fewer columns, on which more rows may agree."""
        if self.study.sample_weights:
            variables = [*variables, self.study.sample_weights]
        return _sample(self.analysis, table, self.draws, self.compute, variables, self.unit)

    def only(self, keep: np.ndarray) -> "Sample":
        """Some of the rows, for looking at replicate 0 alone."""
        counts = self.counts[keep]
        columns = Subset(self.columns, np.flatnonzero(keep) if keep.dtype == bool else keep)
        sample = self.chunked_if_long
        return replace(
            sample,
            columns=columns if sample.chunked else dict(columns),
            counts=counts,
            rows=int(counts.sum()),
            cluster=None if self.cluster is None else self.cluster[keep],
        )

    def replicate(
        self, task: str, function: Callable[[slice, Floats], dict[Key, Floats]], width: int = 1
    ) -> dict[Key, Floats]:
        """Stack what `function(positions, weights)` gives for replicate 0, and then for 1..B.

        `width` is the most columns of any design that it fits.
        """
        parts = [function(slice(0, 1), self.shares[None])]
        for positions, weights in self.draws.blocks(self.merged, width):
            if self.weight is not None:
                weights = weights * self.weight
                weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
            parts.append(function(positions, weights))
            del weights  # before the next block is made
            self.compute.progress(task, positions.stop - 1, self.draws.replicates)
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def make_sample(
    study: Study, table: Table, seed: int, compute: Compute, variables: Sequence[str]
) -> Sample:
    bayesian = study.bootstrap.scheme == "bayesian"
    draws = Draws(seed, study.bootstrap.replicates, bayesian, table.rows, table.cluster)
    return _sample(compile_analysis(study), table, draws, compute, variables)


def _sample(
    analysis: Analysis,
    table: Table,
    draws: Draws,
    compute: Compute,
    variables: Sequence[str],
    unit: float | None = None,
) -> Sample:
    # A target that gives only its covariates stands in as controls, whose outcomes are never used.
    columns = {
        name: table.columns[name] if name in table.columns else np.zeros(table.rows)
        for name in variables
    }
    has_folds = analysis.is_learnt and analysis.study.outcome in columns  # which split equal rows
    keeps_rows = has_folds or table.cluster is not None
    merged = None if keeps_rows else merge_rows(list(columns.values()), table.rows)
    if merged is not None:
        columns = {name: values[merged.first] for name, values in columns.items()}
    counts = np.ones(table.rows) if merged is None else np.bincount(merged.kind).astype(float)
    return Sample(
        analysis, columns, counts, table.rows, draws, merged, compute, table.cluster, unit
    )
