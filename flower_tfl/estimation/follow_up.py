"""W, the one weight for outcomes that are censored or missing. It has mean 1 given (X, A).

    a missing outcome   seen / P(seen)
    a rate              time / E[time]
    time to an event    known / K(min(time, horizon)−)

Its model is fitted without ρ, at each site, in every replicate.
"""

from dataclasses import dataclass
from typing import final

import numpy as np

from flower_tfl.estimation.samples.designs import Designs, Regress, by_likelihood
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.censoring import Censoring, fit_censoring
from flower_tfl.numerics.families import LOG, LOGIT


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
