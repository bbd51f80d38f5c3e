"""`fed_adaptive`: a robust multivariate meta-analytic-predictive model. See docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from flower_tfl.numerics.arrays import Floats, covariance, finite_rows, masked

ASPECTS = ("baseline level", "baseline pattern", "average effect", "effect modification")
GRID = np.geomspace(1 / 32, 3, 6)
"""The values of each τ, in units of the prior's scale s."""

OUTLIER = 0.2
"""The prior probability that the target is unlike all the sources."""


@dataclass(frozen=True)
class Prior:
    """The grid of between-site covariances.

    spreads     (g, a)     τ for each aspect that the model has
    between     (g, k, k)  T = (Σ A / τ²)⁻¹
    log_mass    (g,)       the half-normal's mass in each cell
    vague       (k, k)     s² (Σ A)⁻¹
    """

    aspects: tuple[str, ...]
    spreads: Floats
    between: Floats
    log_mass: Floats
    vague: Floats


@dataclass(frozen=True)
class Posterior:
    """`shares` is trace(L_m) / k for the target and then each source; they sum to 1."""

    mean: Floats
    covariance: Floats
    replicates: Floats
    shares: list[float]
    spreads: dict[str, float]


def make_prior(control: Floats, treated: Floats, shares: Floats, scale: float) -> Prior:
    """From η(x, 0) and η(x, 1), each (k, m), over the target's rows."""
    matrices = []
    for values in ((treated + control) / 2, treated - control):
        mean = values @ shares
        centred = values - mean[:, None]
        matrices += [np.outer(mean, mean), (centred * shares) @ centred.T]
    present = {name: a for name, a in zip(ASPECTS, matrices, strict=True) if np.trace(a) > 1e-12}
    stacked = np.array(list(present.values()))
    edges = np.concatenate([[0], np.sqrt(GRID[1:] * GRID[:-1]), [np.inf]])
    cells = np.indices([len(GRID)] * len(present)).reshape(len(present), -1).T
    spreads = scale * GRID[cells]
    return Prior(
        aspects=tuple(present),
        spreads=spreads,
        between=np.linalg.inv(np.tensordot(spreads**-2.0, stacked, 1)),
        log_mass=np.log(np.diff(erf(edges / np.sqrt(2))))[cells].sum(axis=1),
        vague=scale**2 * np.linalg.inv(stacked.sum(axis=0)),
    )


def borrow(prior: Prior, own: Floats | None, others: Sequence[Floats]) -> Posterior:
    """The target's posterior, from y_1 and each source's y_m, all (B + 1, k).

    Without y_1 it is the target's prior: a prediction for a new site.
    """
    rank, origin = others[0].shape[1], (others[0] if own is None else own)[0]
    variances = [covariance(site[1:]) for site in others]

    # The sources alone, measured from y_1: μ̂, its covariance U, and the restricted likelihood.
    precision, pull = np.zeros_like(prior.between), np.zeros(prior.between.shape[:2])
    log_weight = prior.log_mass.copy()
    for site, variance in zip(others, variances, strict=True):
        inverse, log_determinant = _invert(prior.between + variance)
        offset = site[0] - origin
        precision += inverse
        pull += inverse @ offset
        log_weight -= (log_determinant + inverse @ offset @ offset) / 2
    uncertainty, log_determinant = _invert(precision)
    centre = _times(uncertainty, pull)
    log_weight += (np.vecdot(centre, pull) - log_determinant) / 2

    # The target: alike (first half of the stack), or an outlier (second half).
    alike = uncertainty + prior.between
    spread, centre = np.concatenate([alike, alike + prior.vague]), np.tile(centre, (2, 1))
    log_weight = np.concatenate([log_weight + np.log(1 - OUTLIER), log_weight + np.log(OUTLIER)])
    borrowed = np.broadcast_to(np.eye(rank), spread.shape)
    if own is not None:
        own_variance = covariance(own[1:])
        inverse, log_determinant = _invert(spread + own_variance)
        log_weight -= (log_determinant + np.vecdot(centre, _times(inverse, centre))) / 2
        borrowed = own_variance @ inverse
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    means = _times(borrowed, centre)
    mean = weight @ means
    within = np.tensordot(weight, borrowed @ spread, 1)
    total = within + ((means - mean).T * weight) @ (means - mean)

    # L_m, the posterior mean of the matrix weight on each y_m.
    by_point = (weight[:, None, None] * borrowed).reshape(2, -1, rank, rank).sum(axis=0)
    lever = by_point @ uncertainty
    loadings = [np.eye(rank) - by_point.sum(axis=0)]
    loadings += [(lever @ np.linalg.inv(prior.between + one)).sum(axis=0) for one in variances]
    shared, replicates = _shared_variance(
        loadings, [np.zeros_like(others[0]) if own is None else own, *others]
    )
    total += shared
    spreads = weight.reshape(2, -1).sum(axis=0) @ prior.spreads
    return Posterior(
        origin + mean,
        (total + total.T) / 2,
        replicates,
        [float(np.trace(loading)) / rank for loading in loadings],
        dict(zip(prior.aspects, spreads.tolist(), strict=True)),
    )


def _shared_variance(loadings: list[Floats], sites: list[Floats]) -> tuple[Floats, Floats]:
    """What the y_m have in common, through the target's resampled covariates; and Σ L_m y_m.

    The positive part is taken in the orthonormal basis, so it does not depend on the coding.
    A replicate that no source has is left out. One that only some sites lost counts as no
    deviation of theirs, in both terms alike.
    """
    parts, kept = [], np.any([finite_rows(site[1:]) for site in sites[1:]], axis=0)
    for loading, site in zip(loadings, sites, strict=True):
        draws = site[1:]
        deviations = np.nan_to_num(draws - draws[finite_rows(draws)].mean(axis=0))
        parts.append(masked(deviations @ loading.T, kept))
    excess = covariance(np.sum(parts, axis=0)) - sum(covariance(part) for part in parts)
    values, vectors = np.linalg.eigh(excess)
    positive: Floats = vectors * np.maximum(values, 0) @ vectors.T
    return positive, np.sum(parts, axis=0)


def _invert(matrices: Floats) -> tuple[Floats, Floats]:
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
