"""How uncertain a penalised fit leaves a site's moments, G(ψ) + P, and P itself.

Both are linear in the outcomes to first order, which `Linearised` works out. ρ, π and W are taken
as fixed, which errs on the wide side. From it come `cell_sizes`, which a source sends in place of a
covariance, and `targets_covariance`. Arrays are (quantities, rows).
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from flower_tfl.estimation.fits.ridge import RidgeFit
from flower_tfl.estimation.fits.ridge_augmentation import PenalisedFit, raked_in_every_arm
from flower_tfl.estimation.samples.designs import Crosstab, Designs, structural_tables
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.numerics.chunked import (
    column_dots,
    in_chunks,
    made_like,
    mean,
    some_columns,
    stacked,
    sums_by,
    tiled,
)
from flower_tfl.numerics.families import IDENTITY, LOGIT
from flower_tfl.numerics.matrices import pseudo_inverse

PRIOR_INFLATION = 4
"""Every site's prior errs the same way, so its error counts for more than its variance."""

MOST_LEVERAGE = 0.95
"""A row that a coefficient fits alone has the residual 0 / 0."""

NEGLIGIBLE_GAP = 1e-3
"""In SDs of the tilting columns. A tilt that falls short of R by less has no error to allow for."""

LARGE_EVENTS = 10
LARGE_PATIENTS = 30
MANY_CLUSTERS = 30
"""The usual rules of thumb for when a sandwich estimator can be trusted."""

LEAST_DESIGN_EFFECT = 0.5
"""However well its covariates seem to predict, a site claims at most twice Kish's size."""


def has_large_cells(sample: Sample) -> bool:
    """Whether each structural cell that has patients has enough for a sandwich estimator."""
    if sample.clusters and sample.clusters < MANY_CLUSTERS:
        return False
    kind = sample.analysis.kind
    outcomes = sample.outcomes
    needed = [(outcomes.known, LARGE_PATIENTS)]
    if kind.has_events or sample.study.horizon is not None:
        needed.append((outcomes.events, LARGE_EVENTS))
    if kind.is_risk:
        needed.append((outcomes.known & ~outcomes.events, LARGE_EVENTS))
    for table in structural_tables(sample):
        for rows, least in needed:
            counts = np.bincount(table.cell, sample.counts * rows, len(table.counts))
            if (counts[table.counts > 0] < least).any():
                return False
    return True


@dataclass(frozen=True, eq=False)
class Linearised:
    """A penalised fit as a linear function of the outcomes Y.

    eta              (k, m) the columns whose moments are wanted, with each row in its own arm
    every_arm        (k, arms × m) the same, with the rows in each arm
    at_fitted_means  whether each row has the variance of its own fitted mean. If not, all have that
                     of the site's mean, so that a small site's weight hardly depends on which of
                     its patients had events
    """

    site: Designs
    fit: PenalisedFit
    eta: Floats
    every_arm: Floats
    at_fitted_means: bool

    # The influence weights

    @cached_property
    def on_moments(self) -> Floats:
        """(k, m): ∂(G + P) / ∂Y."""
        if self.fit.is_cross_fitted:  # no row's outcome is in its own prediction
            return self.eta * self.fit.omega
        return self.eta * self.fit.omega + self._through(self.fit.working, self._imbalance)

    @cached_property
    def on_P(self) -> Floats:
        """(k, m): ∂P / ∂Y."""
        psi = self.fit.psi
        return self.on_moments - self._through(psi, self._slope(psi) @ self._inverse(psi))

    def influence(self, influence_weights: Floats) -> Floats:
        """Each row's influence: its weights times its residual, scaled as HC2 has it."""
        return influence_weights * (self.fit.errors / np.sqrt(1 - self.leverage))

    # The covariances

    def sandwich(self, influence_weights: Floats) -> Floats:
        """HC2, over patients or over clusters."""
        return self._over_patients(self.influence(influence_weights))

    def model_based(self, influence_weights: Floats, variances: Floats | float = 1) -> Floats:
        """If Y has these variances at the mean person-time, and is exchangeable in a cluster."""
        sample = self.site.sample
        u = influence_weights * np.sqrt(variances / sample.outcomes.exposure)
        covariance: Floats = u / sample.counts @ u.T
        for group, correlation in self._correlations:
            summed = sums_by(group, int(group.max()) + 1, u)
            covariance += correlation * (summed @ summed.T - u @ u.T)
        return covariance

    def from_prior(self) -> Floats:
        """(k, k): H⁻¹Λ Σ Λ H⁻¹, carried to G + P. For the identity link, in the outcome's SDs."""
        if self.fit.is_cross_fitted:
            return np.zeros((len(self.eta), len(self.eta)))
        model = self.fit.working
        covariates = max(int(np.sum(~model.prior.is_structural)), 1)
        Sigma = PRIOR_INFLATION / np.where(model.prior.is_structural, 1, covariates)
        bias = self._imbalance * model.penalty
        return np.asarray(bias * Sigma @ bias.T)

    def from_gaps(self, in_effects_alone: bool = False) -> Floats:
        """(k, k): that of the mean of ĝ − g over the site's rows, which is large if ĝ is learnt."""
        if self.fit.gaps is None or not self.fit.is_cross_fitted:
            return np.zeros((len(self.eta), len(self.eta)))
        population = self.fit.population
        rows = len(population)
        gaps_by_arm = np.reshape(np.asarray(self.fit.gaps), (-1, rows))
        if in_effects_alone:
            gaps_by_arm = gaps_by_arm - gaps_by_arm.mean(axis=0)
        terms = (
            some_columns(self.every_arm, turn * rows, rows) * gaps
            for turn, gaps in enumerate(gaps_by_arm)
        )
        u = reduce(np.add, terms)
        return self._over_patients((u - (u @ population)[:, None]) * population)

    def _over_patients(self, u: Floats) -> Floats:
        """Σ u u' over patients, or over clusters."""
        sample = self.site.sample
        if sample.cluster is None:
            return np.asarray(u / sample.counts @ u.T)
        u = sample.by_cluster(u)
        clusters = u.shape[1]
        return np.asarray(u @ u.T * clusters / (clusters - 1))

    # The outcomes' own variation

    @property
    def mean_variance(self) -> float:
        """v(Ȳ)."""
        return self.fit.working.mean_variance

    @cached_property
    def leverage(self) -> Floats | float:
        """(m,): how far each patient's outcome moves their own prediction."""
        if self.fit.is_cross_fitted:
            return 0
        model = self.fit.working
        z = in_chunks(model.equations.basis.columns)
        root = model.prior.of_basis
        distance = column_dots(z, root @ self._inverse(model) @ root.T @ z)
        weight = model.equations.weights[0] / self.site.sample.counts * self._variances(model)
        return np.asarray(np.minimum(distance * weight, MOST_LEVERAGE))

    @cached_property
    def dispersion(self) -> float:
        """Pearson's φ, as a ratio of sums; 1 for a risk."""
        sample = self.site.sample
        if sample.analysis.kind.is_risk:
            return 1
        equations = self.fit.working.equations
        weights = equations.weights[0]
        expected = weights @ (equations.family.variance(self.fit.fitted(sample)) * sample.unit)
        squares = self.fit.errors**2 * sample.outcomes.exposure / (1 - self.leverage)
        return float(weights @ squares / expected)

    @cached_property
    def _correlations(self) -> list[tuple[Integers, float]]:
        sample = self.site.sample
        if sample.cluster is None:
            return []
        known = self.fit.omega > 0
        scale = np.sqrt(sample.outcomes.exposure / (1 - self.leverage))
        residuals = self.fit.errors * known * scale
        variance = residuals @ residuals / known.sum()
        if sample.analysis.kind.has_events:  # without events the residuals are tiny, and all alike
            variance = max(variance, self.mean_variance * sample.unit / 2)
        return intracluster_correlations(sample, residuals, known, variance)

    # The chain rule through a ridge model, in the prior's q standard normals

    @cached_property
    def _imbalance(self) -> Floats:
        """(k, q): ∂(G + P) / ∂ĝ's coefficients, times H⁻¹. It is 0 where ω balances the columns."""
        model = self.fit.working
        z = in_chunks(model.equations.basis.columns)
        corrected = self.eta * (self.fit.omega * self._variances(model)) @ z.T
        return (self._slope(model) - corrected @ model.prior.of_basis) @ self._inverse(model)

    def _through(self, model: RidgeFit, on_scores: Floats) -> Floats:
        """(k, m): from slopes by a model's scores to slopes by Y."""
        z = in_chunks(model.equations.basis.columns)
        on_outcomes: Floats = on_scores @ model.prior.of_basis.T @ z * model.equations.weights[0]
        return on_outcomes

    def _variances(self, model: RidgeFit) -> Floats | float:
        """(m,): each row's variance function."""
        if not self.at_fitted_means:
            return self.mean_variance
        return model.equations.family.variance(self.site.sample.outcome - model.errors)

    def _inverse(self, model: RidgeFit) -> Floats:
        """H⁻¹, the inverse of the penalised information."""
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
        arms = len(self.site.sample.analysis.arms)
        root = model.prior.of_basis
        z = in_chunks(model.every_arm)
        variances = np.array(self.mean_variance)
        if self.at_fitted_means:
            means = model.predictions
            family = model.equations.family
            variances = made_like(means, 1, lambda rows: family.variance(means[:, rows]))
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
        equations = self.fit.tilt.alpha.equations
        c_rho = self.fit.tilt.weights[0]
        t = in_chunks(equations.basis.columns)
        shortfall = equations.totals[0] - t @ c_rho
        if np.linalg.norm(shortfall) < NEGLIGIBLE_GAP:
            return None
        inverse = pseudo_inverse(equations.basis.gram(c_rho[None])[0], 1e-9)
        return np.asarray(c_rho * (shortfall @ inverse @ t))


def intracluster_correlations(
    sample: Sample, residuals: Floats, known: Mask, variance: float
) -> list[tuple[Integers, float]]:
    """The correlation of any two rows of a cluster, and what sharing an arm too adds to that.

    Each comes with its grouping of the rows. They are moment estimates, as in GEE.
    """
    assert sample.cluster is not None and sample.clusters
    cluster = sample.cluster
    arms = len(sample.analysis.arms)
    within_arm = cluster * arms + sample.arm.astype(np.intp)

    def over_pairs(values: Floats) -> Floats:
        """Σ of products over the pairs in one arm of a cluster, and over those in two."""
        in_one_arm = np.sum(np.bincount(within_arm, values) ** 2)
        in_any_arms = np.sum(np.bincount(cluster, values) ** 2)
        return np.array([in_one_arm - values @ values, in_any_arms - in_one_arm])

    pairs = over_pairs(known * 1.0)
    for_fitted_means = sample.clusters / max(sample.clusters - arms, 1)
    products = for_fitted_means * over_pairs(residuals) * (pairs > 0)
    correlations = products / np.maximum(pairs * variance, 1e-300)
    same_arm = float(np.clip(correlations[0], 0, 1))
    other_arm = float(np.clip(correlations[1], 0, same_arm))
    return [(cluster, other_arm), (within_arm, same_arm - other_arm)]


# Effective sizes, which stand in for a covariance


def cell_sizes(linearised: Linearised) -> dict[str, float]:
    """In each structural cell, the size of a simple random sample that is as precise.

    They are Kish's sizes of ω, all divided by one design effect. For a rate they are in
    person-time. `linearised.eta` must have no redundant column.
    """
    sample = linearised.site.sample
    tables = linearised.site.cell_tables
    kish_sizes = [_kish_sizes(sample, table, linearised.fit.omega) for table in tables]
    design_effect = _design_effect(linearised, kish_sizes)
    return {
        name: float(size / design_effect / sample.unit)
        for table, sizes in zip(tables, kish_sizes, strict=True)
        for name, size in zip(table.names(table.counts >= 0), sizes, strict=True)
    }


def _kish_sizes(sample: Sample, table: Crosstab, omega: Floats) -> Floats:
    """(cells,): (Σ ω)² / Σ ω²."""
    cells = len(table.counts)
    totals = np.bincount(table.cell, omega, cells)
    squares = np.bincount(table.cell, omega**2 / sample.counts / sample.outcomes.exposure, cells)
    return np.asarray(totals**2 / np.maximum(squares, 1e-300))


def _design_effect(linearised: Linearised, sizes: list[Floats]) -> float:
    """The covariance of G + P, over that from simple random samples of these sizes.

    It is averaged over the directions that the site has data for.
    """
    fit = linearised.fit
    sample = linearised.site.sample
    tables = linearised.site.cell_tables
    terms = len(linearised.eta)

    information = np.zeros((terms, terms))  # of the simple random samples
    gram = np.zeros((terms, terms))
    arms = len(sample.analysis.arms)
    for turn, weights in raked_in_every_arm(tables, fit.population, sizes, arms):
        eta = some_columns(linearised.every_arm, turn * len(weights), len(weights))
        information = information + eta * weights @ eta.T
        gram = gram + eta * fit.population @ eta.T

    # Each covariance is for outcomes whose variance is 1.
    sampling = linearised.model_based(linearised.on_moments, _relative_variances(linearised))
    prior = linearised.from_prior()
    if fit.psi.equations.family is not IDENTITY:
        prior = prior / (linearised.mean_variance * sample.unit)
    if fit.is_cross_fitted:  # what it adds to the baseline is left to the between-site variance
        variance = max(linearised.dispersion * linearised.mean_variance * sample.unit, 1e-200)
        sampling += linearised.from_gaps(in_effects_alone=True) / variance

    to_coefficients = pseudo_inverse(gram, 1e-10)
    covariance = to_coefficients @ (sampling + prior) @ to_coefficients
    directions = np.trace(pseudo_inverse(information, 1e-9) @ information)
    return float(max(np.trace(information @ covariance) / directions, LEAST_DESIGN_EFFECT))


def _relative_variances(linearised: Linearised) -> Floats | float:
    """Each row's variance, over that at its cell's mean risk. A small site claims no such gain."""
    sample = linearised.site.sample
    if not (sample.analysis.kind.is_risk and has_large_cells(sample)):
        return 1
    omega = linearised.fit.omega
    risks = linearised.fit.fitted(sample)
    cell = linearised.site.cell_tables[0].cell
    cell_risks = np.bincount(cell, omega * risks) / np.maximum(np.bincount(cell, omega), 1e-300)
    at_cell_risk = np.maximum(LOGIT.variance(cell_risks), 1e-300)[cell]
    return np.asarray(LOGIT.variance(risks) / (1 - linearised.leverage) / at_cell_risk)


# The target's covariance, which never leaves and so needs no stand-in


def targets_covariance(site: Designs, fit: PenalisedFit, columns: Floats, terms: int) -> Floats:
    """That of P in the first `terms` of the `columns` (·, arms × m), stacked on G + P in all.

    It is the sandwich if the target has large cells, and otherwise model-based.
    """
    sample = site.sample
    family = sample.analysis.kind.family
    is_large = has_large_cells(sample)
    as_received = in_chunks(columns[:, : len(sample.shares)])
    linearised = Linearised(site, fit, as_received, in_chunks(columns), at_fitted_means=is_large)
    influence_weights = stacked([linearised.on_P[:terms], linearised.on_moments])
    if is_large:
        covariance = linearised.sandwich(influence_weights)
    else:
        variances = family.variance(fit.fitted(sample)) * sample.unit
        if family is IDENTITY:
            variances *= linearised.dispersion
        else:  # a fitted mean is nearer its row's outcome than the true one is
            variances *= max(linearised.dispersion, 1) / (1 - linearised.leverage)
        covariance = linearised.model_based(influence_weights, variances)
    scale = sample.outcome_sd(np.sign(fit.omega)) if family is IDENTITY else 1
    covariance[terms:, terms:] += scale**2 * linearised.from_prior()
    return covariance
