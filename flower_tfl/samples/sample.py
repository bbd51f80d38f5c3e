"""A site's rows together with its bootstrap replicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import Basis, orthonormalise
from flower_tfl.numerics.bootstrap import Draws, Merged, merge_rows
from flower_tfl.numerics.families import FAMILIES, Family
from flower_tfl.numerics.threads import parallel_map
from flower_tfl.samples.compute import Compute
from flower_tfl.study.design import Columns, Model
from flower_tfl.study.plan import Study
from flower_tfl.tables.table import Table

Key = TypeVar("Key")
First = TypeVar("First")
Second = TypeVar("Second")

THREADED_ROWS = 10_000

MOST_LOST = 0.10
"""The share of replicates that a source may lose, and an estimator without a warning."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Some columns of a table, with rows that agree on all of them merged into one.

    shares (m,) is replicate 0: each merged row's share of the table's `rows`.
    """

    study: Study
    columns: Columns
    shares: Floats
    rows: int
    draws: Draws
    merged: Merged | None
    compute: Compute

    @property
    def family(self) -> Family:
        return FAMILIES[self.study.family]

    @property
    def arm(self) -> Floats:
        return self.columns[self.study.treatment]

    @property
    def outcome(self) -> Floats:
        return self.columns[self.study.outcome]

    @cached_property
    def counts(self) -> Floats:
        return np.rint(self.shares * self.rows)

    def design(self, model: Model, arm: Floats | None = None) -> Floats:
        """(p, m), with the treatment as received or as given."""
        columns = self.columns if arm is None else {**self.columns, self.study.treatment: arm}
        return model.matrix(columns, len(self.shares))

    def both_arms(self, model: Model, first: Floats) -> Floats:
        """(p, 2m): every row with the treatment set to `first`, then with the other arm."""
        size = len(self.shares)
        design = np.empty((len(model.names), 2 * size))
        for arm, half in ((first, design[:, :size]), (1 - first, design[:, size:])):
            model.matrix({**self.columns, self.study.treatment: arm}, size, half)
        return design

    def basis(self, model: Model) -> Basis:
        return orthonormalise(
            self.design(model), self.shares, self.rows * (self.draws.cluster is None)
        )

    def both_arms_basis(self, model: Model, first: Floats) -> Basis:
        return orthonormalise(self.both_arms(model, first), np.tile(self.shares / 2, 2))

    def only(self, keep: np.ndarray) -> "Sample":
        """Some of the rows, for looking at replicate 0 alone."""
        counts = self.counts[keep]
        columns = {name: values[keep] for name, values in self.columns.items()}
        return replace(self, columns=columns, shares=counts / counts.sum(), rows=int(counts.sum()))

    def replicate(
        self,
        task: str,
        width: int,
        full: dict[Key, Floats],
        function: Callable[[slice, Floats], dict[Key, Floats]],
    ) -> dict[Key, Floats]:
        """Stack replicate 0's arrays on what `function(positions, weights)` gives for 1..B."""

        parts = [full]
        for positions, weights in self.draws.blocks(self.merged, width):
            parts.append(function(positions, weights))
            del weights  # before the next block is made
            self.compute.progress(task, positions.stop - 1, self.draws.replicates)
        return {key: np.concatenate([part[key] for part in parts]) for key in full}

    def side_by_side(
        self, one: Callable[[], First], other: Callable[[], Second]
    ) -> tuple[First, Second]:
        """Two fits to the same block of weights: on two threads, if the site is large enough."""
        pays = len(self.shares) > THREADED_ROWS and self.compute.engine == "batched"
        tasks: list[Callable[[], Any]] = [one, other]
        first, second = parallel_map(lambda task: task(), tasks, pays)
        return first, second


def make_sample(
    study: Study, table: Table, seed: int, compute: Compute, variables: Sequence[str]
) -> Sample:
    bayesian = study.bootstrap.scheme == "bayesian"
    draws = Draws(seed, study.bootstrap.replicates, bayesian, table.rows, table.cluster)
    columns = {name: table.columns[name] for name in variables}
    merged = merge_rows(list(columns.values()), table.rows)
    if merged is not None:
        columns = {name: values[merged.first] for name, values in columns.items()}
    return Sample(study, columns, draws.shares(merged), table.rows, draws, merged, compute)
