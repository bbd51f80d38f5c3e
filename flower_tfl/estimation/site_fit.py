"""What every site fits, the target and the sources alike: ρ, π, g and P. The paper's Steps 1 and 2.

`c` (b, m) holds the case weights of b replicates, each summing to 1, so that `mean(c * x, η)` is
the paper's n⁻¹ Σ_i η_i x_i in every replicate. Replicate 0 is the data as they are.

Read as far as `fit_site` beside the paper. The details of π and of the weight W follow it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np

from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.designs import Designs, Regress, by_likelihood
from flower_tfl.numerics.arrays import Floats, Mask, masked
from flower_tfl.numerics.censoring import Censoring, fit_censoring
from flower_tfl.numerics.chunked import in_chunks, mean, predicted, probability_of_arm, reweigh
from flower_tfl.numerics.families import LOG, LOGIT
from flower_tfl.numerics.matrices import FLAT, pseudo_inverse
from flower_tfl.numerics.newton import derivatives, fit_multinomial

VANISHED = 1e-11
"""Where the target lacks a level, its rows' weights only tend to 0. Below this they are 0."""


@final
@dataclass(frozen=True)
class Tilt:
    """`weights` (b, m) is c · ρ, or plain c where α has no solution."""

    alpha: Fit
    weights: Floats
    effective_n: Floats


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The models that P needs. Without R there is no tilt, and `c_rho` is c."""

    R: Floats | None
    c_rho: Floats
    tilt: Tilt | None
    propensity: Propensity
    follow_up: FollowUp | None
    psi: Fit


@dataclass(frozen=True, eq=False)
class SiteFit(Nuisances):
    """`residuals` is c ρ W (Y − g) / π, and `P` (b, k) is masked where a fit failed."""

    residuals: Floats
    P: Floats


def fit_tilt(site: Designs, c: Floats, R: Floats, start: Tilt | None = None) -> Tilt:
    """The density ratio ρ = exp(α't), where α solves mean[ρ t(X)] = R."""
    t = site.bases["tilting"]
    alpha = site.sample.match(LOG, t, R, c, start.alpha if start else None)
    solved = np.where(alpha.solved[:, None], alpha.theta, 0)
    rho = predicted(LOG, solved, t.columns, alpha.solution.last_pass)
    c_rho, mean_square = reweigh(c, rho, site.sample.weight)
    for b in np.flatnonzero(alpha.solved & ~alpha.solution.regular):
        c_rho[b, c_rho[b] < VANISHED] = 0
    return Tilt(alpha, c_rho, effective_n=site.sample.rows / mean_square)


def fit_outcome(site: Designs, c_rho: Floats, W: Floats | None, start: Fit | None = None) -> Fit:
    """g(X, A; ψ): a GLM, weighted by ρ."""
    sample = site.sample
    weights = c_rho if W is None else c_rho * W
    z = site.bases["outcome"]
    return sample.regress(sample.analysis.kind.family, z, sample.outcome, weights, start)


def augment(site: Designs, fitted: Nuisances) -> SiteFit:
    """The augmentation term P, from the fitted models."""
    follow_up = fitted.follow_up
    pi = fitted.propensity.pi
    psi = fitted.psi
    c_rho_W = in_chunks(fitted.c_rho) * follow_up.W if follow_up else fitted.c_rho
    residuals = c_rho_W * (psi.residuals / pi)
    P = mean(residuals, site.eta)  # equation (3): P_m = mean[ρ W η(X, A) (Y − g) / π]

    fits = (*fitted.propensity.gamma, psi, fitted.tilt.alpha if fitted.tilt else None, follow_up)
    solved = np.all([fit.solved for fit in fits if fit], axis=0)
    sound = solved & site.sample.has_every_arm(c_rho_W)
    return SiteFit(**vars(fitted), residuals=residuals, P=masked(P, sound))


def fit_site(
    site: Designs,
    c: Floats,
    R: Floats | None = None,
    start: SiteFit | None = None,
    untilted: SiteFit | None = None,
) -> SiteFit:
    """P_m of equation (3), given the target's means R. Without them ρ = 1, which gives P_1.

    `start` only saves time, and so does `untilted`, the same replicates' fit without R.
    """
    if untilted:
        propensity = untilted.propensity
        follow_up = untilted.follow_up
    else:
        propensity = fit_propensity(site, c, start.propensity if start else None)
        follow_up = fit_follow_up(site, c, start.follow_up if start else None)
    W = follow_up.W if follow_up else None

    tilt = None if R is None else fit_tilt(site, c, R, start.tilt if start else None)
    c_rho = c if tilt is None else tilt.weights

    psi = fit_outcome(site, c_rho, W, start.psi if start else None)
    return augment(site, Nuisances(R, c_rho, tilt, propensity, follow_up, psi))


# π(A, X; γ), the propensity score: the probability of the arm received. It is fitted without ρ.


@final
@dataclass(frozen=True)
class Propensity:
    """π in some replicates.

    gamma        a fit for each arm against the control
    pi           `unclipped`, or `least` if that is more
    multinomial  (b,) the replicates in which γ comes from one fit to all the arms
    learnt       (arms, m) every arm's probability, where it does not come from γ alone
    """

    gamma: list[Fit]
    unclipped: Floats
    least: float
    multinomial: Mask
    learnt: Floats | None = None

    @cached_property
    def pi(self) -> Floats:
        is_data_alone = self.unclipped.shape[0] == 1
        return self.in_data if is_data_alone else np.maximum(self.unclipped, self.least)

    @cached_property
    def in_data(self) -> Floats:
        """(m,): π in the first replicate."""
        pi: Floats = np.maximum(self.unclipped, self.least)[0]
        return pi

    @property
    def clipped(self) -> Mask:
        return self.in_data <= self.least

    def of_arm(self, arm: int) -> Floats:
        """(m,): each row's probability of one arm, in the first replicate."""
        if self.learnt is not None:
            return np.array(self.learnt[arm])
        x = self.gamma[0].equations.basis.columns
        thetas = [fit.theta[:1] for fit in self.gamma]
        scores: Floats = probability_of_arm(np.broadcast_to(arm, x.shape[1]), thetas, x)[0]
        return scores

    def influence(self, site: Designs, gradients: Sequence[Floats]) -> list[Floats]:
        """What each row's weight does, through γ, to quantities with these ∂/∂γ (q, r) by arm.

        It is the sum of the arrays (q, m) that are given.
        """
        if not self.multinomial[0]:
            return [fit.influence(slope) for fit, slope in zip(self.gamma, gradients, strict=True)]
        sample = site.sample
        x = in_chunks(site.bases["propensity"].columns)
        theta = np.stack([fit.theta for fit in self.gamma], axis=1)
        information = derivatives(x, sample.arm, sample.shares[None], theta)[2][0]
        on_scores = np.hstack(gradients) @ pseudo_inverse(information, FLAT)
        return [
            part @ x * (sample.shares * ((sample.arm == arm) - self.of_arm(arm)))
            for arm, part in enumerate(np.split(on_scores, len(gradients), axis=1), 1)
        ]


def fit_propensity(
    site: Designs, c: Floats, start: Propensity | None = None, regress: Regress = by_likelihood
) -> Propensity:
    """A logistic regression of each arm against the control, on those two arms' rows.

    With more arms, that is Begg and Gray's multinomial logit. Where one of its fits separates, the
    other arms' shares are arbitrary, so the full likelihood is maximised instead.
    """
    sample = site.sample
    A = sample.arm
    x = site.bases["propensity"]
    has_two_arms = len(sample.analysis.arms) == 2
    gamma = []
    for a in sample.analysis.contrasts:
        c_a = c if has_two_arms else c * np.isin(A, (0, a))
        earlier = start.gamma[a - 1] if start else None
        gamma.append(regress(site, "propensity", LOGIT, np.equal(A, a).astype(float), c_a, earlier))
    separated = ~np.all([fit.solution.regular | has_two_arms for fit in gamma], axis=0)
    if separated.any():
        gamma = _refitted_together(site, c, gamma, separated, start)
    unclipped = probability_of_arm(
        A, [fit.theta for fit in gamma], x.columns, gamma[0].solution.last_pass
    )
    return Propensity(gamma, unclipped, max(sample.study.clip, 1e-30), separated)


def _refitted_together(
    site: Designs, c: Floats, gamma: list[Fit], which: Mask, start: Propensity | None
) -> list[Fit]:
    """γ, with the replicates `which` fitted by the full multinomial likelihood."""
    x = site.bases["propensity"]
    first = np.zeros((len(gamma), x.rank))
    if start is not None:
        first = np.array([fit.theta[0] for fit in start.gamma])
    thetas, converged = fit_multinomial(x.columns, site.sample.arm, c[which], first)
    refitted = []
    for index, fit in enumerate(gamma):
        theta = fit.theta.copy()
        theta[which] = thetas[:, index]
        solved = fit.solved.copy()
        solved[which] = converged
        solution = replace(fit.solution, theta=theta, solved=solved, last_pass=None)
        refitted.append(Fit(fit.equations, solution))
    return refitted


# W, the one weight for outcomes that are censored or missing. It has mean 1 given (X, A).
#
#     a missing outcome   seen / P(seen)
#     a rate              time / E[time]
#     time to an event    known / K(min(time, horizon)−)
#
# Its model is fitted without ρ, at each site, in every replicate.


@final
@dataclass(frozen=True, eq=False)
class FollowUp:
    """W (b, m). `bounded` (m,) are the first replicate's rows whose divisor was below `clip`."""

    W: Floats
    solved: Mask
    bounded: Mask
    model: Fit | Censoring

    def influence(self, by_weight: Floats) -> Floats:
        """(q, m): what each row's weight does, through W, to quantities with this ∂/∂log W."""
        model = self.model
        by_weight = by_weight * ~self.bounded
        if isinstance(model, Censoring):
            return model.influence(by_weight)
        divisor = model.fitted[0]
        slope = 1 - divisor if model.equations.family is LOGIT else 1  # of its logarithm
        return -model.influence(by_weight * slope @ model.equations.basis.columns.T)


def fit_follow_up(
    site: Designs,
    c: Floats,
    start: FollowUp | None = None,
    regress: Regress = by_likelihood,
    cox_penalty: float = 0,
) -> FollowUp | None:
    """Fit W; or None where W = 1."""
    sample = site.sample
    kind = sample.analysis.follow_up
    known = sample.outcomes.known
    if kind is None or (kind != "time" and known.all()):
        return None
    earlier = start.model if start else None
    least = 1e-100 if kind == "time" else max(sample.study.clip, 1e-100)

    def weights(
        seen: Floats | Mask, divisor: Floats, solved: Mask, model: Fit | Censoring
    ) -> FollowUp:
        bounded = known & (divisor[0] < least)
        return FollowUp(seen / np.maximum(divisor, least), solved, bounded, model)

    if kind == "censoring":
        assert not isinstance(earlier, Fit)
        K = fit_censoring(site.risk_sets, site.bases["follow_up"], c, earlier, cox_penalty)
        return weights(known, np.exp(K.log_K), K.converged & K.reaches_horizon, K)

    assert not isinstance(earlier, Censoring)
    family = LOG if kind == "time" else LOGIT
    seen = sample.outcomes.exposure if kind == "time" else known * 1.0
    fit = regress(site, "follow_up", family, seen, c, earlier)
    return weights(seen, np.asarray(fit.fitted), fit.solved, fit)
