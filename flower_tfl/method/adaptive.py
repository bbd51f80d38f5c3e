"""`fed_adaptive`: a robust multivariate meta-analytic-predictive model.

The steps are numbered as in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erf, softmax

from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.uncertain import Uncertain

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

    theta: Uncertain
    shares: list[float]
    spreads: dict[str, float]


def make_prior(eta: Sequence[Floats], shares: Floats, scale: float) -> Prior:
    """Steps 2 and 3, from η(x, a) (k, m) over the target's rows, for each arm."""
    control, treated = eta
    matrices = []
    for values in ((treated + control) / 2, treated - control):  # h and d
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


def borrow(prior: Prior, y_1: Uncertain | None, y: Sequence[Uncertain]) -> Posterior:
    """The target's posterior. Without y_1 it is its prior: a prediction for a new site.

    Arrays have a first axis over the grid of τ. Estimates are measured from `origin`.
    """
    origin, T = (y_1 or y[0]).value, prior.between
    identity = np.eye(len(origin))

    # Step 4. The sources alone give μ, its covariance U, and the restricted likelihood of τ.
    precision, pull, log_weight = np.zeros_like(T), np.zeros(T.shape[:2]), prior.log_mass.copy()
    for y_m in y:
        inverse, log_determinant = _invert(T + y_m.covariance)
        offset = y_m.value - origin
        precision += inverse
        pull += inverse @ offset
        log_weight -= (log_determinant + inverse @ offset @ offset) / 2
    U, log_determinant = _invert(precision)
    mu = _times(U, pull)
    log_weight += (np.vecdot(mu, pull) - log_determinant) / 2

    # Step 5. The target is like the sources (first half of the stack), or an outlier (second).
    spread, mu = np.concatenate([U + T, U + T + prior.vague]), np.tile(mu, (2, 1))
    log_weight = np.concatenate([log_weight + np.log(1 - OUTLIER), log_weight + np.log(OUTLIER)])
    borrowed = np.broadcast_to(identity, spread.shape)
    if y_1:
        inverse, log_determinant = _invert(spread + y_1.covariance)
        log_weight -= (log_determinant + np.vecdot(mu, _times(inverse, mu))) / 2
        borrowed = y_1.covariance @ inverse
    weight = softmax(log_weight)
    means = _times(borrowed, mu)
    mean = weight @ means
    total = np.tensordot(weight, borrowed @ spread, 1) + ((means - mean).T * weight) @ (
        means - mean
    )

    # Step 6. L_m is the posterior mean of the matrix weight on y_m.
    on_mu = (weight[:, None, None] * borrowed).reshape(2, *T.shape).sum(axis=0)
    L_1 = identity - on_mu.sum(axis=0) if y_1 else 0 * identity
    L = [(on_mu @ U @ np.linalg.inv(T + y_m.covariance)).sum(axis=0) for y_m in y]
    theta = _with_shared_variance(origin + mean, total, [L_1, *L], [y_1, *y])
    spreads = weight.reshape(2, -1).sum(axis=0) @ prior.spreads
    shares = [float(np.trace(L_m)) / len(origin) for L_m in (L_1, *L)]
    return Posterior(theta, shares, dict(zip(prior.aspects, spreads.tolist(), strict=True)))


def _with_shared_variance(
    mean: Floats, covariance: Floats, L: list[Floats], y: list[Uncertain | None]
) -> Uncertain:
    """Add the positive part of Cov(Σ L_m y_m) − Σ Cov(L_m y_m): the target's rows are in them all.

    A replicate that no source has is left out. One that only some sites lost counts as no
    deviation of theirs, in both terms alike.
    """
    sites = [(L_m, y_m) for L_m, y_m in zip(L, y, strict=True) if y_m]
    kept = np.any([y_m.present for y_m in y[1:] if y_m], axis=0)
    parts = []
    for L_m, y_m in sites:
        deviations = np.nan_to_num(y_m.draws - np.nanmean(y_m.draws[1:], axis=0))
        parts.append(Uncertain(masked(deviations @ L_m.T, kept)))
    together = sum(parts[1:], parts[0])
    values, vectors = np.linalg.eigh(together.covariance - sum(part.covariance for part in parts))
    total = (covariance + covariance.T) / 2 + vectors * np.maximum(values, 0) @ vectors.T
    freedom = min(
        sum(y_m.most_freedom for _, y_m in sites),
        *(y_m.replicates - y_m.lost - 1 for _, y_m in sites),
    )
    return Uncertain(together.draws - together.value + mean, total - together.covariance, freedom)


def _invert(matrices: Floats) -> tuple[Floats, Floats]:
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
