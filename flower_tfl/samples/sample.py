"""A site's rows together with its bootstrap replicates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers, Mask, masked
from flower_tfl.numerics.basis import Basis, orthonormalise
from flower_tfl.numerics.bootstrap import Draws, Merged, merge_rows
from flower_tfl.numerics.equations import Equations, regression
from flower_tfl.numerics.families import Family
from flower_tfl.samples.compute import Compute
from flower_tfl.samples.fits import Fit
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.design import Columns, Model
from flower_tfl.study.plan import Study
from flower_tfl.tables.table import Table

Key = TypeVar("Key")

MOST_LOST = 0.10
"""The share of replicates that a source may lose, and an estimator without a warning."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Some columns of a table, with rows that agree on all of them merged into one.

    shares (m,) is replicate 0: each merged row's share of the table's `rows`. Rows that are in
    clusters are never merged, and cluster (m,) numbers those from 0.
    """

    analysis: Analysis
    columns: Columns
    shares: Floats
    rows: int
    draws: Draws
    merged: Merged | None
    compute: Compute
    cluster: Integers | None

    @property
    def study(self) -> Study:
        return self.analysis.study

    @property
    def arm(self) -> Floats:
        return self.columns[self.study.treatment]

    @property
    def outcome(self) -> Floats:
        return self.columns[self.study.outcome]

    @cached_property
    def counts(self) -> Floats:
        return np.rint(self.shares * self.rows)

    @cached_property
    def outcome_sd(self) -> float:
        squares = (self.outcome - self.shares @ self.outcome) ** 2
        return math.sqrt(self.shares @ squares * self.rows / max(self.rows - 1, 1))

    def design(self, model: Model, arm: Floats | None = None) -> Floats:
        """(p, m), with the treatment as received or as given."""
        columns = self.columns if arm is None else {**self.columns, self.study.treatment: arm}
        return model.matrix(columns, len(self.shares))

    def every_arm(self, model: Model) -> Floats:
        """(p, arms × m): every row in the arm that it received, then in each of the others."""
        size, count = len(self.shares), len(self.analysis.arms)
        design = np.empty((len(model.names), count * size))
        for turn, part in enumerate(self.by_arm(design)):
            columns = {**self.columns, self.study.treatment: (self.arm + turn) % count}
            model.matrix(columns, size, part)
        return design

    def by_arm(self, design: Floats) -> list[Floats]:
        """What `every_arm` gave, as its parts of m rows each."""
        return np.split(design, len(self.analysis.arms), axis=1)

    def has_every_arm(self, weights: Floats) -> Mask:
        arms = np.array([self.arm == arm for arm in range(len(self.analysis.arms))], dtype=float)
        present: Mask = (weights @ arms.T > 1e-7).all(axis=1)
        return present

    def basis(self, model: Model) -> Basis:
        return orthonormalise(
            self.design(model), self.shares, self.rows * (self.draws.cluster is None)
        )

    def every_arm_basis(self, model: Model) -> Basis:
        count = len(self.analysis.arms)
        return orthonormalise(self.every_arm(model), np.tile(self.shares / count, count))

    def regress(
        self, family: Family, basis: Basis, response: Floats, weights: Floats, start: Fit | None
    ) -> Fit:
        """A GLM, by maximum likelihood under each row of weights."""
        equations = regression(family, basis, weights, response)
        return Fit(equations, self.compute.solve(equations, start and start.solution))

    def match(
        self, family: Family, basis: Basis, means: Floats, weights: Floats, start: Fit | None
    ) -> Fit:
        """Solve mean[x l⁻¹(x'θ)] = `means`, which are those of the design x behind the basis."""
        # A column that is redundant here can be matched only if it is redundant there too.
        reachable = np.abs(basis.unexplained(means)).max(axis=1) < 1e-7
        equations = Equations(family, basis, weights, masked(basis.project(means), reachable))
        return Fit(equations, self.compute.solve(equations, start and start.solution))

    def by_cluster(self, values: Floats) -> Floats:
        """(q, clusters): the sums of values (q, m)."""
        assert self.cluster is not None
        return np.array([np.bincount(self.cluster, row) for row in values], dtype=float)

    def with_continuous_weights(self) -> "Sample":
        return replace(self, draws=replace(self.draws, bayesian=True))

    def of_columns(self, variables: Sequence[str], table: Table) -> "Sample":
        """The same draws over fewer columns, on which more rows may agree."""
        return _sample(self.analysis, table, self.draws, self.compute, variables)

    def only(self, keep: np.ndarray) -> "Sample":
        """Some of the rows, for looking at replicate 0 alone."""
        counts = self.counts[keep]
        columns = {name: values[keep] for name, values in self.columns.items()}
        return replace(
            self,
            columns=columns,
            shares=counts / counts.sum(),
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
    analysis: Analysis, table: Table, draws: Draws, compute: Compute, variables: Sequence[str]
) -> Sample:
    # A target that gives only its covariates stands in as controls, whose outcomes are never used.
    columns = {
        name: table.columns[name] if name in table.columns else np.zeros(table.rows)
        for name in variables
    }
    merged = merge_rows(list(columns.values()), table.rows) if table.cluster is None else None
    if merged is not None:
        columns = {name: values[merged.first] for name, values in columns.items()}
    shares = draws.shares(merged)
    return Sample(analysis, columns, shares, table.rows, draws, merged, compute, table.cluster)
