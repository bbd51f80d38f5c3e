"""A site's fits under the private pipeline, from noisy sums alone. It can import no table.

First come ρ, π and g; then δ, the regression that stands for P_m; and last the two ways in,
`noisy_tilting_means` and `noisy_answer`, with each sum's share of the budget.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from flower_tfl.estimation.fits.noisy_statistics import (
    Generated,
    Marginals,
    NoisyFit,
    NoisyMeans,
    NoisySums,
    Rows,
    Standardised,
    count_patients,
    from_triangle,
    generate,
    indicators,
    lengths,
    noisy_marginals,
    outer_products,
    product_by_row,
    range_of,
    solve_noisily,
    sum_by_row,
)
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.matrices import block_diagonal
from flower_tfl.study.analysis import Analysis

# A source's ρ, π and g, from noisy sums.
#
# A long row is weighted down by the largest residual that it could have, and not by the one that it
# has. That keeps its vector within the bound, and adds no bias to a model that is right.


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
    t = Standardised(t.model, centred)
    bound = 1.8 * math.sqrt(t.width)
    bound *= widening(means, bound, share)

    def rho(alpha: Floats, z: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(product_by_row(alpha, z), 30)))

    def scores(alpha: Floats, rows: Rows) -> Floats:
        z = t(rows)
        shortfall: Floats = -rho(alpha, z) * z
        shortfall[0] += 1
        return shortfall

    fit = solve_noisily(means, scores, t.width, bound, share)
    return Fitted(lambda rows: rho(fit.theta, t(rows)), fit)


def fit_propensity(
    means: NoisyMeans, x: Standardised, treatment: str, shares: Floats, share: float
) -> Fitted:
    """A multinomial logit, in contrasts of the arms that have variance 1 and are uncorrelated."""
    values, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
    contrasts = (vectors[:, 1:] / np.sqrt(values[1:])).T
    longest_residual = float(lengths(contrasts - (contrasts @ shares)[:, None]).max())
    bound = 1.1 * math.sqrt(x.width) * longest_residual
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
    marginals: Marginals,
    generated: Generated,
    share: float,
) -> FittedOutcome:
    """g: a GLM that starts at the outcome's mean, in units of its SD. It is not weighted by ρ."""
    study = analysis.study
    family = analysis.kind.family
    design = generated.standardised(study.model("outcome", site))
    low, high = range_of(study, study.outcome)
    mean, sd = _outcome_moments(analysis, marginals)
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
        z = design(rows)
        fitted = g(theta, z)
        largest = np.minimum(np.maximum(high - fitted, fitted - low) / sd, limit)
        residuals = np.clip((rows.columns[study.outcome] - fitted) / sd, -limit, limit)
        return np.asarray(residuals / np.maximum(lengths(z) * largest / bound, 1) * z)

    fit = solve_noisily(means, scores, design.width, bound, share)
    psi = (start + unit * fit.theta) @ design.matrix
    return FittedOutcome(lambda rows: g(fit.theta, design(rows)), fit, psi, mean, sd)


def _outcome_moments(analysis: Analysis, marginals: Marginals) -> tuple[float, float]:
    """The outcome's noisy mean and SD. A count's SD is at least a Poisson's."""
    outcome = analysis.study.outcome
    if analysis.kind.is_risk:
        risk = float(marginals.shares[outcome][1])
        return risk, math.sqrt(risk * (1 - risk))
    amount = marginals.amounts[outcome]
    if not analysis.kind.has_events:
        return amount.mean, amount.sd
    mean = max(amount.mean, 1e-6)
    return mean, max(amount.sd, math.sqrt(mean))


# What stands for P_m: in each arm, the regression of Y − g on h, weighted by ρ / π.
#
# With δ_a its coefficients, P_m = mean[Σ_a η(X, a) h(X)'δ_a] over the target's rows. Unlike a plain
# weighted mean, that is still right when long rows have been weighted down, and its covariance
# shows when the site lacks an arm or a subgroup.


SHARE_FOR_WEIGHTS = 0.08
SHARE_FOR_SQUARES = 0.04
"""Of the budget. Both are small, since the generated rows already give a fair guess at each."""

MOST_SQUARES = 40
"""With more columns in all arms, the sampling covariance is the outcome model's, at no cost."""

CORRELATION = 0.3
"""Of one patient's residuals, until the noisy sums show otherwise."""

UNKNOWN = 10
"""In the outcome's ranges: the SD of a coefficient that the sums say nothing of."""


@dataclass(frozen=True, eq=False)
class _Weighted:
    """Rows weighted by ρ / π, and less where they could pass their arm's bounds.

    for_residuals, for_weights  (arms,) the bounds on w h (Y − g), and on w h h'
    """

    analysis: Analysis
    rho: Fitted
    pi: Fitted
    g: FittedOutcome
    h: Standardised
    for_residuals: Floats
    for_weights: Floats

    def parts(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """The weights (arms, rows), which are 0 in every other arm than a row's; h; and g."""
        study = self.analysis.study
        arms = indicators(rows.columns[study.treatment], len(self.analysis.arms))
        h = self.h(rows)
        g = self.g.at(rows)
        length = lengths(h)
        weights = np.minimum(
            self.rho.at(rows) / np.maximum(self.pi.at(rows), max(study.clip, 1e-4)),
            np.minimum(
                self.for_residuals[:, None] / (length * _largest_residual(self.analysis, g)),
                self.for_weights[:, None] / length**2,
            ),
        )
        return weights * arms, h, g

    def products(self, rows: Rows, residuals: Floats | None = None) -> Floats:
        """w h (Y − g) in each arm in turn, in units of its bound."""
        weights, h, g = self.parts(rows)
        weights *= rows.columns[self.analysis.study.outcome] - g if residuals is None else residuals
        return _in_each_arm(weights / self.for_residuals[:, None], h)

    def squares(self, rows: Rows) -> Floats:
        weights, h, _ = self.parts(rows)
        return _in_each_arm(weights / self.for_weights[:, None], outer_products(h))


def _in_each_arm(weights: Floats, columns: Floats) -> Floats:
    return np.vstack([in_arm * columns for in_arm in weights])


def _largest_residual(analysis: Analysis, g: Floats) -> Floats:
    low, high = range_of(analysis.study, analysis.study.outcome)
    return np.asarray(np.maximum(np.maximum(high - g, g - low), 1e-100))


def residual_regression(
    analysis: Analysis,
    means: NoisyMeans,
    generated: Generated,
    rho: Fitted,
    pi: Fitted,
    g: FittedOutcome,
) -> tuple[Floats, Floats]:
    """δ on the columns `analysis.by_arm`, and its covariance. It spends all that is left."""
    arms = len(analysis.arms)
    weighted, as_treated = _with_bounds(analysis, means, generated, rho, pi, g)
    noisy = np.split(means.mean(weighted.squares, 1, SHARE_FOR_WEIGHTS), arms)
    expected = np.split(weighted.squares(generated.rows) @ as_treated, arms)
    sampling = _sampling_covariance(weighted, means, generated, as_treated)
    noise = means.noise_sd(1, means.sums.left)
    totals = means.mean(weighted.products, 1, means.sums.left)

    low, high = range_of(analysis.study, analysis.study.outcome)
    by_arm = []
    for arm in range(arms):
        gram, error = _shrunk(noisy[arm], expected[arm], means.noise_sd(1, SHARE_FOR_WEIGHTS), 0.15)
        unit = weighted.for_weights[arm] / weighted.for_residuals[arm]
        by_arm.append(_inverse(gram * unit, error * unit, least=noise / (high - low)))
    inverse, widening, unknown = (
        reduce(block_diagonal, blocks) for blocks in zip(*by_arm, strict=True)
    )
    covariance = inverse @ (sampling + noise**2 * np.eye(len(totals))) @ inverse
    # The errors of the weights and of g cancel to first order. This is their product.
    product = g.sd**2 * len(g.fit.theta) * g.fit.variance * (pi.fit.variance + rho.fit.variance)
    covariance = widening @ (covariance + product * np.eye(len(totals))) @ widening
    covariance += (UNKNOWN * (high - low)) ** 2 * unknown
    to_columns = np.kron(np.eye(arms), weighted.h.matrix.T)
    return to_columns @ inverse @ totals, to_columns @ covariance @ to_columns.T


def _with_bounds(
    analysis: Analysis,
    means: NoisyMeans,
    generated: Generated,
    rho: Fitted,
    pi: Fitted,
    g: FittedOutcome,
) -> tuple[_Weighted, Floats]:
    """Each arm's bounds are a multiple of its mean lengths, which grows with the site's size.

    Also the generated rows' weights, if they were given their arms by π.
    """
    rows = generated.rows
    study = analysis.study
    arms = indicators(rows.columns[study.treatment], len(analysis.arms))
    scores = pi.at(rows)
    tilt = rho.at(rows)
    in_arm = arms * generated.weights / (arms @ generated.weights)[:, None]
    as_treated = (in_arm * scores).sum(axis=0)
    h = generated.standardised(analysis.within_arm, np.minimum(tilt, 10) + 1e-6)
    length = lengths(h(rows))
    shares = np.maximum(arms @ as_treated, 1e-3)
    weights = in_arm * np.clip(tilt, 1e-3, 10) / shares[:, None]
    for_residuals = weights @ (length * _largest_residual(analysis, g.at(rows)))
    # The noise over the sampling error, if the bound were the mean length.
    noise = for_residuals * means.noise_sd(1, means.sums.left) * np.sqrt(means.patients * shares)
    multiple = np.clip(2 / np.sqrt(noise / g.sd), 1.5, 30)
    bounds = multiple * for_residuals, 1.3 * multiple * (weights @ length**2)
    return _Weighted(analysis, rho, pi, g, h, *bounds), as_treated


def _sampling_covariance(
    weighted: _Weighted, means: NoisyMeans, generated: Generated, as_treated: Floats
) -> Floats:
    """The covariance of the mean of `products`, over patients."""
    family = weighted.analysis.kind.family
    g = weighted.g
    variances = family.variance(g.at(generated.rows)) * g.sd**2 / family.variance(np.array(g.mean))
    u = weighted.products(generated.rows, np.sqrt(variances))
    weights = as_treated * (CORRELATION + (1 - CORRELATION) / means.full_rows)
    if len(u) > MOST_SQUARES:
        return np.asarray(u * as_treated @ u.T / means.patients)

    def squares(rows: Rows) -> Floats:
        return outer_products(means.of_patients(rows, weighted.products(rows)))

    noisy = means.sums.noisy_sum(squares, 1, SHARE_FOR_SQUARES) / means.patients
    covariance, _ = _shrunk(
        noisy, outer_products(u) @ weights, means.noise_sd(1, SHARE_FOR_SQUARES), 0.3
    )
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T / means.patients)


def _shrunk(noisy: Floats, expected: Floats, noise: float, usual: float) -> tuple[Floats, float]:
    """A noisy triangle drawn towards the generated rows', as a matrix, and an entry's error.

    They differ by a `usual` share, unless they are further apart than noise could explain.
    """
    excess = np.mean((noisy - expected) ** 2) - noise**2 * (1 + 3 * math.sqrt(2 / len(noisy)))
    between = max(float(excess), usual**2 * float(np.mean(expected**2)))
    gain = between / (between + noise**2)
    return from_triangle(expected + gain * (noisy - expected)), math.sqrt(gain) * noise


def _inverse(gram: Floats, error: float, least: float) -> tuple[Floats, Floats, Floats]:
    """The inverse, in the directions that surely have a weight, and at `least` a useful one.

    Also the factor by which the weights' own `error` widens δ's, and the projection on to the rest.
    """
    values, vectors = np.linalg.eigh(gram)
    doubt = error * (1 + math.sqrt(2 * len(gram)))
    is_known = values > max(1.05 * doubt, least)
    values = values[is_known]
    known = vectors[:, is_known]
    rest = vectors[:, ~is_known]
    widening = (1 - (doubt / values) ** 2) ** -0.5
    return known / values @ known.T, known * widening @ known.T, rest @ rest.T


# The noisy sums that a target and a source take, and each one's share of the budget.


CONFOUNDING = 0.15
"""In the outcome's SDs: the error of an arm's mean that is not adjusted at all. For a risk of a
half, that makes an odds ratio's marginals 1.8."""


@dataclass(frozen=True, eq=False)
class NoisyAnswer:
    """`delta` and its `covariance` stand for P_m. `confounding` is the SD of what noise leaves."""

    rows: float
    psi: Floats
    delta: Floats
    covariance: Floats
    confounding: float
    outcome_sd: float


def noisy_tilting_means(analysis: Analysis, sums: NoisySums) -> Floats:
    """The target's R."""
    model = analysis.tilting
    if not model.variables:
        return np.ones(1)
    means = count_patients(sums, share=0.05)
    generated = generate(
        noisy_marginals(analysis.study, model.variables, means, share=0.21), [model]
    )
    design = generated.standardised(model)
    t = Standardised(model, design.matrix[1:])  # less the intercept
    bound = math.sqrt(design.width - 1) + 1.5
    bound *= widening(means, bound, sums.left)
    noise = means.noise_sd(bound, sums.left)
    shrunken = np.append(1, means.mean(t, bound, sums.left) / (1 + noise**2))
    R: Floats = (
        generated.rows.design(model) * generated.weights @ (shrunken @ design(generated.rows))
    )
    return np.append(1, R[1:])


def noisy_answer(analysis: Analysis, site: str, R: Floats, sums: NoisySums) -> NoisyAnswer:
    """A source's whole fit. The order of the sums matters, since each uses the earlier ones."""
    study = analysis.study
    propensity = study.model("propensity", site)
    outcome = study.model("outcome", site)
    models = [analysis.tilting, propensity, outcome, analysis.within_arm]
    used = {study.outcome, study.treatment, *(name for model in models for name in model.variables)}

    means = count_patients(sums, share=0.02)
    marginals = noisy_marginals(study, sorted(used), means, share=0.10)
    generated = generate(marginals, models)
    arms = marginals.shares[study.treatment]
    rho = fit_tilt(means, generated.standardised(analysis.tilting), R, share=0.11)
    pi = fit_propensity(
        means, generated.standardised(propensity), study.treatment, arms, share=0.16
    )
    g = fit_outcome(analysis, site, means, marginals, generated, share=0.15)
    delta, covariance = residual_regression(analysis, means, generated, rho, pi, g)

    # What g misses, times what the weights miss: noisy ones are cut, so that is more than π does.
    unadjusted = g.fit.shrinkage * min(2 * math.sqrt(pi.fit.shrinkage), 1)
    confounding = CONFOUNDING * g.sd * (unadjusted if marginals.is_settled else 1)
    return NoisyAnswer(
        means.patients * means.full_rows, g.psi, delta, covariance, confounding, g.sd
    )
