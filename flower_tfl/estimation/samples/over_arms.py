"""One equation with many right-hand sides, solved in every replicate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl import limits
from flower_tfl.estimation.samples.cells import is_categorical
from flower_tfl.estimation.samples.sample import Key, Sample
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution, as_start
from flower_tfl.numerics.families import IDENTITY, Family
from flower_tfl.numerics.solver import Condensed, condense
from flower_tfl.study.formula import Factor


@dataclass(frozen=True, eq=False)
class OverArms:
    """mean[Σ_a z l⁻¹(z'θ)] = totals, where `basis` holds the structural model's z for every arm."""

    sample: Sample
    family: Family
    basis: Basis

    def solve(
        self, task: str, totals: Mapping[Key, Floats], neighbour: Floats | None
    ) -> dict[Key, Floats]:
        """θ (B + 1, r) for each of the totals, where the full data give a finite one.

        `neighbour` is a solution for similar totals, to start from.
        """
        if not totals:
            return {}
        full = self.in_full_data(np.array([one[0] for one in totals.values()]))
        keys = [key for key, regular in zip(totals, full.regular, strict=True) if regular]
        full, sides = full.take(np.flatnonzero(full.regular)), np.array([totals[k] for k in keys])

        def block(positions: slice, weights: Floats) -> dict[Key, Floats]:
            theta = full.theta[:, None]
            if positions.start:
                near = None if neighbour is None else (neighbour[0], neighbour[positions])
                theta = self._in_replicates(self._tiled(weights), sides[:, positions], full, near)
            return dict(zip(keys, theta, strict=True))

        return self.sample.replicate(task, block, self.basis.rank) if keys else {}

    def in_full_data(self, totals: Floats) -> Solution:
        """A solution for each row of totals."""
        shares = self._tiled(self.sample.shares)
        return self._solve(np.broadcast_to(shares, (len(totals), len(shares))), totals, None)

    def _in_replicates(
        self, weights: Floats, sides: Floats, full: Solution, near: tuple[Floats, Floats] | None
    ) -> Floats:
        """(sides, b, r). `near` is the neighbour in the data, and in these replicates."""
        theta, start = np.full(sides.shape, np.nan), None
        if self._condensed:
            moved = np.zeros(sides.shape[1:]) if near is None else np.nan_to_num(near[1] - near[0])
            starts = full.theta[:, None] + moved
            theta = self._condensed.solve(self.family, weights, sides, starts, self.sample.unit)
        elif near is not None and len(sides) > 1:
            start = as_start(self.family, self.basis, weights, near[1])
        left = ~finite_rows(theta) & (finite_rows(sides) | (self._condensed is None))
        for side in np.flatnonzero(left.any(axis=1)):
            rest = slice(None) if left[side].all() else left[side]
            found = self._solve(weights[rest], sides[side, rest], start or full.one(int(side)))
            theta[side, rest] = masked(found.theta, found.regular)
        return theta

    @cached_property
    def _condensed(self) -> Condensed | None:
        """The audit engine takes the rows as they are."""
        sample = self.sample
        if self.family is IDENTITY or sample.compute.engine != "batched":
            return None
        cell = np.zeros(len(sample.counts), dtype=np.intp)
        for name in sample.analysis.structural.variables:
            if is_categorical(sample, Factor(name)):
                crossed = cell * limits.LEVELS + sample.columns[name]
                _, cell = np.unique(crossed, return_inverse=True)  # only the cells that occur
        arms = len(sample.analysis.arms)
        return condense(self.basis, (cell * arms + np.arange(arms)[:, None]).ravel())

    def _tiled(self, weights: Floats) -> Floats:
        return np.tile(weights, len(self.sample.analysis.arms))

    def _solve(self, weights: Floats, totals: Floats, start: Solution | None) -> Solution:
        equations = Equations(self.family, self.basis, weights, totals, unit=self.sample.unit)
        return self.sample.compute.solve(equations, start)
