"""Solving an estimating equation from noisy values of it.

Each step is a Kalman filter's update: a Newton step where the noise is small, and an average of
the steps so far, drawn towards 0, where it is large. The equations are in units that make their
slope about the identity. Secants correct that, so no Hessian is paid for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from flower_tfl.estimation.private.interface import Rows
from flower_tfl.estimation.private.means import NoisyMeans
from flower_tfl.numerics.arrays import Floats

USUAL_SLOPE = 0.8
"""Under 1, since long rows are weighted down."""

LONGEST_STEP = 1.0


@dataclass(frozen=True, eq=False)
class NoisyFit:
    """`variance` is the mean of its coefficients'. `shrinkage` is that over the prior's."""

    theta: Floats
    variance: float
    shrinkage: float


def solve_noisily(
    means: NoisyMeans,
    scores: Callable[[Floats, Rows], Floats],
    size: int,
    bound: float,
    share: float,
) -> NoisyFit:
    """The θ at which the mean of the rows' scores (size, rows) is 0."""
    steps = int(np.clip(4 + 2 * math.log2(0.1 / means.noise_sd(bound, share)), 4, 14))
    noise = means.noise_sd(bound, share / steps) ** 2 + 1 / means.patients
    identity, prior = np.eye(size), min(0.35**2, 1.5 / size)
    covariance: Floats = prior * identity
    slope: Floats = USUAL_SLOPE * identity
    theta: Floats = np.zeros(size)
    step: Floats = np.zeros(size)
    earlier: Floats = np.zeros(size)
    for _ in range(steps):
        score = means.mean(partial(scores, theta), bound, share / steps)
        slope = _with_secant(slope, step, earlier - score, noise)
        covariance = (
            covariance + float(step @ step) / (8 * size) * identity
        )  # the slope may be wrong
        spread = slope @ covariance @ slope + noise * identity
        gain: Floats = np.linalg.solve(spread, slope @ covariance).T
        step, earlier = gain @ score, score
        step *= LONGEST_STEP / max(float(np.linalg.norm(step)), LONGEST_STEP)
        theta, covariance = theta + step, covariance - gain @ slope @ covariance
    variance = float(np.trace(covariance)) / size
    return NoisyFit(theta, variance, min(variance / prior, 1))


def _with_secant(slope: Floats, step: Floats, fall: Floats, noise: float) -> Floats:
    """Powell's symmetric update, damped where the step is short beside the noise."""
    if not (length := float(step @ step)):
        return slope
    miss = (fall - slope @ step) * length / (length + 8 * noise * math.sqrt(len(step)))
    change = (
        np.outer(miss, step) + np.outer(step, miss) - miss @ step * np.outer(step, step) / length
    )
    values, vectors = np.linalg.eigh(slope + change / length)
    return np.asarray(vectors * np.clip(values, 0.1, 10) @ vectors.T)
