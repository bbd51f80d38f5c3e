"""A source's ρ, π and g, from noisy sums.

A long row is weighted down by the largest residual that it could have, and not by the one that it
has. That keeps its vector within the bound, and adds no bias to a model that is right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.private.interface import Rows, lengths, product_by_row, sum_by_row
from flower_tfl.estimation.private.marginals import Generated, Marginals, Standardised, range_of
from flower_tfl.estimation.private.means import NoisyMeans, indicators
from flower_tfl.estimation.private.newton import NoisyFit, solve_noisily
from flower_tfl.numerics.arrays import Floats
from flower_tfl.study.analysis import Analysis

HUBER = 2.0
"""In the outcome's SDs: a larger residual counts as this in ψ's equation. P makes up for it."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """`at(rows)` is ρ (rows,), π (arms, rows) or g (rows,)."""

    at: Callable[[Rows], Floats]
    fit: NoisyFit


@dataclass(frozen=True, eq=False)
class FittedOutcome(Fitted):
    """`psi` is on the study's own columns. `mean` and `sd` are the outcome's, over all rows."""

    psi: Floats
    mean: float
    sd: float


def widening(means: NoisyMeans, bound: float, share: float) -> float:
    """A bound grows as its noise becomes negligible, so that a large site cuts next to nothing."""
    return float(np.clip((0.02 / means.noise_sd(bound, share)) ** 0.5, 1, 10))


def fit_tilt(means: NoisyMeans, t: Standardised, R: Floats, share: float) -> Fitted:
    """mean[ρ t] = R, with t centred on R."""
    centred = t.matrix.copy()
    centred[1:, 0] -= np.clip(t.matrix[1:] @ R, -4, 4)
    t, bound = Standardised(t.model, centred), 1.8 * math.sqrt(t.width)
    bound *= widening(means, bound, share)

    def rho(alpha: Floats, z: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(product_by_row(alpha, z), 30)))

    def scores(alpha: Floats, rows: Rows) -> Floats:
        z = t(rows)
        found: Floats = -rho(alpha, z) * z
        found[0] += 1
        return found

    fit = solve_noisily(means, scores, t.width, bound, share)
    return Fitted(lambda rows: rho(fit.theta, t(rows)), fit)


def fit_propensity(
    means: NoisyMeans, x: Standardised, treatment: str, shares: Floats, share: float
) -> Fitted:
    """A multinomial logit, in contrasts of the arms that have variance 1 and are uncorrelated."""
    values, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
    contrasts = (vectors[:, 1:] / np.sqrt(values[1:])).T
    bound = (
        1.1 * math.sqrt(x.width) * float(lengths(contrasts - (contrasts @ shares)[:, None]).max())
    )
    bound *= widening(means, bound, share)

    def pi(gamma: Floats, z: Floats) -> Floats:
        coefficients = contrasts.T @ gamma.reshape(-1, len(z))
        odds = shares[:, None] * np.exp(np.clip(product_by_row(coefficients, z), -30, 30))
        return np.asarray(odds / sum_by_row(odds))

    def scores(gamma: Floats, rows: Rows) -> Floats:
        z = x(rows)
        expected = product_by_row(contrasts, pi(gamma, z))
        largest = np.max([lengths(arm[:, None] - expected) for arm in contrasts.T], axis=0)
        arms = indicators(rows.columns[treatment], len(shares))
        residuals = product_by_row(contrasts, arms) - expected
        residuals /= np.maximum(lengths(z) * largest / bound, 1)
        return np.asarray(residuals[:, None] * z).reshape(len(gamma), rows.size)

    fit = solve_noisily(means, scores, len(contrasts) * x.width, bound, share)
    return Fitted(lambda rows: pi(fit.theta, x(rows)), fit)


def predictions(analysis: Analysis, predictor: Floats) -> Floats:
    """g, which a noisy ψ must not carry beyond the outcome's own range."""
    low, high = range_of(analysis.study, analysis.study.outcome)
    return np.clip(analysis.kind.family.mean(predictor), low, high)


def fit_outcome(
    analysis: Analysis,
    site: str,
    means: NoisyMeans,
    about: Marginals,
    like: Generated,
    share: float,
) -> FittedOutcome:
    study, family = analysis.study, analysis.kind.family
    design, (low, high) = (
        like.standardised(study.model("outcome", site)),
        range_of(study, study.outcome),
    )
    mean, sd = _outcome_moments(analysis, about)
    start = np.eye(design.width)[0] * family.link(np.array(mean))
    unit = sd / float(family.variance(np.array(mean)))  # of the link, for one SD of the outcome
    widest = max(high - mean, mean - low) / sd
    usual = widest if analysis.kind.is_risk else min(widest, HUBER)
    wider = widening(means, 1.1 * math.sqrt(design.width) * usual, share)
    bound = 1.1 * math.sqrt(design.width) * usual * wider
    limit = math.inf if analysis.kind.is_risk else usual * wider

    def g(theta: Floats, z: Floats) -> Floats:
        return predictions(analysis, product_by_row(start + unit * theta, z))

    def scores(theta: Floats, rows: Rows) -> Floats:
        fitted = g(theta, z := design(rows))
        largest = np.minimum(np.maximum(high - fitted, fitted - low) / sd, limit)
        residuals = np.clip((rows.columns[study.outcome] - fitted) / sd, -limit, limit)
        return np.asarray(residuals / np.maximum(lengths(z) * largest / bound, 1) * z)

    fit = solve_noisily(means, scores, design.width, bound, share)
    psi = (start + unit * fit.theta) @ design.matrix
    return FittedOutcome(lambda rows: g(fit.theta, design(rows)), fit, psi, mean, sd)


def _outcome_moments(analysis: Analysis, about: Marginals) -> tuple[float, float]:
    outcome = analysis.study.outcome
    if analysis.kind.is_risk:
        risk = float(about.shares[outcome][1])
        return risk, math.sqrt(risk * (1 - risk))
    amount = about.amounts[outcome]
    if not analysis.kind.has_events:
        return amount.mean, amount.sd
    mean = max(amount.mean, 1e-6)
    return mean, max(amount.sd, math.sqrt(mean))
