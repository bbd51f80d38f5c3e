"""`fed_adaptive`: a robust multivariate meta-analytic-predictive model.

The steps are numbered as in docs/method.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy.special import erf, softmax

from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.matrices import inverses, positive_part
from flower_tfl.numerics.uncertain import Uncertain, pooled_df

ASPECTS = ("baseline level", "baseline pattern", "average effect", "effect modification")
GRID = np.geomspace(1 / 32, 3, 6)
"""The values of each τ, in units of the prior's scale s."""

OUTLIER = 0.2
"""The prior probability that the target is unlike all the sources."""

KEPT_CELLS = 2**25


@dataclass(frozen=True)
class Prior:
    """The grid of between-site covariances.

    between_site_sds  (g, a)     τ for each aspect that the model has
    between     (g, k, k)  T = (Σ A / τ²)⁻¹
    log_mass    (g,)       the half-normal's mass in each cell
    unit        (k, k)     (Σ A)⁻¹, the covariance of a departure whose SD is 1 in every aspect
    """

    aspects: tuple[str, ...]
    between_site_sds: Floats
    between: Floats
    log_mass: Floats
    unit: Floats
    scale: float


@dataclass(frozen=True)
class Posterior:
    """`shares` is trace(L_m) / k for the target and then each source; they sum to 1."""

    theta: Uncertain
    shares: list[float]
    between_site_sds: dict[str, float]


def make_prior(eta: Sequence[Floats], shares: Floats, scale: float) -> Prior:
    """Steps 2 and 3, from η(x, a) (k, m) over the target's rows, for each arm."""
    h, d = np.mean(eta, axis=0), [treated - eta[0] for treated in eta[1:]]
    matrices = []
    for group in ([h], d):
        means = [values @ shares for values in group]
        centred = [values - mean[:, None] for values, mean in zip(group, means, strict=True)]
        matrices += [
            sum(np.outer(mean, mean) for mean in means),
            sum(x * shares @ x.T for x in centred),
        ]
    present = {name: a for name, a in zip(ASPECTS, matrices, strict=True) if np.trace(a) > 1e-12}
    stacked = np.array(list(present.values()))
    edges = np.concatenate([[0], np.sqrt(GRID[1:] * GRID[:-1]), [np.inf]])
    cells = np.indices([len(GRID)] * len(present)).reshape(len(present), -1).T
    between_site_sds = scale * GRID[cells]
    return Prior(
        aspects=tuple(present),
        between_site_sds=between_site_sds,
        between=inverses(np.tensordot(between_site_sds**-2.0, stacked, 1))[0],
        log_mass=np.log(np.diff(erf(edges / np.sqrt(2))))[cells].sum(axis=1),
        unit=np.linalg.inv(stacked.sum(axis=0)),
        scale=scale,
    )


class Borrowing:
    """The model for some sources' y_m, and for any subset of them.

    Arrays have a first axis over the grid of τ. Estimates are measured from `origin`.
    """

    def __init__(self, prior: Prior, y: Mapping[str, Uncertain]) -> None:
        self.prior, self.y, self.origin = prior, y, next(iter(y.values())).value
        self.terms = lru_cache(KEPT_CELLS // prior.between.size)(self._terms)
        self.totals = reduce(lambda one, other: tuple(map(np.add, one, other)), map(self.terms, y))
        self.deviations = {m: _deviations(y_m) for m, y_m in y.items()}

    def _terms(self, m: str) -> tuple[Floats, ...]:
        """What source m adds to the precision of μ, to its pull, and to the log likelihood of τ."""
        inverse, log_determinant = inverses(self.prior.between + self.y[m].covariance)
        offset = self.y[m].value - self.origin
        return inverse, inverse @ offset, -(log_determinant + inverse @ offset @ offset) / 2

    def posterior(self, sources: Sequence[str], y_1: Uncertain | None, bias: float) -> Posterior:
        """The target's. Without y_1 it is its prior: a prediction for a new site."""
        prior, T, identity = self.prior, self.prior.between, np.eye(len(self.origin))

        # Step 4. The sources alone give μ, its covariance U, and the restricted likelihood of τ.
        left_out = [self.terms(m) for m in self.y.keys() - set(sources)]
        precision, weighted_sum, likelihood = (
            total - sum(terms[i] for terms in left_out) for i, total in enumerate(self.totals)
        )
        U, log_determinant = inverses(precision)
        mu = _times(U, weighted_sum)
        log_weight = (
            prior.log_mass + likelihood + (np.vecdot(mu, weighted_sum) - log_determinant) / 2
        )

        # Step 5. The target is like the sources (first half of the stack), or an outlier (second).
        alike, origin = U + T + bias**2 * prior.unit, y_1.value if y_1 else self.origin
        spread = np.concatenate([alike, alike + prior.scale**2 * prior.unit])
        mu = np.tile(mu + self.origin - origin, (2, 1))
        log_weight = np.concatenate(
            [log_weight + np.log(1 - OUTLIER), log_weight + np.log(OUTLIER)]
        )
        borrowed = np.broadcast_to(identity, spread.shape)
        if y_1:
            inverse, log_determinant = inverses(spread + y_1.covariance)
            log_weight -= (log_determinant + np.vecdot(mu, _times(inverse, mu))) / 2
            borrowed = identity - spread @ inverse
        weight = softmax(log_weight)
        means = _times(borrowed, mu)
        mean = weight @ means
        total = _mean_covariance(weight, borrowed, spread, y_1)
        total += ((means - mean).T * weight) @ (means - mean)

        # Step 6. L_m is the posterior mean of the matrix weight on y_m.
        on_mu = (weight[:, None, None] * borrowed).reshape(2, *T.shape).sum(axis=0)
        cells = np.flatnonzero(weight.reshape(2, -1).sum(axis=0) > 1e-16)  # few, with many sources
        lever = (on_mu[cells] @ U[cells]).transpose(1, 0, 2).reshape(len(identity), -1)
        L = [identity - on_mu.sum(axis=0) if y_1 else 0 * identity]
        L += [lever @ self.terms(m)[0][cells].reshape(-1, len(identity)) for m in sources]
        theta = self._with_shared_variance(origin + mean, total, np.array(L), y_1, sources)
        between_site_sds = weight.reshape(2, -1).sum(axis=0) @ prior.between_site_sds
        shares = (np.einsum("mii->m", L) / len(identity)).tolist()
        return Posterior(
            theta, shares, dict(zip(prior.aspects, between_site_sds.tolist(), strict=True))
        )

    def _with_shared_variance(
        self,
        mean: Floats,
        covariance: Floats,
        L: Floats,
        y_1: Uncertain | None,
        sources: Sequence[str],
    ) -> Uncertain:
        """Add the positive part of Cov(Σ L_m y_m) − Σ Cov(L_m y_m): the target's rows are in all.

        A replicate that no source has is left out. One that only some sites lost counts as no
        deviation of theirs, in both terms alike.
        """
        y = [*([y_1] if y_1 else []), *(self.y[m] for m in sources)]
        deviations = [*([_deviations(y_1)] if y_1 else []), *(self.deviations[m] for m in sources)]
        parts = np.array(deviations) @ L[-len(y) :].transpose(0, 2, 1)
        kept = np.any([self.y[m].present for m in sources], axis=0)
        together = Uncertain(masked(parts.sum(axis=0), kept))
        parts = parts[:, 1:][:, kept[1:]]
        parts = (parts - parts.mean(axis=1, keepdims=True)).reshape(-1, len(mean))
        shared = positive_part(together.covariance - parts.T @ parts / together.df)
        total = (covariance + covariance.T) / 2 + shared
        weights = np.einsum("mii->m", L)[-len(y) :].tolist()
        df = pooled_df(weights, [one.max_df for one in y])
        return Uncertain(together.draws - together.value + mean, total - together.covariance, df)


def _mean_covariance(
    weight: Floats, borrowed: Floats, spread: Floats, y_1: Uncertain | None
) -> Floats:
    """Of the posterior, over the grid, in Joseph's form.

    The second term is 0 but for rounding, which it cancels. That matters where a source says
    nothing of some direction, so that `spread` is huge in it.
    """
    covariances, size = borrowed @ spread, spread.shape[-1]
    mean: Floats = np.tensordot(weight, covariances, 1)
    if y_1:
        kept = np.eye(size) - borrowed
        errors = (kept.reshape(-1, size) @ y_1.covariance).reshape(kept.shape) - covariances
        mean += np.tensordot(weight[:, None, None] * errors, kept, ((0, 2), (0, 2)))
    return mean


def _deviations(y: Uncertain) -> Floats:
    deviations: Floats = np.nan_to_num(y.draws - y.draws[1:][y.present[1:]].mean(axis=0))
    return deviations


def _times(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = np.einsum("gij,gj->gi", matrices, vectors)
    return product
