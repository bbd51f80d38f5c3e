"""GLMs with normal priors on their coefficients, which always have a solution."""

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.numerics.equations import Equations, Solution, evaluate
from flower_tfl.numerics.families import Family
from flower_tfl.numerics.matrices import length
from flower_tfl.numerics.newton import minimise, minimise_each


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
        return (
            float(loss + theta @ theta / 2),
            columns @ (weights * (mean - response)) + theta,
            columns * (weights * family.variance(mean)) @ columns.T + np.eye(len(theta)),
        )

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
        pull = penalties[active] * u
        curvature = root.T @ hessian @ root + penalties[active, :, None] * identity
        return objective + np.vecdot(pull, u) / 2, gradient @ root + pull, curvature

    start, scale = np.zeros(penalties.shape), equations.scale()
    return minimise_each(derivatives, start, scale=scale, step_size=lambda u: length(u @ root.T))
