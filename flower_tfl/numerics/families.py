"""The three canonical GLM families, as records of functions of the linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Floats


@dataclass(frozen=True)
class Family:
    """`mean` is the paper's l⁻¹, and the derivative of `cumulant`. It overwrites its argument.

    `weigh(theta, columns, weights, curvature)` is the innermost loop, in as few passes as will
    do: it gives w · l⁻¹(z'θ), and fills `curvature`, if there is one, with w · variance.
    """

    link_name: str
    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    cumulant: Callable[[Floats], Floats]
    weigh: Callable[[Floats, Floats, Floats, Floats | None], Floats]


def one_plus_exp(values: Floats) -> Floats:
    """In place. Callers silence overflow, which is harmless in something to be divided by."""
    np.exp(values, out=values)
    values += 1
    return values


def _expit(predictor: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.divide(1, one_plus_exp(np.negative(predictor, out=predictor)), out=predictor)


def _softplus(predictor: Floats) -> Floats:
    result: Floats = np.maximum(predictor, 0) + np.log1p(np.exp(-np.abs(predictor)))
    return result


def _weigh_logit(
    theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None
) -> Floats:
    if weights.dtype == np.float32:  # in single precision tanh is cheaper than exp and a division
        mean = np.tanh(product := (0.5 * theta) @ columns, out=product)
        mean *= 0.5
        mean += 0.5
    elif curvature is None:
        return np.divide(weights, divisor := one_plus_exp(-theta @ columns), out=divisor)
    else:
        mean = _expit(theta @ columns)
    if curvature is None:
        return np.multiply(mean, weights, out=mean)
    weighted: Floats = mean * weights
    np.subtract(weighted, np.multiply(weighted, mean, out=mean), out=curvature)
    return weighted


def _exp(predictor: Floats) -> Floats:
    """Kept finite, so that a row of weight 0 adds 0 whatever its prediction."""
    if not predictor.max(initial=0) <= 300:
        np.minimum(predictor, 300, out=predictor)
    return np.exp(predictor, out=predictor)


def _weigh_log(theta: Floats, columns: Floats, weights: Floats, curvature: Floats | None) -> Floats:
    mean = np.exp(product := theta @ columns, out=product)
    return np.multiply(mean, weights, out=mean if curvature is None else curvature)


def _weigh_identity(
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
    weigh=_weigh_logit,
)
LOG = Family(
    "log",
    link=np.log,
    mean=_exp,
    variance=lambda mean: mean,
    cumulant=lambda predictor: _exp(predictor.copy()),
    weigh=_weigh_log,
)
IDENTITY = Family(
    "identity",
    link=lambda mean: mean,
    mean=lambda predictor: predictor,
    variance=np.ones_like,
    cumulant=lambda predictor: predictor**2 / 2,
    weigh=_weigh_identity,
)

FAMILIES = {"binary": LOGIT, "count": LOG, "continuous": IDENTITY}
