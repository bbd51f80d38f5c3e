"""The batched solver: chooses a method for each replicate.

The identity link needs only least squares. Any other fit is tried by `quick_newton`, and
whatever that leaves unsolved starts afresh in `safe_newton`.
"""

import numpy as np

from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import IDENTITY, LOG
from flower_tfl.numerics.least_squares import solve_least_squares
from flower_tfl.numerics.quick_newton import solve_one, solve_replicates
from flower_tfl.numerics.safe_newton import solve_safely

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
