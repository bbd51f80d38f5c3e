"""The summary pipeline."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.exchanges.interface import (
    Computed,
    DisclosureRules,
    Received,
    coefficients_by_model,
)
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.estimation.source_fit import PSI, TILTED, UNTILTED, SourceFit
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import column_dots, in_chunks, stacked
from flower_tfl.numerics.matrices import block_diagonal, inverse_root
from flower_tfl.numerics.uncertain import Uncertain, generator_for, square_root, standard_normals
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.values import Summary
from flower_tfl.study.design import Model

# How s = (P, ψ) moves with each patient's weight and with R: the summary exchange's covariance.
#
# The estimating equations of α, γ, W, ψ and P are stacked, and differentiated by the chain rule.
# Arrays are (quantities, rows), and each row's entry is ∂s / ∂log c, so its sum of squares is the
# sandwich.


MOST_LEVERAGE = 0.95
"""A row that a coefficient fits alone has the residual 0 / 0."""


@dataclass(frozen=True, eq=False)
class Influence:
    """ψ is in its orthonormal basis here.

    influence_weights  (q, m)  what a unit of a row's residual does to s, with ρ, π and W held fixed
    residuals          (m,)    Y − g
    direct             (q, m)  their product over (1 − leverage), as HC3 has it
    """

    site: Designs
    fit: SiteFit
    influence_weights: Floats
    residuals: Floats
    direct: Floats

    def indirect(self) -> Floats:
        """(q, m): through π, ρ and W."""
        site, fit, sample = self.site, self.fit, self.site.sample
        eta, x = in_chunks(site.eta), in_chunks(site.bases["propensity"].columns)
        c_rho = fit.tilt.weights if fit.tilt else sample.shares[None]
        by_gamma = [eta * self._by_propensity(arm) @ x.T for arm in sample.analysis.contrasts]
        on_P = sum(fit.propensity.influence(site, by_gamma), -fit.P.T @ in_chunks(c_rho))
        indirect: Floats = np.eye(len(self.influence_weights), len(eta)) @ on_P
        by_weight = self.influence_weights * self.residuals  # ∂s / ∂log ρ, and ∂s / ∂log W
        if fit.tilt:
            indirect = indirect - _slope(site, fit, by_weight) @ (_centred(site, fit) * c_rho)
        return indirect + fit.follow_up.influence(by_weight) if fit.follow_up else indirect

    def _by_propensity(self, arm: int) -> Floats:
        """(m,): ∂P / ∂(x'γ) for one arm's γ, over η. A π that is clipped does not move."""
        sample, propensity = self.site.sample, self.fit.propensity
        found = propensity.of_arm(arm)
        found -= sample.arm == arm
        found *= self.fit.psi.equations.weights[0]
        found *= self.residuals
        found /= propensity.in_data
        found[propensity.clipped] = 0
        return found

    def sandwich(self) -> Floats:
        """V with R held fixed: Σ u u' over patients, or over clusters."""
        sample = self.site.sample
        u: Floats = self.direct + self.indirect()
        if sample.cluster is None:
            return u / sample.counts @ u.T
        u = sample.by_cluster(u)
        u -= u.mean(axis=1, keepdims=True)
        covariance: Floats = u @ u.T * u.shape[1] / (u.shape[1] - 1)
        return covariance

    def model_based(self) -> Floats:
        """V with φ v(g) in place of each squared residual, so that it shows nobody's outcome."""
        sample, psi = self.site.sample, self.fit.psi
        exposure, weights = sample.outcomes.exposure, psi.equations.weights[0]
        expected = sample.analysis.kind.family.variance(psi.fitted[0]) / exposure
        expected *= _dispersion(self.site, weights / exposure, self.residuals, expected)
        return self.influence_weights * (expected / sample.counts) @ self.influence_weights.T

    def jacobian(self, without: Mask) -> Floats:
        """J = ∂s/∂R, for the means but the intercept's, from all rows but some."""
        return jacobian(self.site, self.fit, self.influence_weights * (self.residuals * ~without))


def influence(site: Designs, fit: SiteFit) -> Influence:
    """Of a fit to the full data."""
    sample, eta, z = site.sample, in_chunks(site.eta), in_chunks(site.bases["outcome"].columns)
    weights, g = fit.psi.equations.weights[0], fit.psi.fitted[0]  # c ρ W, and g
    curvature, pi = weights * sample.analysis.kind.family.variance(g), fit.propensity.in_data
    e = np.subtract(sample.outcome, g, out=g)

    on_psi = fit.psi.inverse_information() @ z
    through_g = eta * curvature / pi @ z.T
    influence_weights = stacked([eta / pi - through_g @ on_psi, on_psi]) * weights
    leverage = column_dots(z, on_psi) * curvature / sample.counts
    return Influence(
        site,
        fit,
        influence_weights,
        e,
        influence_weights * (e / (1 - np.minimum(leverage, MOST_LEVERAGE))),
    )


def on_what_is_sent(found: Influence, full: SourceFit) -> Floats:
    """(q, m): each row's direct influence on ψ_m if that is sent, and otherwise on P_m."""
    terms = len(found.site.eta)
    return found.direct[terms:] if full.outcome_model else found.direct[:terms]


def jacobian(site: Designs, fit: SiteFit, by_weight: Floats) -> Floats:
    """∂s/∂R for the means but the intercept's, from ∂s / ∂log ρ (q, m)."""
    t = site.bases["tilting"]
    return _slope(site, fit, by_weight) @ t.project(np.eye(len(t.centre)))[1:, 1:].T


def _centred(site: Designs, fit: SiteFit) -> Floats:
    """t(X) − R, without the intercept."""
    assert fit.tilt is not None
    t = in_chunks(site.bases["tilting"].columns)[1:]
    centred: Floats = t - (t @ fit.tilt.weights[0])[:, None]
    return centred


def _slope(site: Designs, fit: SiteFit, by_weight: Floats) -> Floats:
    """∂s/∂R = Σ (∂s / ∂log ρ) (t − R)' Cov_ρ(t)⁻¹, since ρ = exp(α't) must keep matching R."""
    assert fit.tilt is not None
    t = _centred(site, fit)
    # Where the target lacks a level, tilting can leave t, in standard units, no variance at all.
    root = inverse_root(t * fit.tilt.weights[0] @ t.T, 1e-9)
    slope: Floats = by_weight @ t.T @ root @ root.T
    return slope


def _dispersion(site: Designs, weights: Floats, e: Floats, v: Floats) -> Floats | float:
    """Pearson's φ in each row's arm; 1 for a risk."""
    sample = site.sample
    if sample.analysis.kind.is_risk:
        return 1.0
    arm, squares = sample.arm.astype(np.intp), weights * e**2 / np.maximum(v, 1e-12 * sample.unit)
    phi: Floats = (np.bincount(arm, squares) / np.bincount(arm, weights))[arm]
    return phi * sample.rows / max(sample.rows - site.bases["outcome"].rank, 1)


# Replicates rebuilt at the target from a source's summary:
#
#     s[b] = s + J (R[b] − R[0]) + V^½ z_b
#
# G is taken to first order in ψ, since normal draws of ψ can be wild where G(ψ) is not.


SWAMPING = 1e8


def linear_predictions(
    target: Sample, model: Model, psi: Mapping[str, Floats]
) -> tuple[dict[str, Uncertain], dict[str, Floats]]:
    """G(ψ_m) in each of the target's replicates with ψ_m held fixed, and ∂G/∂ψ (k, p)."""
    family = target.analysis.kind.family
    z, eta = target.every_arm(model, for_sources=True), target.every_arm(target.analysis.structural)
    shares = np.tile(target.shares, len(target.analysis.arms))
    g = {site: family.mean(own[0] @ z) for site, own in psi.items()}
    slopes: dict[str, Floats] = {
        site: eta * (shares * family.variance(g_m)) @ z.T for site, g_m in g.items()
    }

    def block(_: slice, c: Floats) -> dict[str, Floats]:
        return {site: c @ np.sum(target.by_arm(eta * g_m), axis=0).T for site, g_m in g.items()}

    found = target.replicate("Applying the sources' models", block)
    return {site: Uncertain(draws) for site, draws in found.items()}, slopes


def rebuild(target: Target, site: str, summary: Summary, slope: Floats | None) -> list[Floats]:
    """The deviations (B + 1, k) of P_m, of G(ψ_m) through ψ_m, and of the untilted P_m."""
    eta, count = target.structural.eta, target.study.bootstrap.replicates
    terms, sent = eta.rank, len(summary.covariance)
    generator = generator_for(target.sample.draws.seed, site)
    # Roots are taken in the orthonormal basis, so that no column's units matter.
    standard = eta.project(np.eye(terms)).T
    normals = [standard_normals(generator, count, size) for size in (2 * terms, terms)]
    tilted, untilted = np.zeros((count + 1, 2 * terms)), np.zeros((count + 1, terms))
    if sent and target.R is not None:
        through = block_diagonal(
            np.eye(terms), np.zeros((terms, sent - terms)) if slope is None else slope
        )
        tilted = (target.R - target.R[0])[:, 1:] @ (through @ summary.jacobian).T
        tilted[1:] += normals[0] @ _joint_root(through @ summary.covariance @ through.T, standard)
    if len(summary.naive_covariance):
        untilted[1:] = normals[1] @ square_root(summary.naive_covariance, standard)
    return [tilted[:, :terms], tilted[:, terms:], untilted]


def _joint_root(covariance: Floats, standard: Floats) -> Floats:
    """Of P_m and G(ψ_m). Where ψ_m extrapolates wildly, G's rounding would swamp P_m's variance."""
    terms = len(standard)
    of_P, of_G = covariance[:terms, :terms], covariance[terms:, terms:]
    if np.trace(standard @ (of_G - SWAMPING * of_P) @ standard.T) > 0:
        return block_diagonal(square_root(of_P, standard), square_root(of_G, standard))
    return square_root(covariance, block_diagonal(standard, standard))


# The summary exchange: a source sends P_m and ψ_m once, with a Jacobian and a covariance.


def compute(full: SourceFit, rules: DisclosureRules) -> Computed:
    """If a patient stands out, V is model-based. That would lose the correlation in clusters."""
    site = full.source.designs
    found = {key: influence(site, fit) for key, fit in full.fits.items()}
    influential = rules.influential([on_what_is_sent(one, full) for one in found.values()])
    hidden = influential & (site.sample.cluster is None)
    arrays = {key: fit.P for key, fit in full.fits.items()}
    if full.outcome_model:
        arrays[PSI] = full.outcome_model.coefficients(full.fits[TILTED])
    summary = _summarise(full, found.get(TILTED), found.get(UNTILTED), hidden)
    return Computed(arrays, bool(influential.any()) and not summary.model_based, summary)


def _summarise(
    full: SourceFit, tilted: Influence | None, untilted: Influence | None, hidden: Mask
) -> Summary:
    site, model_based = full.source.designs, bool(hidden.any())
    terms = len(site.eta)

    def covariance(found: Influence) -> Floats:
        return found.model_based() if model_based else found.sandwich()

    jacobian = joint = np.zeros((0, 0))
    if tilted:
        z = site.bases["outcome"]
        psi = site.sample.to_sent(site.models["outcome"], z.to_design(np.eye(z.rank)))
        to_sent = block_diagonal(np.eye(terms), psi.T)[: None if full.outcome_model else terms]
        jacobian = to_sent @ tilted.jacobian(without=hidden) * full.source.seen[1:]
        joint = to_sent @ covariance(tilted) @ to_sent.T
    alone = covariance(untilted)[:terms, :terms] if untilted else np.zeros((0, 0))
    names = site.models["tilting"].names[1:] if tilted else ()
    return Summary(names, jacobian, (joint + joint.T) / 2, (alone + alone.T) / 2, model_based)


def receive(target: Target, answers: Mapping[str, Answer]) -> Received:
    found = Received({}, {}, {})
    predictions, slopes = dict[str, Uncertain](), dict[str, Floats]()
    for model, psi in coefficients_by_model(target, answers).items():
        own, own_slopes = linear_predictions(target.population, model, psi)
        predictions, slopes = predictions | own, slopes | own_slopes
    for site, answer in answers.items():
        assert answer.summary is not None
        G = predictions[site].draws if site in predictions else None
        found.add(site, answer, G, rebuild(target, site, answer.summary, slopes.get(site)))
    return found
