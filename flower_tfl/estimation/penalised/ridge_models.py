"""ρ, π and W as ridge regressions, in the full data. Each always has a solution."""

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from flower_tfl.estimation.estimability.data_checks import ends_early
from flower_tfl.estimation.follow_up import FollowUp, fit_follow_up
from flower_tfl.estimation.penalised.priors import (
    effective_rows,
    prior_root,
    smoothed_mean,
)
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.numerics.arrays import Floats, Mask, slices
from flower_tfl.numerics.censoring import Censoring
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import LOG, LOGIT, Family
from flower_tfl.study.design import Role

PRIOR_SDS = 2.0 ** np.arange(1, -5, -1)
"""For a logistic model's covariates. Leave-one-out cross-validation chooses among them."""

AMPLE_ROWS = 200
"""With so many rows for each coefficient the choice no longer matters, and the SD is 1."""

TILT_PENALTIES = 2.0 ** np.arange(-7, 7)
AMPLE_EFFECTIVE_N, AMPLE_PER_COLUMN = 200, 25
"""A tilt keeps an effective size of half the rows, or else the greater of these."""


class WeightLimits(Protocol):
    """How far a source's policy lets its weights rest on few patients. `ReplyGate` answers."""

    def allows_with(self, tilt: Tilt, W: Floats | None) -> Mask: ...

    def concentrated(self, weights: Floats) -> Mask: ...


def ridge_regression(
    site: Designs, role: Role, family: Family, response: Floats, c: Floats, start: Fit | None
) -> Fit:
    """For π and W. A logistic model takes the penalty with the best leave-one-out likelihood."""
    sample, basis = site.sample, site.bases[role]
    root, rows = (
        prior_root(sample, site.models[role], basis).of_basis,
        effective_rows(sample, response),
    )
    is_tuned = family is LOGIT and 1 < basis.rank > rows / AMPLE_ROWS and np.ptp(response) > 0
    sds = PRIOR_SDS if is_tuned else np.ones(1)
    penalties = np.outer(sds**-2 / rows, np.ones(root.shape[1]))
    penalties[:, 0] = 1 / (4 * rows)  # the intercept's is next to none
    mean = smoothed_mean(family, response, c[0], 1 / rows)
    centre = np.eye(basis.rank)[0] * family.link(np.array(mean))
    weights = np.broadcast_to(c, (len(sds), c.shape[1]))
    found = _fit_once(
        site, Equations(family, basis, weights, response=response), root, centre, penalties
    )
    assert found.inverse is not None
    theta, inverse, best = centre + found.theta @ root.T, root @ found.inverse @ root.T, 0
    if is_tuned:
        z, each = np.asarray(basis.columns), c[0] / sample.counts
        losses = _leave_one_out_loss(z, response, each, theta, inverse)
        best = int(np.argmin((losses @ c[0]).round(9)))
    solved = found.solved[[best]]
    solution = Solution(theta[[best]], solved, solved, inverse[[best]])
    return Fit(Equations(family, basis, c, response=response), solution)


def _fit_once(site: Designs, equations: Equations, *prior: Floats) -> Solution:
    compute = site.sample.compute
    return compute.once(equations, partial(compute.fit_ridge, equations, *prior), *prior)


def _leave_one_out_loss(
    z: Floats, response: Floats, weight: Floats, theta: Floats, inverse: Floats
) -> Floats:
    """(b, m): of logistic fits, by one Newton step away from each row (Rad and Maleki, 2020)."""
    predictor = theta @ z
    fitted = LOGIT.mean(predictor.copy())
    reach = np.einsum("brm,rm->bm", inverse @ z, z) * weight
    predictor -= reach * (response - fitted) / np.maximum(1 - reach * LOGIT.variance(fitted), 1e-6)
    return np.asarray(np.logaddexp(0, predictor) - response * predictor)


def ridge_follow_up(site: Designs, c: Floats, start: FollowUp | None) -> FollowUp | None:
    """W is 0 in an arm whose follow-up ends before the horizon."""
    sample = site.sample
    found = fit_follow_up(site, c, None, ridge_regression, cox_penalty=1 / sample.rows)
    if found is None or not isinstance(found.model, Censoring):
        return found
    followed = ~ends_early(sample)[sample.arm.astype(np.intp)]
    return replace(found, W=found.W * followed, solved=found.model.converged)


def ridge_tilt(
    limits: WeightLimits | None,
    site: Designs,
    c: Floats,
    R: Floats,
    W: Floats | None,
    start: Tilt | None,
) -> Tilt:
    """With the least penalty that keeps enough patients in effect; failing that, with ρ = 1."""
    sample, basis = site.sample, site.bases["tilting"]
    prior = prior_root(sample, site.models["tilting"], basis)
    # Of means that no weighting can give, as for a level that the site lacks, take the nearest.
    totals = np.linalg.lstsq(prior.of_basis.T, basis.standardise(R[0]) @ prior.of_columns)[0]
    rows = 1 / np.sum(sample.shares**2 / sample.counts)
    enough = min(rows / 2, max(AMPLE_EFFECTIVE_N, AMPLE_PER_COLUMN * basis.rank))

    def equations(count: int) -> Equations:
        weights = np.broadcast_to(c, (count, c.shape[1]))
        return Equations(LOG, basis, weights, np.tile(totals, (count, 1)))

    def tilts(theta: Floats, solved: Mask) -> Tilt:
        c_rho = c * np.array([LOG.mean(one @ basis.columns) for one in theta])
        effective_n = 1 / np.sum(c_rho**2 / sample.counts, axis=1)
        alpha = Fit(equations(len(theta)), Solution(theta, solved, solved))
        return Tilt(alpha, c_rho, effective_n.round(9))  # so that ten equal weights are ten

    origin, at_once = np.zeros(basis.rank), max(1, 2**12 // len(sample.counts))
    stages = [TILT_PENALTIES[some] for some in slices(len(TILT_PENALTIES), at_once)]
    for stage in (np.array([0.01 / sample.rows]), *stages):  # the first is as good as none
        penalties = np.outer(stage, ~prior.is_structural)
        found = _fit_once(site, equations(len(penalties)), prior.of_basis, origin, penalties)
        tried = tilts(found.theta @ prior.of_basis.T * found.solved[:, None], found.solved)
        good = found.solved & (tried.effective_n >= enough)
        if (good := good & limits.allows_with(tried, W) if limits else good).any():
            first = [int(good.argmax())]
            return tried if len(good) == 1 else tilts(tried.alpha.theta[first], good[first])
    return tilts(origin[None], np.ones(1, dtype=bool))
