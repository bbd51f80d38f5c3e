"""The multinomial logit by maximum likelihood, for many rows of weights at once.

θ (b, a, r) has a row of coefficients for each category but the first. Under separation the
coefficients run off, and the fitted probabilities still converge.
"""

import numpy as np
from scipy.special import log_softmax

from flower_tfl.numerics.arrays import Floats, Integers, Mask, slices
from flower_tfl.numerics.chunked import chunks_of
from flower_tfl.numerics.equations import Solution
from flower_tfl.numerics.newton import minimise_each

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
    likelihood, score = np.zeros(count), np.zeros(theta.shape)
    information = np.zeros((count, others, rank, others, rank))
    for rows in chunks_of(columns):
        z, w = columns[:, rows], weights[:, rows]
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
    def negated(theta: Floats, active: Integers) -> tuple[Floats, Floats, Floats]:
        likelihood, score, information = derivatives(
            columns, category, weights[active], theta.reshape(-1, *start.shape)
        )
        return -likelihood, -score, information

    return minimise_each(negated, np.tile(start.ravel(), (len(weights), 1)))
