"""Few rows that stand for many, where each group's rows lie on a line.

They do in a structural model with one continuous modifier. Along a line z l⁻¹(z'θ) is smooth, so
interpolating it at Chebyshev's points turns any weights on the rows into weights on those points.
Some of these are negative, so they serve the quick method alone.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from flower_tfl.numerics.arrays import TILE_CELLS, Floats, Integers, masked, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import LONG, from_chunks
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import Family
from flower_tfl.numerics.quick_newton import solve_replicates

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
        weights, rank = self.weights(weights), self.basis.rank
        halves = np.reshape([one.half for one in self.lines], (-1, rank))
        theta = np.empty(totals.shape)
        for sets in slices(len(totals), 4 * TILE_CELLS // (weights.size + len(weights) * rank**2)):
            wanted, start = totals[sets].reshape(-1, rank), starts[sets].reshape(-1, rank)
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
    columns, is_kept, lines = basis.columns, np.ones(len(group), dtype=bool), []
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
    low, high = z[:, widest.argmin()], z[:, widest.argmax()]
    middle, half = (high + low) / 2, (high - low) / 2
    z -= middle[:, None]
    x = np.clip(half @ z / (half @ half + 1e-300), -1, 1)
    if np.abs(z - np.outer(half, x)).max() > 1e-11:
        return None
    polynomials = from_chunks(
        (len(POINTS), len(x)), lambda part: chebvander(x[part], len(POINTS) - 1).T
    )
    points = middle[:, None] + np.outer(half, POINTS)
    return Line(rows, points, half, polynomials if len(x) > LONG else np.asarray(polynomials))
