"""`fed_adaptive`: a robust multivariate meta-analytic-predictive model.

`make_prior` and `Borrowing` are the model. `OneStep` gives y_1 for a target too small for its own
fit. The steps of each are numbered as in docs/method.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy.special import erf, softmax

from flower_tfl.estimation.evidence import Evidence
from flower_tfl.estimation.population import all_patients, h_in_data
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.chunked import probability_of_arm
from flower_tfl.numerics.families import IDENTITY, LOGIT
from flower_tfl.numerics.matrices import inverses, positive_part
from flower_tfl.numerics.newton import fit_penalised
from flower_tfl.numerics.uncertain import Uncertain, df_of_clusters, pooled_df
from flower_tfl.study.design import Model

ASPECTS = ("baseline level", "baseline pattern", "average effect", "effect modification")
GRID = np.geomspace(1 / 32, 3, 6)
"""The values of each τ, in units of the prior's scale s."""

OUTLIER = 0.2
"""The prior probability that the target is unlike all the sources."""

KEPT_CELLS = 2**25
"""The most numbers to keep of the sources' terms, which leaving each out needs again."""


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
    h = np.mean(eta, axis=0)
    d = [treated - eta[0] for treated in eta[1:]]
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
        self.prior = prior
        self.y = y
        self.origin = next(iter(y.values())).value
        self.terms = lru_cache(KEPT_CELLS // prior.between.size)(self._terms)
        self.totals = reduce(
            lambda sums, terms: tuple(map(np.add, sums, terms)), map(self.terms, y)
        )
        self.deviations = {m: _deviations(y_m) for m, y_m in y.items()}

    def _terms(self, m: str) -> tuple[Floats, ...]:
        """What source m adds to the precision of μ, to its pull, and to the log likelihood of τ."""
        inverse, log_determinant = inverses(self.prior.between + self.y[m].covariance)
        offset = self.y[m].value - self.origin
        return inverse, inverse @ offset, -(log_determinant + inverse @ offset @ offset) / 2

    def posterior(self, sources: Sequence[str], y_1: Uncertain | None, bias: float) -> Posterior:
        """The target's posterior. Without y_1 it is its prior: a prediction for a new site."""
        prior = self.prior
        T = prior.between
        identity = np.eye(len(self.origin))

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
        origin = y_1.value if y_1 else self.origin
        alike = U + T + bias**2 * prior.unit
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
        y = [self.y[m] for m in sources]
        deviations = [self.deviations[m] for m in sources]
        if y_1:
            y.insert(0, y_1)
            deviations.insert(0, _deviations(y_1))
        parts = np.array(deviations) @ L[-len(y) :].transpose(0, 2, 1)
        kept = np.any([self.y[m].present for m in sources], axis=0)
        together = Uncertain(masked(parts.sum(axis=0), kept))
        parts = parts[:, 1:][:, kept[1:]]
        parts = (parts - parts.mean(axis=1, keepdims=True)).reshape(-1, len(mean))
        shared = positive_part(together.covariance - parts.T @ parts / together.df)
        total = (covariance + covariance.T) / 2 + shared
        weights = np.einsum("mii->m", L)[-len(y) :].tolist()
        df = pooled_df(weights, [y_m.max_df for y_m in y])
        return Uncertain(together.draws - together.value + mean, total - together.covariance, df)


def _mean_covariance(
    weight: Floats, borrowed: Floats, spread: Floats, y_1: Uncertain | None
) -> Floats:
    """The posterior's covariance, averaged over the grid, in Joseph's form.

    The second term is 0 but for rounding, which it cancels. That matters where a source says
    nothing of some direction, so that `spread` is huge in it.
    """
    covariances = borrowed @ spread
    size = spread.shape[-1]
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


# y_1 for a target too small for its own fit: one doubly robust step from the sources' predictions.
#
# The steps are numbered as in docs/method.md. Arrays over rows and arms have the arm received
# first.


OUTCOME_PRIOR = 0.25
"""The SD of each of the outcome model's coefficients, where a structural one has 1."""

RIDGE = 2
"""The penalty on π, which keeps a tiny target's weights finite."""

UNSEEN = 1e3
"""The SD, in units of the prior's scale, of a direction that the target's rows say nothing of."""


EDGE = 12
"""On the link's scale. A more extreme prediction would leave the target no room to differ."""


class SourcePredictions:
    """Step 1. The sources' outcome models, applied to the target's rows in every arm."""

    def __init__(self, target: Sample, evidence: Mapping[str, Evidence]) -> None:
        self._target = target
        self._evidence = evidence
        self._designs: dict[Model, Floats] = {}
        self._predictions: dict[str, Floats] = {}

    def mean(self, sources: Sequence[str]) -> Floats:
        """g* (arms × m,): the mean of some sources' predictions, weighted by their rows."""
        for site in sources:
            if site not in self._predictions:
                self._predictions[site] = self._predict(site)
        predictions = [self._predictions[site] for site in sources]
        rows = [self._evidence[site].rows for site in sources]
        return np.asarray(np.average(predictions, axis=0, weights=rows))

    def _predict(self, site: str) -> Floats:
        target = self._target
        family = target.analysis.kind.family
        psi = self._evidence[site].psi
        assert psi is not None
        model = target.study.model("outcome", site)
        if model not in self._designs:
            self._designs[model] = target.every_arm(model, for_sources=True)
        predictor = psi @ self._designs[model]
        if family is IDENTITY:
            return family.mean(predictor)
        lacks_its_times = target.study.time and target.study.target_data != "all"
        unit = 1e-12 if lacks_its_times else target.unit
        highest = EDGE if family is LOGIT else np.inf
        return family.mean(np.clip(predictor, np.log(unit) - EDGE, highest))


@dataclass(frozen=True, eq=False)
class OneStep:
    """`site` names the target, for its own formulas. `scale` is fed_adaptive's s."""

    population: Sample
    structural: Structural
    site: str
    W: Floats
    outcome_sd: float
    scale: float

    @property
    def sample(self) -> Sample:
        return all_patients(self.population)

    @cached_property
    def eta(self) -> Floats:
        return self.structural.eta.project(
            self.sample.every_arm(self.sample.analysis.structural).T
        ).T

    @cached_property
    def z(self) -> Floats:
        """The columns by which g may leave g*, each times its prior's SD."""
        outcome = self.sample.every_arm_basis(self.sample.study.model("outcome", self.site)).columns
        unit = self.outcome_sd / 2 if self.sample.analysis.kind.family is IDENTITY else 1
        return np.vstack([self.eta, OUTCOME_PRIOR * outcome]) * unit

    @cached_property
    def pi(self) -> Floats:
        sample = self.sample
        x = sample.basis(sample.study.model("propensity", self.site)).columns / np.sqrt(RIDGE)
        A = sample.arm
        n = sample.shares * sample.rows / sample.design_effect(np.sign(A))
        gamma = [
            fit_penalised(LOGIT, x, np.equal(A, a).astype(float), n * np.isin(A, (0, a)))[0][None]
            for a in sample.analysis.contrasts
        ]
        pi: Floats = probability_of_arm(A, gamma, x)[0]
        return np.maximum(pi, max(sample.study.clip, 1e-100))

    def estimate(self, g_star: Floats) -> Uncertain | None:
        """y_1 from the sources' mean prediction g*; or None if M(β) = G(g) has no solution."""
        sample = self.sample
        family = sample.analysis.kind.family
        link = sample.analysis.link
        Y = sample.outcome
        exposure = sample.outcomes.exposure
        received = slice(len(sample.shares))
        c = sample.shares
        c_all = np.tile(self.population.shares, len(sample.analysis.arms))
        eta = self.eta
        z = self.z

        # Step 2. g, with g* as its offset: once with a guess at φ, and once with its estimate.
        offset = family.link(g_star)
        phi = self.outcome_sd**2 if family is IDENTITY else sample.unit
        design_effect = sample.design_effect(self.W * (Y - g_star[received]))
        for turn in range(2):
            n = c * self.W * sample.rows / design_effect / phi
            delta, inverse = fit_penalised(family, z[:, received], Y, n, offset[received])
            g = family.mean(offset + delta @ z)
            v = family.variance(g)
            e = Y - g[received]
            if turn == 0:
                squares = e**2 / v[received] * exposure
                parameters = len(z) - np.trace(inverse)
                phi = self._dispersion(squares, parameters, phi, design_effect)

        # Step 3. y_1 = β_g + M'(β_g)⁻¹ P_1(g).
        beta = self.structural.solve_once([eta @ (c_all * g), eta @ (c_all * g_star)])
        if beta is None:
            return None
        modelled = link.mean(beta[0] @ eta)
        M_inverse = np.linalg.inv(eta * (c_all * link.variance(modelled)) @ eta.T)
        on_Y = eta[:, received] * (c * h_in_data(self.population) * self.W / self.pi)
        y_1 = beta[0] + M_inverse @ on_Y @ e

        # Step 4. ∂y_1/∂Y, through P_1 and through the fit.
        on_delta = eta * (c_all * v) @ z.T - on_Y * v[received] @ z[:, received].T
        L = M_inverse @ (on_Y + on_delta @ inverse @ (z[:, received] * n))

        # Step 5. y_1 moves by S times a true departure from g*. Undo that wherever S sees any.
        S = L @ (eta * link.variance(modelled))[:, received].T
        seen = np.linalg.pinv(S, rcond=1e-6)
        L = seen @ L
        blind = np.eye(len(S)) - seen @ S
        V = L * (design_effect * phi * v[received] / exposure / sample.counts) @ L.T
        V += self._within_clusters(L * e, design_effect)
        by_row = M_inverse @ np.sum(sample.by_arm(eta * (g - modelled)), axis=0)
        rows = self.population.replicate("Resampling the target", lambda _, c: {0: c @ by_row.T})[0]
        value = beta[1] + seen @ (y_1 - beta[1])
        V += (UNSEEN * self.scale) ** 2 * blind @ blind.T
        return Uncertain(value + rows - rows[0], V, df_of_clusters(sample.clusters))

    def _dispersion(
        self, squares: Floats, parameters: float, guess: float, design_effect: float
    ) -> float:
        """Pearson's φ, drawn towards a guess as if by two patients. A count's is 1 or more."""
        sample = self.sample
        kind = sample.analysis.kind
        n = sample.counts * (self.W > 0) / design_effect
        phi = (n @ squares + 2 * guess) / (max(n.sum() - parameters, 0) + 2)
        return 1.0 if kind.is_risk else max(float(phi), kind.has_events * sample.unit)

    def _within_clusters(self, influence: Floats, design_effect: float) -> Floats | float:
        """What the clusters add to the variance beyond the design effect, if anything."""
        if self.sample.cluster is None:
            return 0
        summed = self.sample.by_cluster(influence)
        return positive_part(summed @ summed.T - design_effect * influence @ influence.T)
