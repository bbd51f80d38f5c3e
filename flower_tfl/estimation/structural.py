"""The target's part of the estimating equations: the paper's Q_1 is G(ψ_1) − M(β).

    G(ψ) = mean[ Σ_a η(X, a) g(X, a; ψ) ]
    M(β) = mean[ Σ_a η(X, a) l⁻¹(η(X, a)'β) ]

Equation (1), which defines β_0, is E[Σ_a η(X, a) Y(a)] − M(β_0) = 0. Each estimator puts its own
estimate in place of that expectation, and so is a right-hand side for M(β).
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.estimation.samples.designs import OverArms, structural_tables
from flower_tfl.estimation.samples.sample import Key, Sample, seen_means
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import mean, predicted
from flower_tfl.numerics.families import LOG, Family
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

    If it `is_first_order`, the replicates follow by the delta method, and are not solved again.
    """

    sample: Sample
    eta: Basis
    is_first_order: bool

    @cached_property
    def to_beta(self) -> Floats:
        """(k, k): β = θ @ to_beta."""
        return self.eta.to_design(np.eye(self.eta.rank))

    def solve(
        self,
        task: str,
        right_hand_sides: Mapping[Key, Uncertain],
        neighbour: Uncertain | None = None,
    ) -> dict[Key, Uncertain]:
        """M(β) = each right-hand side, in every replicate. One with no solution is left out."""
        totals = {key: self.eta.project(total.draws) for key, total in right_hand_sides.items()}
        if self.is_first_order:
            solved = self._by_delta_method(totals)
        else:
            solved = self._M.solve(task, totals, neighbour.draws if neighbour else None)
        return {key: replace(right_hand_sides[key], draws=theta) for key, theta in solved.items()}

    def solve_once(self, totals: list[Floats]) -> Floats | None:
        """θ in the full data alone, for right-hand sides in η's basis; or None if one fails."""
        solution = self._M.in_full_data(np.array(totals))
        return solution.theta if solution.regular.all() else None

    def M_and_slope(self, theta: Floats) -> tuple[Floats, Floats]:
        """M (s, k) and M' (s, k, k) in η's basis, at each row of θ."""
        link = self.sample.analysis.link
        columns = self.eta.columns
        means = link.mean(theta @ columns)
        return self.shares * means @ columns.T, self.eta.gram(self.shares * link.variance(means))

    def M_in_replicates(self, theta: Floats) -> Floats:
        """(s, B + 1, k): M at each row of θ, which stays as it is while the target's rows vary."""
        sample = self.sample
        columns = self.eta.columns
        means = sample.analysis.link.mean(theta @ columns)

        def block(_: slice, c: Floats) -> dict[int, Floats]:
            return {s: c @ np.sum(sample.by_arm(columns * mu), 0).T for s, mu in enumerate(means)}

        return np.array(list(sample.replicate("Resampling the target", block).values()))

    def root_of_variances(self, variances: Floats, within: Floats) -> Floats:
        """(s, k, k): the square root of mean[η η' v], from v (s, arms × m).

        η is first projected by `within`, on to the directions that a site answers for.
        """
        arms = len(self.sample.analysis.arms)
        gram = self.eta.gram(self.shares * variances / arms)
        sizes, vectors = np.linalg.eigh(within @ gram @ within)
        return np.asarray(vectors * np.sqrt(np.maximum(sizes, 0))[:, None] @ vectors.mT)

    def cell_means(self, values: Floats) -> Floats:
        """(s, arms × m): for each row of the target, the mean of `values` over its cell."""
        totals = np.array([np.bincount(self._cells, self.shares * row) for row in values])
        sizes = np.bincount(self._cells, self.shares)
        return np.asarray((totals / np.maximum(sizes, 1e-300))[:, self._cells])

    @cached_property
    def _cells(self) -> Integers:
        """(arms × m,): each row's cell, of an arm and the first categorical modifier."""
        table = structural_tables(self.sample)[0]  # in which every row is a control
        arms = len(self.sample.analysis.arms)
        cells_per_arm = len(table.counts) // arms
        return np.concatenate([table.cell + arm * cells_per_arm for arm in range(arms)])

    def _by_delta_method(self, totals: Mapping[Key, Floats]) -> dict[Key, Floats]:
        """θ in every replicate, to first order: normal draws can leave the range that M has."""
        if not totals:
            return {}
        full = self._M.in_full_data(np.array([draws[0] for draws in totals.values()]))
        keys = [key for key, regular in zip(totals, full.regular, strict=True) if regular]
        if not keys:
            return {}
        theta = full.theta[full.regular]
        gaps = np.array([totals[key] for key in keys]) - self.M_in_replicates(theta)
        steps = (gaps - gaps[:, :1]) @ np.linalg.inv(self.M_and_slope(theta)[1])
        return dict(zip(keys, theta[:, None] + steps, strict=True))

    @cached_property
    def shares(self) -> Floats:
        """(arms × m,): each row's share of the target, in every arm."""
        return np.tile(self.sample.shares, len(self.sample.analysis.arms))

    @cached_property
    def _M(self) -> OverArms:
        return OverArms(self.sample, self.sample.analysis.link, self.eta)


def make_structural(modifiers: Sample, is_first_order: bool) -> Structural:
    """M(β) over the target's rows, of which only the modifiers matter."""
    controls = {**modifiers.columns, modifiers.study.treatment: np.zeros(len(modifiers.shares))}
    sample = replace(modifiers, columns=controls)
    return Structural(sample, sample.every_arm_basis(sample.analysis.structural), is_first_order)


def tilting_means(target: Sample, left_out: Collection[str] = ()) -> Floats:
    """The paper's R_1 of Step 1: mean[t(X)] in the data and in every replicate."""
    t = target.unfilled(target.analysis.tilting.without(left_out))
    return target.replicate("Making the request", lambda _, c: {"R": seen_means(t, c)})["R"]
