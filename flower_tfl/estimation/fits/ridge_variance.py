"""The variance of a penalised fit."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from flower_tfl.estimation.fits.ridge import RidgeFit
from flower_tfl.estimation.fits.ridge_augmentation import PenalisedFit, raked_in_every_arm
from flower_tfl.estimation.samples.designs import Designs, structural_tables
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.numerics.chunked import (
    column_dots,
    in_chunks,
    made_like,
    mean,
    some_columns,
    sums_by,
    tiled,
)
from flower_tfl.numerics.families import IDENTITY, LOGIT
from flower_tfl.numerics.matrices import pseudo_inverse

# How uncertain a penalised fit leaves a site's side, G(ψ) + P, and P itself.
#
# Both are linear in the outcomes to first order. ρ, π and W are taken as fixed, which errs on the
# wide side. Arrays are (quantities, rows).


PRIOR_INFLATION = 4
"""Every site's prior errs the same way, so its error counts for more than its variance."""

MOST_LEVERAGE = 0.95
NEGLIGIBLE_GAP = 1e-3
LARGE_EVENTS, LARGE_PATIENTS, MANY_CLUSTERS = 10, 30, 30


def has_large_cells(sample: Sample) -> bool:
    """Whether each structural cell that has patients has enough for a sandwich estimator."""
    if (sample.clusters or MANY_CLUSTERS) < MANY_CLUSTERS:
        return False
    kind, outcomes = sample.analysis.kind, sample.outcomes
    needed = [(outcomes.known, LARGE_PATIENTS)]
    if kind.has_events or sample.study.horizon is not None:
        needed.append((outcomes.events, LARGE_EVENTS))
    if kind.is_risk:
        needed.append((outcomes.known & ~outcomes.events, LARGE_EVENTS))
    return all(
        (
            np.bincount(one.cell, sample.counts * rows, len(one.counts))[one.counts > 0] >= least
        ).all()
        for one in structural_tables(sample)
        for rows, least in needed
    )


@dataclass(frozen=True, eq=False)
class Linearised:
    """For the columns `eta` (k, m), which are `every_arm` (k, arms × m) with the rows in each arm.

    Unless it is `at_fitted_means`, every row has the variance of the site's mean outcome. A small
    site's weight in the analysis then hardly depends on which of its patients had events.
    """

    site: Designs
    fit: PenalisedFit
    eta: Floats
    every_arm: Floats
    at_fitted_means: bool

    @cached_property
    def side(self) -> Floats:
        """(k, m): the influence weights, ∂(G + P) / ∂Y."""
        if self.fit.is_cross_fitted:  # no row's outcome is in its own prediction
            return self.eta * self.fit.omega
        return self.eta * self.fit.omega + self._through(self.fit.working, self._unbalanced)

    @cached_property
    def P(self) -> Floats:
        """(k, m): ∂P / ∂Y."""
        psi = self.fit.psi
        return self.side - self._through(psi, self._slope(psi) @ self._inverse(psi))

    def from_prior(self) -> Floats:
        """(k, k): H⁻¹Λ Σ Λ H⁻¹ carried to the side. For the identity link, in the outcome's SDs."""
        if self.fit.is_cross_fitted:
            return np.zeros((len(self.eta),) * 2)
        model = self.fit.working
        covariates = max(int(np.sum(~model.prior.is_structural)), 1)
        variances = PRIOR_INFLATION / np.where(model.prior.is_structural, 1, covariates)
        bias = self._unbalanced * model.penalty
        return np.asarray(bias * variances @ bias.T)

    def from_gaps(self, in_effects_alone: bool = False) -> Floats:
        """(k, k): a learnt ĝ − g is large, and its mean over a source's rows varies with them."""
        gaps, population = self.fit.gaps, self.fit.population
        if gaps is None or not self.fit.is_cross_fitted:
            return np.zeros((len(self.eta),) * 2)
        by_arm = np.reshape(np.asarray(gaps), (-1, len(population)))
        by_arm = by_arm - by_arm.mean(axis=0) if in_effects_alone else by_arm
        terms = (
            some_columns(self.every_arm, turn * len(population), len(population)) * own
            for turn, own in enumerate(by_arm)
        )
        u = reduce(np.add, terms)
        return self._over_patients((u - (u @ population)[:, None]) * population)

    @cached_property
    def leverage(self) -> Floats | float:
        if self.fit.is_cross_fitted:
            return 0
        model, sample = self.fit.working, self.site.sample
        z, root = in_chunks(model.equations.basis.columns), model.prior.of_basis
        reach = column_dots(z, root @ self._inverse(model) @ root.T @ z)
        each = model.equations.weights[0] / sample.counts * self._variances(model)
        return np.asarray(np.minimum(reach * each, MOST_LEVERAGE))

    @cached_property
    def dispersion(self) -> float:
        """Pearson's φ, as a ratio of sums; 1 for a risk."""
        sample, model = self.site.sample, self.fit.working
        if sample.analysis.kind.is_risk:
            return 1
        weights, fitted = model.equations.weights[0], self.fit.fitted(sample)
        expected = weights @ (model.equations.family.variance(fitted) * sample.unit)
        squares = self.fit.errors**2 * sample.outcomes.exposure / (1 - self.leverage)
        return float(weights @ squares / expected)

    def sandwich(self, influence_weights: Floats) -> Floats:
        """HC2, over patients or over clusters."""
        return self._over_patients(self.influence(influence_weights))

    def _over_patients(self, u: Floats) -> Floats:
        sample = self.site.sample
        if sample.cluster is None:
            return np.asarray(u / sample.counts @ u.T)
        u = sample.by_cluster(u)
        return np.asarray(u @ u.T * u.shape[1] / (u.shape[1] - 1))

    def influence(self, influence_weights: Floats) -> Floats:
        return influence_weights * (self.fit.errors / np.sqrt(1 - self.leverage))

    def model_based(self, influence_weights: Floats, variances: Floats | float = 1) -> Floats:
        """If Y has these variances at the mean person-time, and is exchangeable in a cluster."""
        sample = self.site.sample
        u = influence_weights * np.sqrt(variances / sample.outcomes.exposure)
        covariance: Floats = u / sample.counts @ u.T
        for group, correlation in self._correlations:
            summed = sums_by(group, int(group.max()) + 1, u)
            covariance += correlation * (summed @ summed.T - u @ u.T)
        return covariance

    @cached_property
    def _correlations(self) -> list[tuple[Integers, float]]:
        sample = self.site.sample
        if sample.cluster is None:
            return []
        known = self.fit.omega > 0
        e = self.fit.errors * known * np.sqrt(sample.outcomes.exposure / (1 - self.leverage))
        variance = e @ e / known.sum()
        if sample.analysis.kind.has_events:  # without events the residuals are tiny, and all alike
            variance = max(variance, self.mean_variance * sample.unit / 2)
        return intracluster_correlations(sample, e, known, variance)

    @property
    def mean_variance(self) -> float:
        return self.fit.working.mean_variance

    @cached_property
    def _unbalanced(self) -> Floats:
        """(k, q): ∂(G + P) / ∂ĝ's coefficients, times H⁻¹. It is 0 where ω balances the columns."""
        model = self.fit.working
        z = in_chunks(model.equations.basis.columns)
        corrected = self.eta * (self.fit.omega * self._variances(model)) @ z.T
        return (self._slope(model) - corrected @ model.prior.of_basis) @ self._inverse(model)

    def _through(self, model: RidgeFit, on_scores: Floats) -> Floats:
        z = in_chunks(model.equations.basis.columns)
        found: Floats = on_scores @ model.prior.of_basis.T @ z * model.equations.weights[0]
        return found

    def _variances(self, model: RidgeFit) -> Floats | float:
        """(m,)"""
        if not self.at_fitted_means:
            return self.mean_variance
        return model.equations.family.variance(self.site.sample.outcome - model.errors)

    def _inverse(self, model: RidgeFit) -> Floats:
        """H⁻¹, for the prior's standard normals."""
        if not self.at_fitted_means:
            return model.linear_inverse
        if model not in self._inverses:
            self._inverses[model] = model.inverse_hessian(self._variances(model))
        return self._inverses[model]

    @cached_property
    def _inverses(self) -> dict[RidgeFit, Floats]:
        return {}

    def _slope(self, model: RidgeFit) -> Floats:
        """(k, q): ∂G / ∂coefficients, with the tilted rows, shifted, standing for the target's."""
        arms, root = len(self.site.sample.analysis.arms), model.prior.of_basis
        z, variances = in_chunks(model.every_arm), np.array(self.mean_variance)
        if self.at_fitted_means:
            means, variance = model.predictions, model.equations.family.variance
            variances = made_like(means, 1, lambda rows: variance(means[:, rows]))
        slope: Floats = self.every_arm * (tiled(self.fit.population, arms) * variances) @ z.T
        if self._to_target is None:
            return slope @ root
        shift = mean(tiled(self._to_target / arms, arms), z)[0] @ root * ~model.prior.is_structural
        return slope @ root + np.outer(slope[:, 0], shift)

    @cached_property
    def _to_target(self) -> Floats | None:
        """(m,): the change of weights, linear in t, that makes up what the tilt falls short by."""
        if self.fit.tilt is None:
            return None
        equations, weights = self.fit.tilt.alpha.equations, self.fit.tilt.weights[0]
        t = in_chunks(equations.basis.columns)
        if np.linalg.norm(gaps := equations.totals[0] - t @ weights) < NEGLIGIBLE_GAP:
            return None
        inverse = pseudo_inverse(equations.basis.gram(weights[None])[0], 1e-9)
        return np.asarray(weights * (gaps @ inverse @ t))


def intracluster_correlations(
    sample: Sample, residuals: Floats, known: Mask, variance: float
) -> list[tuple[Integers, float]]:
    """Of any two rows of a cluster, and what is added to that if they share an arm too.

    Each comes with its grouping of the rows. They are moment estimates, as in GEE.
    """
    assert sample.cluster is not None and sample.clusters
    cluster, arms = sample.cluster, len(sample.analysis.arms)
    within_arm = sample.cluster * arms + sample.arm.astype(np.intp)

    def over_pairs(values: Floats) -> Floats:
        """Σ of products over the pairs in one arm of a cluster, and over those in two."""
        same, every = (np.sum(np.bincount(g, values) ** 2) for g in (within_arm, cluster))
        return np.array([same - values @ values, every - same])

    pairs = over_pairs(known * 1.0)
    fitted_away = sample.clusters / max(sample.clusters - arms, 1)
    found = fitted_away * over_pairs(residuals) * (pairs > 0) / np.maximum(pairs * variance, 1e-300)
    same_arm = float(np.clip(found[0], 0, 1))
    other_arm = float(np.clip(found[1], 0, same_arm))
    return [(sample.cluster, other_arm), (within_arm, same_arm - other_arm)]


# What a site's answer is worth in each structural cell. It stands in for a covariance.


LEAST_DESIGN_EFFECT = 0.5


def cell_sizes(found: Linearised) -> dict[str, float]:
    """In each structural cell, the size of a simple random sample that is worth as much.

    For a rate it is in person-time. The sizes are Kish's, over one design effect: that of the
    side's covariance, averaged over the directions that the site has data for. `found.eta` must
    have no redundant column.
    """
    fit, sample, tables = found.fit, found.site.sample, found.site.cell_tables
    arms, sizes = len(sample.analysis.arms), []
    for table in tables:
        total, squares = (
            np.bincount(table.cell, one, len(table.counts))
            for one in (fit.omega, fit.omega**2 / sample.counts / sample.outcomes.exposure)
        )
        sizes.append(total**2 / np.maximum(squares, 1e-300))
    information, gram = np.zeros((2, len(found.eta), len(found.eta)))
    for turn, weights in raked_in_every_arm(tables, fit.population, sizes, arms):
        eta = some_columns(found.every_arm, turn * len(weights), len(weights))
        information, gram = information + eta * weights @ eta.T, gram + eta * fit.population @ eta.T
    to_coefficients = pseudo_inverse(gram, 1e-10)
    sampling = found.model_based(found.side, _unexplained(found))
    is_measured = fit.psi.equations.family is IDENTITY
    prior = found.from_prior() / (1 if is_measured else found.mean_variance * sample.unit)
    if fit.is_cross_fitted:  # what it adds to the baseline is left to the between-site variance
        variance = max(found.dispersion * found.mean_variance * sample.unit, 1e-200)
        sampling += found.from_gaps(in_effects_alone=True) / variance
    covariance = to_coefficients @ (sampling + prior) @ to_coefficients
    directions = np.trace(pseudo_inverse(information, 1e-9) @ information)
    design_effect = max(np.trace(information @ covariance) / directions, LEAST_DESIGN_EFFECT)
    return {
        name: float(size / design_effect / sample.unit)
        for table, own in zip(tables, sizes, strict=True)
        for name, size in zip(table.names(table.counts >= 0), own, strict=True)
    }


def _unexplained(found: Linearised) -> Floats | float:
    """Each row's variance, over that at its cell's mean risk. A small site claims no such gain."""
    fit, sample = found.fit, found.site.sample
    if not (sample.analysis.kind.is_risk and has_large_cells(sample)):
        return 1
    fitted, cell = fit.fitted(sample), found.site.cell_tables[0].cell
    means = np.bincount(cell, fit.omega * fitted) / np.maximum(np.bincount(cell, fit.omega), 1e-300)
    at_mean = np.maximum(LOGIT.variance(means), 1e-300)[cell]
    return np.asarray(LOGIT.variance(fitted) / (1 - found.leverage) / at_mean)
