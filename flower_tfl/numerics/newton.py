"""Damped Newton's method, for every convex objective that needs safe steps.

Steps stay in a trust region. The method copes with separation, with solutions on the boundary and
with directions that have no data, and it recognises an objective that has no minimum.
"""

from collections.abc import Callable

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.numerics.equations import Solution
from flower_tfl.numerics.matrices import invert, length, ridged, trace

MOST_STEPS = 120

ROUNDING = 1e-12
"""Rounding may hide a gain below this, so a step that promises no more may lose as much."""


def minimise(
    derivatives: Callable[[Floats], tuple[float, Floats, Floats]], start: Floats
) -> tuple[Floats, bool]:
    """The θ (r,) that minimises one convex objective, and whether it converged.

    `derivatives(θ)` gives the objective, its gradient (r,) and its Hessian (r, r). Tolerances suit
    a mean over the rows, with columns in standard units.
    """

    def as_batch(theta: Floats, _: Integers) -> tuple[Floats, Floats, Floats]:
        objective, gradient, hessian = derivatives(theta[0])
        return np.array([objective]), gradient[None], hessian[None]

    found = minimise_each(as_batch, start[None])
    return found.theta[0], bool(found.solved[0])


@np.errstate(all="ignore")  # a step that overflows is rejected
def minimise_each(
    derivatives: Callable[[Floats, Integers], tuple[Floats, Floats, Floats]],
    start: Floats,
    *,
    tolerance: float = 1e-14,
    scale: Floats | float = 1,
    floor: Floats | float = -np.inf,
    step_size: Callable[[Floats], Floats] = length,
) -> Solution:
    """Minimise b objectives from start (b, r), dropping each as it ends.

    derivatives  given θ (a, r) and which a of the objectives remain: their values (a,), gradients
                 (a, r) and Hessians (a, r, r)
    tolerance    on Newton's decrement g'H⁻¹g. Under separation that is the mass still tending to 0
    scale        (b,) the size of the curvature, against which tolerances are set
    floor        (b,) an objective below this has no minimum
    step_size    (a, r) ↦ (a,): the norm of the trust region
    """
    count, rank = start.shape
    inverses = np.zeros((count, rank, rank))
    result = Solution(
        np.zeros((count, rank)), np.zeros(count, bool), np.zeros(count, bool), inverses
    )
    active, theta = np.arange(count), start.astype(float)
    scale, floor = np.full(count, scale, float), np.full(count, floor, float)
    radius, last_decrement = np.full(count, 4.0), np.full(count, np.inf)
    objective, gradient, hessians = derivatives(theta, active)

    for _ in range(MOST_STEPS):
        ridge = 1e-14 * (scale + trace(hessians))
        step = -np.linalg.solve(ridged(hessians.copy(), ridge), gradient[..., None])[..., 0]
        decrement = np.abs(np.vecdot(step, gradient))
        done = decrement < tolerance * scale
        ended = done | ~(objective >= floor) | (radius < 1e-6)
        if ended.any():
            inverses[active[done]], curved = invert(hessians[done], scale[done])
            result.theta[active[ended]] = theta[ended]
            # Without curvature the last step is mostly noise, and is not needed.
            result.theta[active[done][curved]] += step[done][curved]
            result.solved[active[done]], result.regular[active[done]] = True, curved
            going = ~ended
            active, theta, step, scale = active[going], theta[going], step[going], scale[going]
            if not len(active):
                break
            objective, gradient, hessians = objective[going], gradient[going], hessians[going]
            radius, floor = radius[going], floor[going]
            decrement, last_decrement = decrement[going], last_decrement[going]

        # A coefficient on its way to infinity gains only a factor e per step, so hurry it.
        receding = np.abs(decrement / last_decrement - 1 / np.e) < 0.03
        stretch = np.where(receding & (decrement < 1e-3 * scale), 8.0, 1.0)
        size = step_size(step) * stretch
        trial = theta + step * (stretch * np.minimum(1, radius / (size + 1e-300)))[:, None]
        new_objective, new_gradient, new_hessians = derivatives(trial, active)
        slack = np.where(decrement < ROUNDING * scale, ROUNDING, 1e-14)
        better = new_objective <= objective + slack * (scale + np.abs(objective))
        theta[better], objective[better] = trial[better], new_objective[better]
        gradient[better], hessians[better] = new_gradient[better], new_hessians[better]
        radius = np.where(better, np.where(size > radius, 2, 1) * radius, np.fmin(size, radius) / 4)
        last_decrement = decrement

    result.theta[active] = theta
    return result
