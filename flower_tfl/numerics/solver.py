"""The batched solver: chooses a method for each replicate.

The identity link needs only least squares. Any other fit is tried by `quick_newton`, and
whatever that leaves unsolved starts afresh in `safe_newton`.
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

# Equations with the identity link, which are linear.


def solve_least_squares(equations: Equations) -> Solution:
    """Its tolerances are relative, so that the outcome's units do not matter."""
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
    """`half` (r,) leads from its middle to its end. `polynomials` (points, n) are at its `rows`."""

    rows: Integers
    points: Floats
    half: Floats
    polynomials: Floats


@dataclass(frozen=True, eq=False)
class Condensed:
    """`basis` holds the rows that are `kept` as they are, and then each line's points."""

    basis: Basis
    kept: Integers
    lines: list[Line]

    def weights(self, weights: Floats) -> Floats:
        on_points = [weights[:, one.rows] @ one.polynomials.T @ _TO_POINTS for one in self.lines]
        return np.hstack([weights[:, self.kept], *on_points])

    @np.errstate(all="ignore")  # overflow makes a replicate fail
    def solve(
        self, family: Family, weights: Floats, totals: Floats, starts: Floats, unit: float
    ) -> Floats:
        """θ (s, b, r) for s sets of totals that share weights (b, n). NaN where unreliable."""
        weights = self.weights(weights)
        rank = self.basis.rank
        halves = np.reshape([one.half for one in self.lines], (-1, rank))
        theta = np.empty(totals.shape)
        for sets in slices(len(totals), 4 * TILE_CELLS // (weights.size + len(weights) * rank**2)):
            wanted = totals[sets].reshape(-1, rank)
            start = starts[sets].reshape(-1, rank)
            stacked = np.tile(weights, (sets.stop - sets.start, 1))
            found = solve_replicates(
                Equations(family, self.basis, stacked, wanted, unit=unit),
                Solution(start, *np.ones((2, len(start)), dtype=bool)),
            )
            gentle = np.abs(halves @ found.theta.T).max(axis=0, initial=0) <= STEEPEST
            theta[sets] = masked(found.theta, found.regular & gentle).reshape(theta[sets].shape)
        return theta


def condense(basis: Basis, group: Integers) -> Condensed | None:
    """None if many of the rows would remain."""
    columns = basis.columns
    is_kept = np.ones(len(group), dtype=bool)
    lines = []
    for label in np.flatnonzero(np.bincount(group) > len(POINTS)):
        if line := _line(columns, np.flatnonzero(group == label)):
            lines.append(line)
            is_kept[line.rows] = False
    if is_kept.sum() + len(lines) * len(POINTS) > max(FEW_ROWS, len(group) / 2):
        return None
    few = np.hstack([columns[:, is_kept], *(line.points for line in lines)])
    return Condensed(replace(basis, columns=few), np.flatnonzero(is_kept), lines)


def _line(columns: Floats, rows: Integers) -> Line | None:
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
        found = solve_one(equations, _first_guess(equations, start)[0])
    elif count > FEW and start is not None and start.regular.any():
        found = solve_replicates(equations, start)
    else:
        found = Solution.unsolved(count, equations.basis.rank)
    left = np.flatnonzero(equations.posed() & ~found.solved)
    if len(left):
        rest = equations.take(left).in_double_precision()
        own = start if start is None or len(start.theta) != count else start.take(left)
        found.put(left, solve_safely(rest, _first_guess(rest, own)))
    return found


def _first_guess(equations: Equations, start: Solution | None) -> Floats:
    """(b, r): the start where that was solved, and elsewhere the fit of an intercept alone."""
    mean = equations.totals[:, 0] / equations.weights.sum(axis=1)
    theta = np.zeros(equations.totals.shape)
    highest = np.inf if equations.family is LOG else 1 - 1e-3
    theta[:, 0] = equations.family.link(np.fmin(np.fmax(mean, 1e-3 * equations.unit), highest))
    return theta if start is None else np.where(start.solved[:, None], start.theta, theta)
