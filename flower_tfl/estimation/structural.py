"""The target's side of the estimating equations: the paper's Q_1 is G(ψ_1) − M(β).

    G(ψ) = mean[ Σ_a η(X, a) g(X, a; ψ) ]
    M(β) = mean[ Σ_a η(X, a) l⁻¹(η(X, a)'β) ]

Equation (1), which defines β_0, is E[Σ_a η(X, a) Y(a)] − M(β_0) = 0. Each estimator puts its own
estimate in place of that expectation, and so is a right-hand side for M(β).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.estimation.samples.missing_indicators import seen_means
from flower_tfl.estimation.samples.over_arms import OverArms
from flower_tfl.estimation.samples.sample import Key, Sample
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.families import LOG, Family
from flower_tfl.numerics.per_row import mean, predicted
from flower_tfl.numerics.uncertain import Uncertain

MOST_GROWTH = 10
"""No resample's mean outcome is so many times the data's."""


def G(sample: Sample, c: Floats, family: Family, psi: Floats, z: Floats, eta: Floats) -> Floats:
    """(b, k): G(ψ). The outcome model's columns z, and η, hold the target's rows in every arm."""
    arms = zip(sample.by_arm(z), sample.by_arm(eta), strict=True)
    total: Floats = np.sum([mean(c * predicted(family, psi, z_a), eta_a) for z_a, eta_a in arms], 0)
    return total


def diverged(sample: Sample, G: Floats) -> Mask:
    """(b,): where a log-linear model, all but separated in a resample, predicts absurd counts."""
    if sample.analysis.kind.family is not LOG:
        return np.zeros(len(G), dtype=bool)
    return np.asarray(G[:, 0] > MOST_GROWTH * np.fmax(G[0, 0], sample.unit / sample.rows))


@dataclass(frozen=True, eq=False)
class Structural:
    """M(β). `eta` holds the target's rows as controls, and then in each other arm.

    β is kept as θ, its coefficients in that orthonormal basis, until it is reported. So neither
    ranks nor tolerances depend on units, or on how a modifier is coded.
    """

    sample: Sample
    eta: Basis

    @cached_property
    def to_beta(self) -> Floats:
        """(k, k): β = θ @ to_beta."""
        return self.eta.to_design(np.eye(self.eta.rank))

    def solve(
        self, task: str, sides: Mapping[Key, Uncertain], neighbour: Uncertain | None = None
    ) -> dict[Key, Uncertain]:
        """M(β) = each right-hand side, in every replicate. One with no solution is left out."""
        totals = {key: self.eta.project(side.draws) for key, side in sides.items()}
        solved = self._M.solve(task, totals, neighbour and neighbour.draws)
        return {key: replace(sides[key], draws=theta) for key, theta in solved.items()}

    def solve_once(self, sides: list[Floats]) -> Floats | None:
        """The same in the full data alone, for sides already in η's basis; or None if one fails."""
        found = self._M.in_full_data(np.array(sides))
        return found.theta if found.regular.all() else None

    @cached_property
    def _M(self) -> OverArms:
        return OverArms(self.sample, self.sample.analysis.link, self.eta)


def make_structural(modifiers: Sample) -> Structural:
    controls = {**modifiers.columns, modifiers.study.treatment: np.zeros(len(modifiers.shares))}
    sample = replace(modifiers, columns=controls)
    return Structural(sample, sample.every_arm_basis(sample.analysis.structural))


def tilting_means(target: Sample) -> Floats:
    """The paper's R_1 of Step 1: mean[t(X)] in the data and in every replicate."""
    t = target.unfilled(target.analysis.tilting)
    return target.replicate("Making the request", lambda _, c: {"R": seen_means(t, c)})["R"]
