"""The one kind of equation that the method solves, a replicate to a row:

    Σ_i w[b, i] · z_i · l⁻¹(z_i'θ[b]) = totals[b]

A GLM has totals Σ w z y. Tilting has the log link and the target's means R. The structural
equation M(β) = right-hand side has both arms' rows. The left side is always the gradient of a
convex function, which is what makes safe steps possible.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.numerics.arrays import (
    TILE_CELLS,
    Floats,
    Integers,
    Mask,
    finite_rows,
    replicate_groups,
    slices,
    sum_over_rows,
    weighted_totals,
)
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import LastPass, chunks_of
from flower_tfl.numerics.families import IDENTITY, LOG, Family
from flower_tfl.numerics.matrices import invert


@dataclass(frozen=True)
class Equations:
    """One set of equations for each replicate.

    `weights` is (b, n), and each of its rows sums to about 1. The right-hand side is either
    `given_totals` (b, r), or is worked out from a `response` (n,).
    """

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
        """The equations of some replicates only."""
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
        return Solution(
            self.theta[replicates], self.solved[replicates], self.regular[replicates], inverse
        )

    def one(self, index: int) -> "Solution":
        """The solution of a single replicate."""
        return self.take(np.array([index]))

    def put(self, replicates: Integers, other: "Solution") -> None:
        """Overwrite some replicates with all of `other`."""
        self.theta[replicates] = other.theta
        self.solved[replicates] = other.solved
        self.regular[replicates] = other.regular
        if self.inverse is not None and other.inverse is not None:
            self.inverse[replicates] = other.inverse


def fitted(family: Family, theta: Floats, columns: Floats) -> Floats:
    """(b, n): l⁻¹(z'θ)."""
    return family.mean(theta @ columns)


def evaluate(equations: Equations, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """The convex objective (b,), its gradient (b, r) and its Hessian (b, r, r)."""
    family = equations.family
    columns = equations.basis.columns
    curvature = np.empty(equations.weights.shape)

    def term(chunk: slice) -> Floats:
        """Σ w · cumulant in the first column, and Σ w · z · mean in the others."""
        sums = np.empty((len(theta), 1 + len(columns)))
        part = columns[:, chunk]
        for group in replicate_groups(len(theta), chunk):
            weights = equations.weights[group, chunk]
            predictor = theta[group] @ part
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
    present = finite_rows(theta)
    theta = np.nan_to_num(theta)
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


# Whether a fit determines its predictions for rows that it was not fitted to.
#
# With a level missing from a replicate, or under separation, a GLM's own fitted values converge
# while its predictions elsewhere depend on the path that the solver happened to take.


NEGLIGIBLE = 1e-10
"""A row with less than this share of the weight, or of the curvature, tells the fit nothing."""

SATURATED = 1e-6
"""A fitted value this close to the edge of its range has reached it."""


def determined(
    equations: Equations,
    solution: Solution,
    others: Callable[[], Floats],
    needed: Callable[[int], Mask],
) -> Mask:
    """(b,): which replicates determine the predictions for the rows that they need.

    `others()` gives the rows to predict as (r, m), and is called only if some fit is not regular.
    `needed(b)` says which of them replicate b needs.
    """
    verdict = solution.regular.copy()
    irregular = np.flatnonzero(solution.solved & ~solution.regular)
    if not len(irregular):
        return verdict
    irregular_fits = equations.take(irregular)
    theta = solution.theta[irregular]
    family = equations.family
    columns = equations.basis.columns
    new_rows = others()
    variance = family.variance(family.mean(np.asarray(theta @ columns)))
    informative = irregular_fits.weights * variance > NEGLIGIBLE * irregular_fits.scale()[:, None]
    at_edge = ~informative & (irregular_fits.weights > NEGLIGIBLE) & (variance < SATURATED)
    del variance
    values, vectors = np.linalg.eigh(equations.basis.gram(informative / informative.shape[1]))
    for index, replicate in enumerate(irregular):
        free = vectors[index][:, values[index] < 1e-12 * max(1, values[index, -1])]
        outwards, saturated = _along_free_directions(
            family, free, theta[index], new_rows, needed(int(replicate))
        )
        if saturated:
            edge, _ = _along_free_directions(family, free, theta[index], columns, at_edge[index])
            verdict[replicate] = _in_cone(outwards, edge)
    return verdict


def _along_free_directions(
    family: Family, free: Floats, theta: Floats, columns: Floats, which: Mask
) -> tuple[Floats, bool]:
    """The directions in which a fit's undetermined coefficients carry some rows.

    Of the rows in `which`, it takes those with a part along the `free` directions. It gives the
    unit vectors that carry them outwards, and whether they have all reached the edge of the range.
    """
    directions = []
    saturated = True
    basis = np.vstack([theta, free.T])
    for rows in chunks_of(columns):
        coordinates = basis @ columns[:, rows]
        coordinates = coordinates[
            :, which[rows] & (np.abs(coordinates[1:]).max(axis=0, initial=0) > 1e-6)
        ]
        directions.append(_directions(coordinates[1:] * np.sign(coordinates[0])))
        saturated &= bool((family.variance(family.mean(coordinates[0])) < SATURATED).all())
    if len(directions) == 1:
        return directions[0], saturated
    return _directions(np.hstack(directions)), saturated


def _in_cone(vectors: Floats, generators: Floats) -> bool:
    """Whether each column of `vectors` is a non-negative combination of `generators`' columns.

    Such a row is carried to the same edge by every direction that separates the data.
    """
    if not vectors.shape[1]:
        return True
    if not generators.shape[1]:
        return False
    parts = slices(vectors.shape[1], TILE_CELLS // generators.shape[1])
    nearest = np.concatenate([(generators.T @ vectors[:, part]).max(axis=0) for part in parts])
    rest = vectors[:, nearest < 1 - 1e-9]
    if not rest.shape[1]:
        return True
    from scipy.optimize import nnls

    most_iterations = 30 * generators.shape[1]
    return all(nnls(generators, vector, maxiter=most_iterations)[1] < 1e-5 for vector in rest.T)


def _directions(vectors: Floats) -> Floats:
    """The distinct unit vectors among the columns."""
    lengths = np.linalg.norm(vectors, axis=0)
    units = vectors[:, lengths > 1e-6] / lengths[lengths > 1e-6]
    fingerprints = np.sqrt(np.arange(2, len(units) + 2)) @ units
    distinct: Floats = units[:, np.unique(fingerprints.round(9), return_index=True)[1]]
    return distinct
