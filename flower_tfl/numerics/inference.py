"""Wald tests and critical values."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from flower_tfl.numerics.arrays import Floats


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df: int
    p_value: float


def wald_test(estimate: Floats, covariance: Floats, floor: float, covariance_df: int) -> WaldTest:
    """Hotelling's test of estimate = 0, over the directions whose variance is above `floor`.

    `covariance_df` is the covariance's replicates less one. A chi-square would take that covariance
    as known, and reject too often when there are many terms.
    """
    values, vectors = np.linalg.eigh(covariance)
    varies = values > floor
    statistic = float((((estimate @ vectors) ** 2)[varies] / values[varies]).sum())
    if not (df := int(varies.sum())):
        return WaldTest(statistic, df, 1.0)
    left = max(covariance_df - df + 1, 1)
    return WaldTest(statistic, df, float(fdtrc(df, left, statistic * left / (covariance_df * df))))


def two_sided_p(estimate: float, std_error: float, df: int | None = None) -> float:
    """By Student's t, or without `df` by the normal distribution."""
    if std_error == 0:
        return float(estimate == 0)
    if df is None:
        return math.erfc(abs(estimate) / std_error / math.sqrt(2))
    return float(2 * stdtr(df, -abs(estimate) / std_error))


def critical_value(level: float, df: int | None = None) -> float:
    tail = (1 - level) / 2
    return -NormalDist().inv_cdf(tail) if df is None else -float(stdtrit(df, tail))


def simultaneous_critical_value(covariance: Floats, level: float, df: int | None = None) -> float:
    """The `level` quantile of max |Z|, or max |t|, from 200,000 fixed draws: good to about 0.3%."""
    spread = np.sqrt(np.diag(covariance))
    varies = spread > 0
    if varies.sum() < 2:
        return critical_value(level, df)
    correlation = covariance[np.ix_(varies, varies)] / np.outer(spread[varies], spread[varies])
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.where(values > 1e-10, values, 0)) @ vectors.T
    generator = np.random.default_rng(0)
    batches = (generator.standard_normal((len(root), 20_000)) for _ in range(10))
    largest = np.concatenate([np.abs(root @ normals).max(axis=0) for normals in batches])
    if df is not None:
        largest /= np.sqrt(generator.chisquare(df, len(largest)) / df)
    return max(float(np.quantile(largest, level)), critical_value(level, df))
