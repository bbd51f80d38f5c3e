"""Newton's method in a trust region: slower than `quick_newton`, but never led astray.

It copes with separation, with solutions on the boundary and with directions that have no data,
and it recognises equations that have no solution.
"""

import numpy as np

from flower_tfl.numerics.arrays import Floats, tiles
from flower_tfl.numerics.equations import Equations, Solution, evaluate
from flower_tfl.numerics.families import LOG
from flower_tfl.numerics.matrices import invert, length, ridged, trace

MOST_STEPS = 120

DECREMENT = 1e-12
"""Stop when g'H⁻¹g is below this. Under separation it is the mass still on its way to 0."""


def solve_safely(equations: Equations, start: Floats) -> Solution:
    """Solve every replicate from start (b, r), dropping each as it ends."""
    count, rank = start.shape
    inverses = np.zeros((count, rank, rank))
    result = Solution(start.copy(), np.zeros(count, bool), np.zeros(count, bool), inverses)
    active, theta = np.arange(count), start.copy()
    scale, floor = equations.scale(), _lowest_objective(equations)
    radius, last_decrement = np.full(count, 4.0), np.full(count, np.inf)
    objective, gradient, hessians = evaluate(equations, theta)

    for _ in range(MOST_STEPS):
        ridge = 1e-14 * (scale + trace(hessians))
        step = -np.linalg.solve(ridged(hessians.copy(), ridge), gradient[..., None])[..., 0]
        decrement = np.abs(np.vecdot(step, gradient))
        done = decrement < DECREMENT * scale
        ended = done | ~(objective >= floor) | (radius < 1e-6)
        if ended.any():
            inverses[active[done]], curved = invert(hessians[done], scale[done])
            result.theta[active[ended]] = theta[ended]
            # Without curvature the last step is mostly noise, and is not needed.
            result.theta[active[done][curved]] += step[done][curved]
            result.solved[active[done]], result.regular[active[done]] = True, curved
            going = np.flatnonzero(~ended)
            if not len(going):
                return result
            equations = equations.take(going)
            active, theta, step, scale = active[going], theta[going], step[going], scale[going]
            objective, gradient, hessians = objective[going], gradient[going], hessians[going]
            radius, floor = radius[going], floor[going]
            decrement, last_decrement = decrement[going], last_decrement[going]

        # A coefficient on its way to infinity gains only a factor e per step, so hurry it.
        receding = np.abs(decrement / last_decrement - 1 / np.e) < 0.03
        stretch = np.where(receding & (decrement < 1e-3 * scale), 8.0, 1.0)
        reach = _reach(equations, step) * stretch
        trial = theta + step * (stretch * np.minimum(1, radius / (reach + 1e-300)))[:, None]
        new_objective, new_gradient, new_hessians = evaluate(equations, trial)
        better = new_objective <= objective + 1e-14 * (scale + np.abs(objective))
        if better.all():
            theta, objective, gradient, hessians = trial, new_objective, new_gradient, new_hessians
        else:
            theta[better], objective[better] = trial[better], new_objective[better]
            gradient[better], hessians[better] = new_gradient[better], new_hessians[better]
        radius = np.where(
            better, np.where(reach > radius, 2, 1) * radius, np.fmin(reach, radius) / 4
        )
        last_decrement = decrement

    result.theta[active] = theta
    return result


def _reach(equations: Equations, step: Floats) -> Floats:
    """(b,): the most that a step changes a linear predictor; for small steps, a bound."""
    bound: Floats = length(step) * equations.basis.longest_row
    if bound.max() < 1:
        return bound
    reach = np.zeros(len(step))
    for group, chunk in tiles(*equations.weights.shape):
        change = step[group] @ equations.basis.columns[:, chunk]
        np.maximum(reach[group], np.abs(change, out=change).max(axis=1), out=reach[group])
    return reach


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
