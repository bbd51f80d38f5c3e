"""The structural equation M(β) = right-hand side, on the target's rows, in every replicate.

Coefficients stay in an orthonormal basis (θ) until they are reported, so that neither ranks nor
tolerances depend on units or on how a modifier is coded.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from flower_tfl.errors import InputError, quoted
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution, as_start
from flower_tfl.samples.cells import crosstabs
from flower_tfl.samples.compute import Compute
from flower_tfl.samples.sample import Sample, make_sample
from flower_tfl.study.plan import Study
from flower_tfl.tables.table import Table

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Structural:
    """`basis` holds the rows of `sample` as controls, then again as treated."""

    sample: Sample
    basis: Basis

    @cached_property
    def to_design(self) -> Floats:
        """(k, k): β = θ @ to_design."""
        return self.basis.to_design(np.eye(self.basis.rank))

    def solve(
        self, task: str, sides: Mapping[Key, Floats], near: Floats | None = None
    ) -> dict[Key, Floats]:
        """θ (B + 1, k) for each right-hand side that has a finite solution in the full data.

        `near` is another solution, from whose replicates these can start. `task` labels progress.
        """
        if not sides:
            return {}
        sample, totals = self.sample, {key: self.basis.project(side) for key, side in sides.items()}
        shares = np.broadcast_to(np.tile(sample.shares, 2), (len(sides), 2 * len(sample.shares)))
        full = self._solve(shares, np.array([side[0] for side in totals.values()]), None)
        fits = {key: full.one(index) for index, key in enumerate(sides) if full.regular[index]}

        def block(positions: slice, weights: Floats) -> dict[Key, Floats]:
            both, solved = np.tile(weights, 2), {}
            nearby = None
            if near is not None and len(fits) > 1:
                nearby = as_start(sample.family, self.basis, both, near[positions])
            for key, fit in fits.items():
                solution = self._solve(both, totals[key][positions], nearby or fit)
                solved[key] = masked(solution.theta, solution.regular)
            return solved

        first = {key: fit.theta for key, fit in fits.items()}
        return sample.replicate(task, self.basis.rank, first, block) if fits else {}

    def _solve(self, weights: Floats, totals: Floats, start: Solution | None) -> Solution:
        equations = Equations(self.sample.family, self.basis, weights, totals)
        return self.sample.compute.solve(equations, start)


def make_structural(study: Study, table: Table, seed: int, compute: Compute) -> Structural:
    model = study.model("structural")
    variables = [name for name in model.variables if name != study.treatment]
    sample = make_sample(study, table, seed, compute, variables)
    return Structural(sample, sample.both_arms_basis(model, np.zeros(len(sample.shares))))


def check_structural(sample: Sample) -> None:
    """The target's own rows must identify every structural coefficient."""
    study, model = sample.study, sample.study.model("structural")
    for _, table in crosstabs(sample, model.terms):
        if (empty := table.counts == 0).any() and len(sample.basis(model).redundant):
            levels = table.levels(int(empty.argmax()))
            arm = levels.pop(study.treatment, None)
            who = "patients"
            if arm is not None:
                who = "controls" if arm == study.labels(study.treatment)[0] else "treated patients"
                who += f" ({study.treatment} = {arm})"
            where = " and ".join(f"{column} = {level}" for column, level in levels.items())
            many = any(len(study.labels(column)) > 2 for column in levels)
            way = "Merge that level with another, or leave" if many else "Leave"
            raise InputError(
                f"the target has no {who}{' with ' + where if where else ''}, so the effect there "
                f"cannot be estimated. {way} the column out of 'modifiers'."
            )
    if len(redundant := sample.basis(model).redundant):
        raise InputError(
            f"in the structural model, {quoted(model.names[index] for index in redundant)} is "
            "constant or redundant (a combination of other terms) in the target's data. Take it "
            "out of 'modifiers' or 'models.structural'."
        )
