"""The propensity model π, and the weight W for incomplete follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np

from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.designs import Designs, Regress, by_likelihood
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.censoring import Censoring, fit_censoring
from flower_tfl.numerics.chunked import in_chunks, probability_of_arm
from flower_tfl.numerics.families import LOG, LOGIT
from flower_tfl.numerics.matrices import FLAT, pseudo_inverse
from flower_tfl.numerics.newton import derivatives, fit_multinomial

# π(A, X; γ), the propensity score: the probability of the arm received. It is fitted without ρ.


@final
@dataclass(frozen=True)
class Propensity:
    """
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
        one = self.unclipped.shape[0] == 1
        return self.in_data if one else np.maximum(self.unclipped, self.least)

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
            return [fit.influence(one) for fit, one in zip(self.gamma, gradients, strict=True)]
        sample, x = site.sample, in_chunks(site.bases["propensity"].columns)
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
    sample, A, x = site.sample, site.sample.arm, site.bases["propensity"]
    has_two_arms, gamma = len(sample.analysis.arms) == 2, []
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
    x = site.bases["propensity"]
    first = np.zeros((len(gamma), x.rank))
    if start is not None:
        first = np.array([fit.theta[0] for fit in start.gamma])
    found, converged = fit_multinomial(x.columns, site.sample.arm, c[which], first)
    refitted = []
    for index, fit in enumerate(gamma):
        theta, solved = fit.theta.copy(), fit.solved.copy()
        theta[which], solved[which] = found[:, index], converged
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
        model, by_weight = self.model, by_weight * ~self.bounded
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
    """None where W = 1."""
    sample, kind, earlier = (
        site.sample,
        site.sample.analysis.follow_up,
        start.model if start else None,
    )
    known, least = sample.outcomes.known, max(sample.study.clip, 1e-100)
    if kind is None or (kind != "time" and known.all()):
        return None
    x = site.bases["follow_up"]
    if kind == "censoring":
        assert not isinstance(earlier, Fit)
        K = fit_censoring(site.risk_sets, x, c, earlier, cox_penalty)
        divisor, solved = np.exp(K.log_K), K.converged & K.reaches_horizon
        return FollowUp(known / np.maximum(divisor, least), solved, known & (divisor[0] < least), K)

    assert not isinstance(earlier, Censoring)
    family, seen = (LOG, sample.outcomes.exposure) if kind == "time" else (LOGIT, known * 1.0)
    fit = regress(site, "follow_up", family, seen, c, earlier)
    divisor, least = np.asarray(fit.fitted), 1e-100 if kind == "time" else least
    return FollowUp(
        seen / np.maximum(divisor, least), fit.solved, known & (divisor[0] < least), fit
    )
