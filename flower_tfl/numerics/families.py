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
    """`mean` is the paper's l⁻¹. It overwrites its argument.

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


def _one_plus_exp2(values: Floats) -> Floats:
    """In place. Overflow is harmless in something to be divided by."""
    np.exp2(values, out=values)
    values += 1
    return values


def _expit(predictor: Floats) -> Floats:
    with np.errstate(over="ignore"):
        if predictor.dtype == np.float32:  # without AVX-512, only exp is vectorised
            np.exp(np.negative(predictor, out=predictor), out=predictor)
            return np.divide(1, np.add(predictor, 1, out=predictor), out=predictor)
        predictor *= -LOG2_E
        return np.divide(1, _one_plus_exp2(predictor), out=predictor)


def _softplus(predictor: Floats, mean: Floats) -> Floats:
    result: Floats = np.maximum(predictor, 0) - np.log(np.maximum(mean, 1 - mean))
    return result


def _weighted_logit_mean(
    theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None
) -> Floats:
    if weights.dtype == np.float32:  # in single precision tanh is cheaper than exp and a division
        mean = np.tanh(product := (0.5 * theta) @ columns, out=product)
        mean *= 0.5
        mean += 0.5
    elif curvature is None:
        return np.divide(weights, divisor := _one_plus_exp2(-LOG2_E * theta @ columns), out=divisor)
    else:
        mean = _expit(theta @ columns)
    if curvature is None:
        return np.multiply(mean, weights, out=mean)
    weighted: Floats = mean * weights
    np.subtract(weighted, np.multiply(weighted, mean, out=mean), out=curvature)
    return weighted


def _exp(predictor: Floats) -> Floats:
    """Kept finite, so that a row of weight 0 adds 0 whatever its prediction."""
    if not predictor.max(initial=0) <= (most := 80 if predictor.dtype == np.float32 else 300):
        np.minimum(predictor, most, out=predictor)
    return np.exp(predictor, out=predictor)


def _weighted_log_mean(
    theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None
) -> Floats:
    if weights.dtype == np.float32:
        mean = np.exp(product := theta @ columns, out=product)
    else:
        mean = np.exp2(product := LOG2_E * theta @ columns, out=product)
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
