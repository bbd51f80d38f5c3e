"""What stands for P_m: in each arm, the regression of Y − g on h, weighted by ρ / π.

With δ_a its coefficients, P_m = mean[Σ_a η(X, a) h(X)'δ_a] over the target's rows. Unlike a plain
weighted mean, that is still right when long rows have been weighted down, and its covariance shows
when the site lacks an arm or a subgroup.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from flower_tfl.estimation.private.interface import Rows, lengths
from flower_tfl.estimation.private.marginals import Generated, Standardised, range_of
from flower_tfl.estimation.private.means import (
    NoisyMeans,
    from_triangle,
    indicators,
    outer_products,
)
from flower_tfl.estimation.private.models import Fitted, FittedOutcome
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.matrices import block_diagonal
from flower_tfl.study.analysis import Analysis

SHARE_FOR_WEIGHTS, SHARE_FOR_SQUARES = 0.08, 0.04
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
        h, g = self.h(rows), self.g.at(rows)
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
    return np.vstack([own * columns for own in weights])


def _largest_residual(analysis: Analysis, g: Floats) -> Floats:
    low, high = range_of(analysis.study, analysis.study.outcome)
    return np.asarray(np.maximum(np.maximum(high - g, g - low), 1e-100))


def residual_regression(
    analysis: Analysis,
    means: NoisyMeans,
    like: Generated,
    rho: Fitted,
    pi: Fitted,
    g: FittedOutcome,
) -> tuple[Floats, Floats]:
    """δ on the columns `analysis.by_arm`, and its covariance. It spends all that is left."""
    arms = len(analysis.arms)
    weighted, as_treated = _with_bounds(analysis, means, like, rho, pi, g)
    noisy = np.split(means.mean(weighted.squares, 1, SHARE_FOR_WEIGHTS), arms)
    expected = np.split(weighted.squares(like.rows) @ as_treated, arms)
    sampling = _sampling_covariance(weighted, means, like, as_treated)
    noise = means.noise_sd(1, means.sums.left)
    totals = means.mean(weighted.products, 1, means.sums.left)

    low, high = range_of(analysis.study, analysis.study.outcome)
    by_arm = []
    for arm, (one, other) in enumerate(zip(noisy, expected, strict=True)):
        gram, error = _shrunk(one, other, means.noise_sd(1, SHARE_FOR_WEIGHTS), 0.15)
        unit = weighted.for_weights[arm] / weighted.for_residuals[arm]
        by_arm.append(_inverse(gram * unit, error * unit, least=noise / (high - low)))
    inverse, widening, unknown = (reduce(block_diagonal, one) for one in zip(*by_arm, strict=True))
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
    like: Generated,
    rho: Fitted,
    pi: Fitted,
    g: FittedOutcome,
) -> tuple[_Weighted, Floats]:
    """Each arm's bounds are a multiple of its mean lengths, which grows with the site's size.

    Also the generated rows' weights, if they were given their arms by π.
    """
    rows, study = like.rows, analysis.study
    arms = indicators(rows.columns[study.treatment], len(analysis.arms))
    scores, tilt = pi.at(rows), rho.at(rows)
    in_arm = arms * like.weights / (arms @ like.weights)[:, None]
    as_treated = (in_arm * scores).sum(axis=0)
    h = like.standardised(analysis.within_arm, np.minimum(tilt, 10) + 1e-6)
    length, shares = lengths(h(rows)), np.maximum(arms @ as_treated, 1e-3)
    weights = in_arm * np.clip(tilt, 1e-3, 10) / shares[:, None]
    for_residuals = weights @ (length * _largest_residual(analysis, g.at(rows)))
    # The noise over the sampling error, if the bound were the mean length.
    noise = for_residuals * means.noise_sd(1, means.sums.left) * np.sqrt(means.patients * shares)
    multiple = np.clip(2 / np.sqrt(noise / g.sd), 1.5, 30)
    bounds = multiple * for_residuals, 1.3 * multiple * (weights @ length**2)
    return _Weighted(analysis, rho, pi, g, h, *bounds), as_treated


def _sampling_covariance(
    weighted: _Weighted, means: NoisyMeans, like: Generated, as_treated: Floats
) -> Floats:
    """Of the mean of `products`, over patients."""
    family, g = weighted.analysis.kind.family, weighted.g
    variances = family.variance(g.at(like.rows)) * g.sd**2 / family.variance(np.array(g.mean))
    u = weighted.products(like.rows, np.sqrt(variances))
    weights = as_treated * (CORRELATION + (1 - CORRELATION) / means.full_rows)
    if len(u) > MOST_SQUARES:
        return np.asarray(u * as_treated @ u.T / means.patients)

    def squares(rows: Rows) -> Floats:
        return outer_products(means.of_patients(rows, weighted.products(rows)))

    noisy = means.sums.noisy_sum(squares, 1, SHARE_FOR_SQUARES) / means.patients
    found, _ = _shrunk(
        noisy, outer_products(u) @ weights, means.noise_sd(1, SHARE_FOR_SQUARES), 0.3
    )
    values, vectors = np.linalg.eigh(found)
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
    """In the directions that surely have a weight, and at `least` a useful one.

    Also the factor by which the weights' own `error` widens δ's, and the projection on to the rest.
    """
    values, vectors = np.linalg.eigh(gram)
    doubt = error * (1 + math.sqrt(2 * len(gram)))
    is_known = values > max(1.05 * doubt, least)
    values, known, rest = values[is_known], vectors[:, is_known], vectors[:, ~is_known]
    widening = (1 - (doubt / values) ** 2) ** -0.5
    return known / values @ known.T, known * widening @ known.T, rest @ rest.T
