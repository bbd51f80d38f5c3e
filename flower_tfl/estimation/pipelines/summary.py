"""The summary pipeline: a source fits once, and sends s = (P_m, ψ_m), J = ∂s/∂R and V = Cov(s).

The target rebuilds replicates from those, with its own R[b] and standard normal z_b:

    s[b] = s + J (R[b] − R[0]) + V^½ z_b

The file holds the source's end, the target's end, and last the influence function behind J and V.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.evidence import Errors, Evidence, as_sent, with_terms
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.estimation.source_fit import (
    PSI,
    TILTED,
    UNTILTED,
    DisclosureRules,
    SourceFit,
    Unreleased,
)
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import column_dots, in_chunks, stacked
from flower_tfl.numerics.matrices import block_diagonal, inverse_root
from flower_tfl.numerics.uncertain import generator_for, square_root, standard_normals
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.values import Summary
from flower_tfl.study.design import Model

NOTHING: Floats = np.zeros((0, 0))

MOST_LEVERAGE = 0.95
"""A row that a coefficient fits alone has the residual 0 / 0."""

SWAMPING = 1e8
"""Where G's variance is so many times P's, a joint root would keep under half of P's digits."""


# The source's end


def compute(full: SourceFit[SiteFit], rules: DisclosureRules) -> Unreleased:
    """The numbers that the source would send.

    If a patient stands out, V is model-based and J omits them. Not with clusters, whose correlation
    a model-based V would lose.
    """
    site = full.source.designs
    influences = {field: influence(site, fit) for field, fit in full.fits.items()}
    outliers = rules.influential([on_what_is_sent(u, full) for u in influences.values()])
    hidden = outliers & (site.sample.cluster is None)

    arrays = {field: fit.P for field, fit in full.fits.items()}
    if full.outcome_model:
        arrays[PSI] = full.outcome_model.coefficients(full.fits[TILTED])
    summary = _summarise(full, influences.get(TILTED), influences.get(UNTILTED), hidden)
    shows_an_outlier = bool(outliers.any()) and not summary.model_based
    return Unreleased(arrays, shows_an_outlier=shows_an_outlier, summary=summary)


def _summarise(
    full: SourceFit[SiteFit], tilted: "Influence | None", untilted: "Influence | None", hidden: Mask
) -> Summary:
    """J and V of the tilted fit, and V of the untilted P_m, in the columns that are sent."""
    site = full.source.designs
    terms = len(site.eta)
    model_based = bool(hidden.any())
    covariance_of = Influence.model_based if model_based else Influence.sandwich

    means: tuple[str, ...] = ()
    J = V = untilted_V = NOTHING
    if tilted:
        z = site.bases["outcome"]
        to_psi = site.sample.to_sent(site.models["outcome"], z.to_design(np.eye(z.rank)))
        to_sent = block_diagonal(np.eye(terms), to_psi.T)
        if not full.outcome_model:
            to_sent = to_sent[:terms]
        means = site.models["tilting"].names[1:]
        J = to_sent @ tilted.jacobian(without=hidden) * full.source.seen[1:]
        V = to_sent @ covariance_of(tilted) @ to_sent.T
    if untilted:
        untilted_V = covariance_of(untilted)[:terms, :terms]
    return Summary(means, J, (V + V.T) / 2, (untilted_V + untilted_V.T) / 2, model_based)


# The target's end


def receive(target: Target, answers: Mapping[str, Answer]) -> dict[str, Evidence]:
    """Every site's evidence, the target's first."""
    G, slopes = predict_linearly(target, answers)
    evidence = {target.name: target.evidence}
    for site, answer in answers.items():
        assert answer.summary is not None
        errors = rebuild(target, site, answer.summary, slopes.get(site))
        sent = as_sent(target.sample.analysis, site, answer)
        evidence[site] = with_terms(sent, answer, G.get(site), errors)
    return evidence


def coefficients_by_model(
    target: Target, answers: Mapping[str, Answer]
) -> dict[Model, dict[str, Floats]]:
    """The sources' ψ_m, grouped by outcome design, so that each design is made once."""
    by_model: dict[Model, dict[str, Floats]] = {}
    for site, answer in answers.items():
        if answer.outcome_coefficients:
            model = target.study.model("outcome", site)
            by_model.setdefault(model, {})[site] = answer.outcome_coefficients.of(model.names)
    return by_model


def predict_linearly(
    target: Target, answers: Mapping[str, Answer]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """By source: G(ψ_m) (B + 1, k) as the target's rows vary and ψ_m does not, and ∂G/∂ψ (k, p).

    G is taken to first order in ψ, since normal draws of ψ can be wild where G(ψ) is not.
    """
    G: dict[str, Floats] = {}
    slopes: dict[str, Floats] = {}
    for model, psi in coefficients_by_model(target, answers).items():
        their_G, their_slopes = linear_predictions(target.population, model, psi)
        G |= their_G
        slopes |= their_slopes
    return G, slopes


def linear_predictions(
    target: Sample, model: Model, psi: Mapping[str, Floats]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The same, for sources that share one outcome design."""
    family = target.analysis.kind.family
    z = target.every_arm(model, for_sources=True)
    eta = target.every_arm(target.analysis.structural)
    shares = np.tile(target.shares, len(target.analysis.arms))
    g = {site: family.mean(psi_m[0] @ z) for site, psi_m in psi.items()}
    slopes: dict[str, Floats] = {
        site: eta * (shares * family.variance(g_m)) @ z.T for site, g_m in g.items()
    }

    def block(_: slice, c: Floats) -> dict[str, Floats]:
        return {site: c @ np.sum(target.by_arm(eta * g_m), axis=0).T for site, g_m in g.items()}

    return target.replicate("Applying the sources' models", block), slopes


def rebuild(target: Target, site: str, summary: Summary, slope: Floats | None) -> Errors:
    """Carry J and V from (P_m, ψ_m) to (P_m, G(ψ_m)) by the `slope` ∂G/∂ψ, and draw the errors."""
    terms = target.structural.eta.rank
    J = V = NOTHING
    if len(summary.covariance):
        if slope is None:
            slope = np.zeros((terms, len(summary.covariance) - terms))
        to_P_and_G = block_diagonal(np.eye(terms), slope)
        J = to_P_and_G @ summary.jacobian
        V = to_P_and_G @ summary.covariance @ to_P_and_G.T
    return draw_errors(target, site, J, V, summary.naive_covariance)


def draw_errors(target: Target, site: str, J: Floats, V: Floats, untilted_V: Floats) -> Errors:
    """J (R[b] − R[0]) + V^½ z_b for P_m and G(ψ_m) stacked, and V^½ z_b for the untilted P_m.

    An empty covariance means that there is no such term.
    """
    eta = target.structural.eta
    terms = eta.rank
    replicates = target.study.bootstrap.replicates
    generator = generator_for(target.sample.draws.seed, site)
    normals = standard_normals(generator, replicates, 2 * terms)
    untilted_normals = standard_normals(generator, replicates, terms)

    # Roots are taken in the orthonormal basis, so that no column's units matter.
    to_basis = eta.project(np.eye(terms)).T
    tilted = np.zeros((replicates + 1, 2 * terms))
    if len(V) and target.R is not None:
        tilted = (target.R - target.R[0])[:, 1:] @ J.T
        tilted[1:] += normals @ _joint_root(V, to_basis)
    untilted = np.zeros((replicates + 1, terms))
    if len(untilted_V):
        untilted[1:] = untilted_normals @ square_root(untilted_V, to_basis)
    return Errors(P=tilted[:, :terms], G=tilted[:, terms:], untilted_P=untilted)


def _joint_root(covariance: Floats, to_basis: Floats) -> Floats:
    """V^½ of P_m and G(ψ_m). Where ψ_m extrapolates wildly, the two are taken as independent."""
    terms = len(to_basis)
    of_P = covariance[:terms, :terms]
    of_G = covariance[terms:, terms:]
    if np.trace(to_basis @ (of_G - SWAMPING * of_P) @ to_basis.T) > 0:
        return block_diagonal(square_root(of_P, to_basis), square_root(of_G, to_basis))
    return square_root(covariance, block_diagonal(to_basis, to_basis))


# The influence function of the GLMs


@dataclass(frozen=True, eq=False)
class Influence:
    """How s = (P, ψ) moves with each patient's weight, and with R. ψ is in its orthonormal basis.

    The estimating equations of α, γ, W, ψ and P are stacked, and differentiated by the chain rule.
    Each row's influence is ∂s / ∂log c, so its sum of squares is the sandwich.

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
        """(q, m): each row's influence through π, ρ and W."""
        site = self.site
        fit = self.fit
        eta = in_chunks(site.eta)
        x = in_chunks(site.bases["propensity"].columns)
        c_rho = fit.tilt.weights if fit.tilt else site.sample.shares[None]

        by_gamma = [eta * self._by_propensity(arm) @ x.T for arm in site.sample.analysis.contrasts]
        on_P = sum(fit.propensity.influence(site, by_gamma), -fit.P.T @ in_chunks(c_rho))
        indirect: Floats = np.eye(len(self.influence_weights), len(eta)) @ on_P

        by_weight = self.influence_weights * self.residuals  # ∂s / ∂log ρ, and ∂s / ∂log W
        if fit.tilt:
            indirect = indirect - _slope(site, fit, by_weight) @ (_centred(site, fit) * c_rho)
        if fit.follow_up:
            indirect = indirect + fit.follow_up.influence(by_weight)
        return indirect

    def _by_propensity(self, arm: int) -> Floats:
        """(m,): ∂P / ∂(x'γ) for one arm's γ, over η. A π that is clipped does not move."""
        propensity = self.fit.propensity
        slope = propensity.of_arm(arm)  # worked in place, since a site may have millions of rows
        slope -= self.site.sample.arm == arm
        slope *= self.fit.psi.equations.weights[0]
        slope *= self.residuals
        slope /= propensity.in_data
        slope[propensity.clipped] = 0
        return slope

    def sandwich(self) -> Floats:
        """V with R held fixed: Σ u u' over patients, or over clusters."""
        sample = self.site.sample
        u: Floats = self.direct + self.indirect()
        if sample.cluster is None:
            return u / sample.counts @ u.T
        u = sample.by_cluster(u)
        u -= u.mean(axis=1, keepdims=True)
        clusters = u.shape[1]
        covariance: Floats = u @ u.T * clusters / (clusters - 1)
        return covariance

    def model_based(self) -> Floats:
        """V with φ v(g) in place of each squared residual, so that it shows nobody's outcome."""
        sample = self.site.sample
        psi = self.fit.psi
        exposure = sample.outcomes.exposure
        expected = sample.analysis.kind.family.variance(psi.fitted[0]) / exposure
        weights = psi.equations.weights[0] / exposure
        expected *= _dispersion(self.site, weights, self.residuals, expected)
        return self.influence_weights * (expected / sample.counts) @ self.influence_weights.T

    def jacobian(self, without: Mask) -> Floats:
        """J = ∂s/∂R, for the means but the intercept's, from all rows but some."""
        return jacobian(self.site, self.fit, self.influence_weights * (self.residuals * ~without))


def influence(site: Designs, fit: SiteFit) -> Influence:
    """The influence function of a fit to the full data."""
    sample = site.sample
    eta = in_chunks(site.eta)
    z = in_chunks(site.bases["outcome"].columns)
    c_rho_W = fit.psi.equations.weights[0]
    g = fit.psi.fitted[0]
    curvature = c_rho_W * sample.analysis.kind.family.variance(g)
    pi = fit.propensity.in_data
    residuals = np.subtract(sample.outcome, g, out=g)

    on_psi = fit.psi.inverse_information() @ z
    through_g = eta * curvature / pi @ z.T
    influence_weights = stacked([eta / pi - through_g @ on_psi, on_psi]) * c_rho_W
    leverage = column_dots(z, on_psi) * curvature / sample.counts
    direct = influence_weights * (residuals / (1 - np.minimum(leverage, MOST_LEVERAGE)))
    return Influence(site, fit, influence_weights, residuals, direct)


def on_what_is_sent(of_fit: Influence, full: SourceFit[SiteFit]) -> Floats:
    """(q, m): each row's direct influence on ψ_m if that is sent, and otherwise on P_m."""
    terms = len(of_fit.site.eta)
    return of_fit.direct[terms:] if full.outcome_model else of_fit.direct[:terms]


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


def _dispersion(
    site: Designs, weights: Floats, residuals: Floats, variances: Floats
) -> Floats | float:
    """Pearson's φ in each row's arm; 1 for a risk."""
    sample = site.sample
    if sample.analysis.kind.is_risk:
        return 1.0
    arm = sample.arm.astype(np.intp)
    squares = weights * residuals**2 / np.maximum(variances, 1e-12 * sample.unit)
    phi: Floats = (np.bincount(arm, squares) / np.bincount(arm, weights))[arm]
    return phi * sample.rows / max(sample.rows - site.bases["outcome"].rank, 1)
