"""The equations by damped Newton steps: slower than `quick_newton`, but never led astray."""

import numpy as np

from flower_tfl.numerics.arrays import Floats, row_chunks
from flower_tfl.numerics.equations import Equations, Solution, evaluate
from flower_tfl.numerics.families import LOG
from flower_tfl.numerics.matrices import length
from flower_tfl.numerics.newton import minimise_each


def solve_safely(equations: Equations, start: Floats) -> Solution:
    """Solve every replicate from start (b, r)."""
    return minimise_each(
        lambda theta, active: evaluate(equations.take(active), theta),
        start,
        tolerance=1e-12,
        scale=equations.scale(),
        floor=_lowest_objective(equations),
        step_size=lambda step: _largest_change(equations, step),
    )


def _largest_change(equations: Equations, step: Floats) -> Floats:
    """(b,): the most that a step changes a linear predictor; for small steps, a bound."""
    bound: Floats = length(step) * equations.basis.longest_row
    if bound.max() < 1:
        return bound
    columns, chunks = equations.basis.columns, row_chunks(len(step), equations.weights.shape[1])
    return np.asarray(np.max([np.abs(step @ columns[:, rows]).max(axis=1) for rows in chunks], 0))


def _lowest_objective(equations: Equations) -> Floats:
    """(b,): an objective below this proves that there is no solution.

    With the logit link, the minimum is an entropy, so not negative. With the log link it is
    s(1 − log s − KL), where s is the total and KL cannot pass −log of the least weight.
    """
    if equations.family is not LOG:
        return np.full(len(equations.totals), -1e-6)
    total = np.maximum(equations.totals[:, 0], 1e-6)
    lowest: Floats = total * (1 - np.log(total) - 40)
    return lowest
