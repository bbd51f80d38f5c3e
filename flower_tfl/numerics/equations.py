"""The one kind of equation that the method solves, a replicate to a row:

    Σ_i w[b, i] · z_i · l⁻¹(z_i'θ[b]) = totals[b]

A GLM has totals Σ w z y. Tilting has the log link and the target's means R. The structural
equation M(β) = right-hand side has both arms' rows. The left side is always the gradient of a
convex function, which is what makes safe steps possible.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.numerics.arrays import (
    Floats,
    Integers,
    Mask,
    finite_rows,
    replicate_groups,
    sum_over_rows,
    weighted_totals,
)
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.families import IDENTITY, LOG, Family
from flower_tfl.numerics.last_pass import LastPass
from flower_tfl.numerics.matrices import invert


@dataclass(frozen=True)
class Equations:
    """weights (b, n), each row summing to about 1, with totals (b, r) or with a response (n,)."""

    family: Family
    basis: Basis
    weights: Floats
    given_totals: Floats | None = None
    response: Floats | None = None
    unit: float = 1
    """With the log link, the least total against which tolerances are set. A rate's is small."""

    @cached_property
    def totals(self) -> Floats:
        if self.given_totals is not None:
            return self.given_totals
        assert self.response is not None
        return weighted_totals(self.weights, self.basis.columns, self.response)

    def posed(self) -> Mask:
        """(b,): the replicates whose totals are not masked."""
        if self.given_totals is None:
            return np.ones(len(self.weights), bool)
        return finite_rows(self.given_totals)

    def take(self, replicates: Integers) -> "Equations":
        if len(replicates) == len(self.weights):
            return self
        given = vars(self).get("totals", self.given_totals)  # if worked out already, keep them
        kept = None if given is None else given[replicates]
        return replace(self, weights=self.weights[replicates], given_totals=kept)

    def in_double_precision(self) -> "Equations":
        if self.weights.dtype == np.float64:
            return self
        return replace(self, weights=self.weights.astype(np.float64))

    def scale(self) -> Floats:
        """(b,): the size of the curvature, against which tolerances are set."""
        if self.family is LOG:
            return np.maximum(self.totals[:, 0], self.unit)
        return np.ones(len(self.weights))


@dataclass(frozen=True)
class Solution:
    """theta (b, r), with two verdicts on each replicate.

    solved   the equations hold, if only in the limit: the fitted values have converged
    regular  so have the coefficients: no separation, and no direction without data

    `inverse` (b, r, r), if there is one, holds the inverse Hessians, for use from this start;
    with the `totals` that it solves, it is a start for the same weights and other totals.
    """

    theta: Floats
    solved: Mask
    regular: Mask
    inverse: Floats | None = None
    totals: Floats | None = None
    last_pass: LastPass | None = None

    @staticmethod
    def unsolved(count: int, rank: int) -> "Solution":
        solved, regular = np.zeros((2, count), dtype=bool)
        return Solution(np.zeros((count, rank)), solved, regular, np.zeros((count, rank, rank)))

    def take(self, replicates: Integers) -> "Solution":
        inverse = None if self.inverse is None else self.inverse[replicates]
        verdicts = self.solved[replicates], self.regular[replicates]
        return Solution(self.theta[replicates], *verdicts, inverse)

    def one(self, index: int) -> "Solution":
        return self.take(np.array([index]))

    def put(self, replicates: Integers, other: "Solution") -> None:
        """Overwrite some replicates with all of `other`."""
        self.theta[replicates] = other.theta
        self.solved[replicates], self.regular[replicates] = other.solved, other.regular
        if self.inverse is not None and other.inverse is not None:
            self.inverse[replicates] = other.inverse


def fitted(family: Family, theta: Floats, columns: Floats) -> Floats:
    """(b, n): l⁻¹(z'θ)."""
    return family.mean(theta @ columns)


def evaluate(equations: Equations, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """The convex objective (b,), its gradient (b, r) and its Hessian (b, r, r)."""
    family, columns = equations.family, equations.basis.columns
    curvature = np.empty(equations.weights.shape)

    def term(chunk: slice) -> Floats:
        """Σ w · cumulant in the first column, and Σ w · z · mean in the others."""
        sums, part = np.empty((len(theta), 1 + len(columns))), columns[:, chunk]
        for group in replicate_groups(len(theta), chunk):
            weights, predictor = equations.weights[group, chunk], theta[group] @ part
            mean = family.mean(predictor.copy())
            sums[group, 0] = np.vecdot(weights, family.cumulant(predictor, mean))
            np.multiply(weights, family.variance(mean), out=curvature[group, chunk])
            mean *= weights
            sums[group, 1:] = mean @ part.T
        return sums

    sums = sum_over_rows(term, curvature.shape)
    objective = sums[:, 0] - np.vecdot(theta, equations.totals)
    return objective, sums[:, 1:] - equations.totals, equations.basis.gram(curvature)


def as_start(family: Family, basis: Basis, weights: Floats, theta: Floats) -> Solution:
    """Coefficients, some perhaps masked, as a start for equations with the same weights."""
    present, theta = finite_rows(theta), np.nan_to_num(theta)
    equations = Equations(family, basis, weights, np.zeros_like(theta))
    _, totals, hessians = evaluate(equations, theta)
    inverse, _ = invert(hessians, np.ones(len(theta)))
    return Solution(theta, present, present, inverse, totals)


def judge(equations: Equations, theta: Floats) -> Solution:
    """Verdicts on coefficients from any solver, by the equations' residuals."""
    finite = finite_rows(theta)
    theta = np.where(finite[:, None], theta, 0)
    _, gradient, hessians = evaluate(equations, theta)
    scale = equations.scale()
    units = np.abs(equations.totals).max(axis=1) if equations.family is IDENTITY else scale
    solved = finite & (np.abs(gradient).max(axis=1) <= 1e-8 * units)
    return Solution(theta, solved, solved & invert(hessians, scale)[1])
