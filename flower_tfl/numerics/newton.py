"""Damped Newton's method, and the fits that need its safe steps.

Steps stay in a trust region. The method copes with separation, with solutions on the boundary and
with directions that have no data, and it recognises an objective that has no minimum.

After the method come its uses: `Equations`, ridge GLMs, and the multinomial logit.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax

from flower_tfl.numerics.arrays import Floats, Integers, Mask, row_chunks, slices
from flower_tfl.numerics.chunked import chunks_of
from flower_tfl.numerics.equations import Equations, Solution, evaluate
from flower_tfl.numerics.families import LOG, Family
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

    solution = minimise_each(as_batch, start[None])
    return solution.theta[0], bool(solution.solved[0])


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
    active = np.arange(count)
    theta = start.astype(float)
    scale = np.full(count, scale, float)
    floor = np.full(count, floor, float)
    radius = np.full(count, 4.0)
    last_decrement = np.full(count, np.inf)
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
            result.solved[active[done]] = True
            result.regular[active[done]] = curved
            going = ~ended
            active = active[going]
            theta = theta[going]
            step = step[going]
            scale = scale[going]
            if not len(active):
                break
            objective = objective[going]
            gradient = gradient[going]
            hessians = hessians[going]
            radius = radius[going]
            floor = floor[going]
            decrement = decrement[going]
            last_decrement = last_decrement[going]

        # A coefficient on its way to infinity gains only a factor e per step, so hurry it.
        receding = np.abs(decrement / last_decrement - 1 / np.e) < 0.03
        stretch = np.where(receding & (decrement < 1e-3 * scale), 8.0, 1.0)
        size = step_size(step) * stretch
        trial = theta + step * (stretch * np.minimum(1, radius / (size + 1e-300)))[:, None]
        new_objective, new_gradient, new_hessians = derivatives(trial, active)
        slack = np.where(decrement < ROUNDING * scale, ROUNDING, 1e-14)
        better = new_objective <= objective + slack * (scale + np.abs(objective))
        theta[better] = trial[better]
        objective[better] = new_objective[better]
        gradient[better] = new_gradient[better]
        hessians[better] = new_hessians[better]
        radius = np.where(better, np.where(size > radius, 2, 1) * radius, np.fmin(size, radius) / 4)
        last_decrement = decrement

    result.theta[active] = theta
    return result


# The equations by damped Newton steps: slower than `quick_newton`, but never led astray.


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
    columns = equations.basis.columns
    chunks = row_chunks(len(step), equations.weights.shape[1])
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


# GLMs with normal priors on their coefficients, which always have a solution.


def fit_penalised(
    family: Family, columns: Floats, response: Floats, weights: Floats, offset: Floats | float = 0
) -> tuple[Floats, Floats]:
    """The posterior mode under standard normal priors, and the inverse of the curvature there.

    `weights` are in patients, over the dispersion. Scale the columns (r, m) for other priors.
    """

    def derivatives(theta: Floats) -> tuple[float, Floats, Floats]:
        predictor = offset + theta @ columns
        mean = family.mean(predictor.copy())
        loss = weights @ (family.cumulant(predictor, mean) - response * predictor)
        objective = float(loss + theta @ theta / 2)
        gradient = columns @ (weights * (mean - response)) + theta
        hessian = columns * (weights * family.variance(mean)) @ columns.T + np.eye(len(theta))
        return objective, gradient, hessian

    theta, _ = minimise(derivatives, np.zeros(len(columns)))
    return theta, np.linalg.inv(derivatives(theta)[2])


def fit_ridge(equations: Equations, root: Floats, centre: Floats, penalties: Floats) -> Solution:
    """The equations' objective at θ = centre + root u, plus Σ penalty u² / 2, minimised over u.

    `root` is (r, q), and there is a fit for each row of `penalties` (b, q). The solution holds u,
    and the inverse of the penalised information.
    """
    identity = np.eye(root.shape[1])

    def derivatives(u: Floats, active: Integers) -> tuple[Floats, Floats, Floats]:
        objective, gradient, hessian = evaluate(equations.take(active), centre + u @ root.T)
        penalty_gradient = penalties[active] * u
        curvature = root.T @ hessian @ root + penalties[active, :, None] * identity
        return (
            objective + np.vecdot(penalty_gradient, u) / 2,
            gradient @ root + penalty_gradient,
            curvature,
        )

    start = np.zeros(penalties.shape)
    scale = equations.scale()
    return minimise_each(derivatives, start, scale=scale, step_size=lambda u: length(u @ root.T))


# The multinomial logit by maximum likelihood, for many rows of weights at once.
#
# θ (b, a, r) has a row of coefficients for each category but the first. Under separation the
# coefficients run off, and the fitted probabilities still converge.


WORKING_CELLS = 2**20


def fit_multinomial(
    columns: Floats, category: Floats, weights: Floats, start: Floats
) -> tuple[Floats, Mask]:
    """θ for each row of weights (b, n), from one start (a, r), and whether it converged."""
    per_replicate = len(columns) * chunks_of(columns)[0].stop + start.size**2
    parts = [
        _fit_group(columns, category, weights[group].astype(float), start)
        for group in slices(len(weights), WORKING_CELLS // per_replicate)
    ]
    theta = np.concatenate([part.theta for part in parts]).reshape(-1, *start.shape)
    return theta, np.concatenate([part.solved for part in parts])


def derivatives(
    columns: Floats, category: Floats, weights: Floats, theta: Floats
) -> tuple[Floats, Floats, Floats]:
    """The log likelihood (b,), the score (b, a r) and the information (b, a r, a r)."""
    count, others, rank = theta.shape
    likelihood = np.zeros(count)
    score = np.zeros(theta.shape)
    information = np.zeros((count, others, rank, others, rank))
    for rows in chunks_of(columns):
        z = columns[:, rows]
        w = weights[:, rows]
        observed = category[rows] == np.arange(others + 1)[:, None]
        log_p = log_softmax(np.pad(theta @ z, ((0, 0), (1, 0), (0, 0))), axis=1)
        p = np.exp(log_p[:, 1:])
        likelihood += np.vecdot(w, (log_p * observed).sum(axis=1))
        score += (w[:, None] * (observed[1:] - p)) @ z.T
        for j, k in zip(*np.triu_indices(others), strict=True):
            curvature = w * p[:, j] * (float(j == k) - p[:, k])
            information[:, j, :, k] += (curvature[:, None] * z) @ z.T
            information[:, k, :, j] = information[:, j, :, k]
    size = others * rank
    return likelihood, score.reshape(count, size), information.reshape(count, size, size)


def _fit_group(columns: Floats, category: Floats, weights: Floats, start: Floats) -> Solution:
    """Fit as many replicates as the working memory holds."""

    def negated(theta: Floats, active: Integers) -> tuple[Floats, Floats, Floats]:
        likelihood, score, information = derivatives(
            columns, category, weights[active], theta.reshape(-1, *start.shape)
        )
        return -likelihood, -score, information

    return minimise_each(negated, np.tile(start.ravel(), (len(weights), 1)))
