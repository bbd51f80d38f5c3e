"""The multinomial logit by maximum likelihood, for many rows of weights at once.

θ (b, a, r) has a row of coefficients for each category but the first. Under separation the
coefficients run off, and the fitted probabilities still converge.
"""

import numpy as np
from scipy.special import log_softmax

from flower_tfl.numerics.arrays import Floats, Mask, slices
from flower_tfl.numerics.matrices import ridged
from flower_tfl.numerics.safe_newton import DECREMENT, MOST_STEPS
from flower_tfl.numerics.wide import chunks_of

WORKING_CELLS = 2**20
LONGEST_STEP = 30


def fit_multinomial(
    columns: Floats, category: Floats, weights: Floats, start: Floats
) -> tuple[Floats, Mask]:
    """θ for each row of weights (b, n), from one start (a, r), and whether it converged."""
    per_replicate = len(columns) * chunks_of(columns)[0].stop + start.size**2
    parts = [
        _newton(columns, category, weights[group].astype(float), start)
        for group in slices(len(weights), WORKING_CELLS // per_replicate)
    ]
    return np.concatenate([theta for theta, _ in parts]), np.concatenate([ok for _, ok in parts])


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


def _newton(
    columns: Floats, category: Floats, weights: Floats, start: Floats
) -> tuple[Floats, Mask]:
    """A step that loses likelihood is halved, and a replicate drops out once it has converged."""
    count = len(weights)
    theta, converged = np.tile(start, (count, 1, 1)), np.zeros(count, dtype=bool)
    step, reached, active = np.zeros(theta.shape), np.full(count, -np.inf), np.arange(count)
    for _ in range(MOST_STEPS):
        trial = theta[active] + step[active]
        likelihood, score, information = derivatives(columns, category, weights[active], trial)
        gains = likelihood >= reached[active] - 1e-14
        step[active[~gains]] /= 2
        moved, score, information = active[gains], score[gains], information[gains]
        theta[moved], reached[moved] = trial[gains], likelihood[gains]
        information = ridged(information, np.full(len(moved), 1e-14))
        newton = np.linalg.solve(information, score[..., None])[..., 0]
        converged[moved] = np.abs(np.vecdot(newton, score)) < DECREMENT / 100
        newton /= np.maximum(np.linalg.norm(newton, axis=1, keepdims=True) / LONGEST_STEP, 1)
        step[moved] = newton.reshape(len(moved), *start.shape)
        active = active[~converged[active]]
        if not len(active):
            break
    return theta, converged
