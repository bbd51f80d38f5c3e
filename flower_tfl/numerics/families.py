"""The three canonical GLM families, as records of functions of the linear predictor."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Floats

LOG2_E = math.log2(math.e)
"""In double precision exp2 is a sixth quicker than exp, and this factor can often ride on θ."""


@dataclass(frozen=True)
class Family:
    """A link function l, and what the solvers need of it.

    `mean` is the paper's l⁻¹. It overwrites its argument.

    `cumulant(predictor, mean)` is the integral of l⁻¹; given the mean, it needs no exponential.

    `weighted_mean(theta, columns, weights, curvature)` is the innermost loop, in as few passes as
    will do: it gives w · l⁻¹(z'θ), and fills `curvature`, if there is one, with w · variance.
    """

    link_name: str
    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    cumulant: Callable[[Floats, Floats], Floats]
    weighted_mean: Callable[[Floats, Floats, Floats, Floats | None], Floats]


def exponentials(theta: Floats, columns: Floats, out: Floats | None = None) -> Floats:
    """exp(z'θ). Without AVX-512, single precision has only exp vectorised."""
    if theta.dtype == np.float32:
        product = theta @ columns
        return np.exp(product, out=product if out is None else out)
    product = LOG2_E * theta @ columns
    return np.exp2(product, out=product if out is None else out)


def _expit(predictor: Floats) -> Floats:
    """1 / (1 + exp(−predictor)), in place."""
    with np.errstate(over="ignore"):  # which is harmless in something to be divided by
        if predictor.dtype == np.float32:
            np.exp(np.negative(predictor, out=predictor), out=predictor)
        else:
            np.exp2(np.multiply(predictor, -LOG2_E, out=predictor), out=predictor)
    return np.divide(1, np.add(predictor, 1, out=predictor), out=predictor)


def _softplus(predictor: Floats, mean: Floats) -> Floats:
    """log(1 + exp(predictor)), from the mean that has already been worked out."""
    result: Floats = np.maximum(predictor, 0) - np.log(np.maximum(mean, 1 - mean))
    return result


def _weighted_logit_mean(
    theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None
) -> Floats:
    divisor = exponentials(-theta, columns)
    divisor += 1
    if curvature is None:
        return np.divide(weights, divisor, out=divisor)
    weighted: Floats = weights / divisor
    np.subtract(weighted, np.divide(weighted, divisor, out=divisor), out=curvature)
    return weighted


def _exp(predictor: Floats) -> Floats:
    """exp, in place. It is kept finite, so that a row of weight 0 adds 0 whatever it predicts."""
    cap = 80 if predictor.dtype == np.float32 else 300
    if not predictor.max(initial=0) <= cap:
        np.minimum(predictor, cap, out=predictor)
    return np.exp(predictor, out=predictor)


def _weighted_log_mean(
    theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None
) -> Floats:
    mean = exponentials(theta, columns)
    return np.multiply(mean, weights, out=mean if curvature is None else curvature)


def _weighted_identity_mean(
    theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None
) -> Floats:
    if curvature is not None:
        curvature[...] = weights
    return theta @ columns * weights


LOGIT = Family(
    "logit",
    link=lambda mean: np.log(mean / (1 - mean)),
    mean=_expit,
    variance=lambda mean: mean * (1 - mean),
    cumulant=_softplus,
    weighted_mean=_weighted_logit_mean,
)
LOG = Family(
    "log",
    link=np.log,
    mean=_exp,
    variance=lambda mean: mean,
    cumulant=lambda _, mean: mean,
    weighted_mean=_weighted_log_mean,
)
IDENTITY = Family(
    "identity",
    link=lambda mean: mean,
    mean=lambda predictor: predictor,
    variance=np.ones_like,
    cumulant=lambda predictor, _: predictor**2 / 2,
    weighted_mean=_weighted_identity_mean,
)
