"""The batched solver, which chooses a method for each replicate.

The identity link needs only least squares. Any other fit is tried by `quick_newton`, and whatever
that leaves unsolved starts afresh with the damped steps of `newton`.

The second half, `condense`, is a short cut for solving the structural equation many times.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from flower_tfl.numerics.arrays import TILE_CELLS, Floats, Integers, masked, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import LONG, from_chunks
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import IDENTITY, LOG, Family
from flower_tfl.numerics.matrices import ridged, times, trace
from flower_tfl.numerics.newton import solve_safely
from flower_tfl.numerics.quick_newton import solve_one, solve_replicates

FEW = 4
"""With no more replicates than this, the safe method is the quicker one."""


@np.errstate(all="ignore")  # overflow makes a replicate fail, which is handled
def solve(equations: Equations, start: Solution | None = None) -> Solution:
    """Solve every replicate. One with masked totals comes back unsolved."""
    if equations.family is IDENTITY:
        return solve_least_squares(equations.in_double_precision())

    count = len(equations.weights)
    if count == 1:
        equations = equations.in_double_precision()
        solution = solve_one(equations, _first_guess(equations, start)[0])
    elif count > FEW and start is not None and start.regular.any():
        solution = solve_replicates(equations, start)
    else:
        solution = Solution.unsolved(count, equations.basis.rank)

    unsolved = np.flatnonzero(equations.posed() & ~solution.solved)
    if len(unsolved):
        remaining = equations.take(unsolved).in_double_precision()
        if start is not None and len(start.theta) == count:
            start = start.take(unsolved)
        solution.put(unsolved, solve_safely(remaining, _first_guess(remaining, start)))
    return solution


def _first_guess(equations: Equations, start: Solution | None) -> Floats:
    """(b, r): the start where that was solved, and elsewhere the fit of an intercept alone."""
    mean = equations.totals[:, 0] / equations.weights.sum(axis=1)
    theta = np.zeros(equations.totals.shape)
    highest = np.inf if equations.family is LOG else 1 - 1e-3
    theta[:, 0] = equations.family.link(np.fmin(np.fmax(mean, 1e-3 * equations.unit), highest))
    return theta if start is None else np.where(start.solved[:, None], start.theta, theta)


def solve_least_squares(equations: Equations) -> Solution:
    """Solve equations with the identity link, which are linear.

    The tolerances are relative, so that the outcome's units do not matter.
    """
    grams = equations.basis.gram(equations.weights)
    totals = np.where(equations.posed()[:, None], equations.totals, 0)
    inverse = np.linalg.inv(ridged(grams.copy(), 1e-12 * (1 + trace(grams))))
    theta = np.zeros(totals.shape)
    for _ in range(3):  # refinement takes out the ridge's bias
        residual = totals - times(grams, theta)
        theta += times(inverse, residual)
    solved = equations.posed() & (np.abs(residual).max(axis=1) <= 1e-8 * np.abs(totals).max(axis=1))
    return Solution(theta, solved, solved & (np.abs(inverse).max(axis=(1, 2)) < 1e8))


# Few rows that stand for many, where each group's rows lie on a line.
#
# They do in a structural model with one continuous modifier. Along a line z l⁻¹(z'θ) is smooth, so
# interpolating it at Chebyshev's points turns any weights on the rows into weights on those points.
# Some of these are negative, so they serve the quick method alone.


POINTS = chebpts1(32)
_TO_POINTS = np.linalg.inv(chebvander(POINTS, len(POINTS) - 1))

STEEPEST = 4
"""If z'θ changes by no more from a line's middle to its end, interpolation is good to 1e-9."""

FEW_ROWS = 200


@dataclass(frozen=True, eq=False)
class Line:
    """Rows of a design that lie on a line, and the Chebyshev points that stand for them.

    `half` (r,) leads from the line's middle to its end. `polynomials` (points, n) holds Chebyshev's
    polynomials at each of the `rows`.
    """

    rows: Integers
    points: Floats
    half: Floats
    polynomials: Floats


@dataclass(frozen=True, eq=False)
class Condensed:
    """A short design that stands for a long one.

    `basis` holds the rows that are `kept` as they are, and then each line's points.
    """

    basis: Basis
    kept: Integers
    lines: list[Line]

    def weights(self, weights: Floats) -> Floats:
        """Weights on the long design's rows, as the equivalent weights on the short one's."""
        on_points = [weights[:, line.rows] @ line.polynomials.T @ _TO_POINTS for line in self.lines]
        return np.hstack([weights[:, self.kept], *on_points])

    @np.errstate(all="ignore")  # overflow makes a replicate fail
    def solve(
        self, family: Family, weights: Floats, totals: Floats, starts: Floats, unit: float
    ) -> Floats:
        """θ (s, b, r) for s sets of totals that share weights (b, n). NaN where unreliable."""
        weights = self.weights(weights)
        rank = self.basis.rank
        halves = np.reshape([line.half for line in self.lines], (-1, rank))
        theta = np.empty(totals.shape)
        for sets in slices(len(totals), 4 * TILE_CELLS // (weights.size + len(weights) * rank**2)):
            wanted = totals[sets].reshape(-1, rank)
            start = starts[sets].reshape(-1, rank)
            stacked = np.tile(weights, (sets.stop - sets.start, 1))
            solution = solve_replicates(
                Equations(family, self.basis, stacked, wanted, unit=unit),
                Solution(start, *np.ones((2, len(start)), dtype=bool)),
            )
            gentle = np.abs(halves @ solution.theta.T).max(axis=0, initial=0) <= STEEPEST
            theta[sets] = masked(solution.theta, solution.regular & gentle).reshape(
                theta[sets].shape
            )
        return theta


def condense(basis: Basis, group: Integers) -> Condensed | None:
    """Replace each group of rows that lies on a line by its points. None if many would remain."""
    columns = basis.columns
    is_kept = np.ones(len(group), dtype=bool)
    lines = []
    for label in np.flatnonzero(np.bincount(group) > len(POINTS)):
        line = _line(columns, np.flatnonzero(group == label))
        if line:
            lines.append(line)
            is_kept[line.rows] = False
    if is_kept.sum() + len(lines) * len(POINTS) > max(FEW_ROWS, len(group) / 2):
        return None
    short_design = np.hstack([columns[:, is_kept], *(line.points for line in lines)])
    return Condensed(replace(basis, columns=short_design), np.flatnonzero(is_kept), lines)


def _line(columns: Floats, rows: Integers) -> Line | None:
    """The line on which these rows of the design lie, or None if there is none."""
    z = columns[:, rows]
    widest = z[np.ptp(z, axis=1).argmax()]
    low = z[:, widest.argmin()]
    high = z[:, widest.argmax()]
    middle = (high + low) / 2
    half = (high - low) / 2
    z -= middle[:, None]
    x = np.clip(half @ z / (half @ half + 1e-300), -1, 1)
    if np.abs(z - np.outer(half, x)).max() > 1e-11:
        return None
    polynomials = from_chunks(
        (len(POINTS), len(x)), lambda part: chebvander(x[part], len(POINTS) - 1).T
    )
    points = middle[:, None] + np.outer(half, POINTS)
    return Line(rows, points, half, polynomials if len(x) > LONG else np.asarray(polynomials))
