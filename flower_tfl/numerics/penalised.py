"""One GLM with an offset and normal priors, which always has a solution."""

import numpy as np

from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.families import Family
from flower_tfl.numerics.newton import minimise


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
