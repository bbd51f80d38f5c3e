"""One GLM with an offset and normal priors, which always has a solution."""

import numpy as np

from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.families import Family


def fit_penalised(
    family: Family, columns: Floats, response: Floats, weights: Floats, offset: Floats | float = 0
) -> tuple[Floats, Floats]:
    """The posterior mode under standard normal priors, and the inverse of the curvature there.

    `weights` are in patients, over the dispersion. Scale the columns (r, m) for other priors.
    """

    def objective(theta: Floats) -> float:
        predictor = offset + theta @ columns
        cumulant = family.cumulant(predictor, family.mean(predictor.copy()))
        return float(weights @ (cumulant - response * predictor) + theta @ theta / 2)

    theta = np.zeros(len(columns))
    for _ in range(100):
        mean = family.mean(offset + theta @ columns)
        inverse = np.linalg.inv(
            columns * (weights * family.variance(mean)) @ columns.T + np.eye(len(theta))
        )
        step = inverse @ (columns @ (weights * (response - mean)) - theta)
        if step @ step < 1e-20:
            break
        before = objective(theta)
        while step @ step > 1e-12 and not objective(theta + step) <= before:
            step /= 2
        theta += step
    return theta, inverse
