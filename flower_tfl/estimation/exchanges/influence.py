"""How s = (P, ψ) moves with each patient's weight and with R: the summary exchange's covariance.

The estimating equations of α, γ, W, ψ and P are stacked, and differentiated by the chain rule.
Arrays are (quantities, rows), and each row's entry is ∂s / ∂log c, so its sum of squares is the
sandwich.
"""

from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.estimation.source_fit import SourceFit
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import column_dots, in_chunks, stacked
from flower_tfl.numerics.matrices import inverse_root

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
