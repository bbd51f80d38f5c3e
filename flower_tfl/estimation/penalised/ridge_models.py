"""ρ, π, W and g as ridge regressions, in the full data. Each always has a solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.estimation.estimability.data_checks import ends_early
from flower_tfl.estimation.follow_up import FollowUp, fit_follow_up
from flower_tfl.estimation.penalised.priors import (
    PriorRoot,
    effective_rows,
    prior_root,
    smoothed_mean,
)
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.numerics.arrays import Floats, Mask, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.censoring import Censoring
from flower_tfl.numerics.chunked import in_chunks, made_like
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family
from flower_tfl.study.design import Model, Role

PRIOR_SDS = 2.0 ** np.arange(1, -5, -1)
"""For a logistic model's covariates. Leave-one-out cross-validation chooses among them."""

AMPLE_ROWS = 200
"""With so many rows for each coefficient the choice no longer matters, and the SD is 1."""

TILT_PENALTIES = 2.0 ** np.arange(-7, 7)
AMPLE_EFFECTIVE_N, AMPLE_PER_COLUMN = 200, 25
"""A tilt keeps an effective size of half the rows, or else the greater of these."""

Allowed = Callable[[Tilt, Floats | None], Mask]
"""Which of some tilts the site's policy allows, given W."""


@dataclass(frozen=True, eq=False)
class RidgeFit(Fit):
    """An outcome model. Its basis is orthonormal over the site's rows in every arm.

    coefficients  (p,) of the design's own columns
    every_arm     (r, arms × m) the basis's columns
    penalty       on the prior's standard normals, beside a mean log likelihood
    mean          the outcome's, at which the prior is centred
    working       ĝ, where that has terms that this model lacks
    """

    model: Model
    coefficients: Floats
    every_arm: Floats
    prior: PriorRoot
    penalty: float
    mean: float
    working: "RidgeFit | None" = None

    @property
    def predictions(self) -> Floats:
        """(1, arms × m), held whole only if the columns are."""
        mean, columns = self.equations.family.mean, in_chunks(self.every_arm)
        return made_like(columns, 1, lambda rows: mean(self.theta @ columns[:, rows]))

    @cached_property
    def errors(self) -> Floats:
        """(m,): the residuals, held."""
        errors: Floats = self.residuals[0]
        return errors


def every_arm_basis(sample: Sample, model: Model) -> tuple[Basis, Floats]:
    """The basis on the rows as they are, and its columns on the rows in every arm."""
    basis = sample.every_arm_basis(model)
    return basis.head(len(sample.shares)), basis.columns


def ridge_outcome(
    site: Designs, c: Floats, c_rho: Floats, W: Floats | None, start: Fit | None
) -> RidgeFit:
    """ψ, which is not weighted by ρ; and with it ĝ, which never leaves and so omits nothing."""
    sample, weights = site.sample, c if W is None else c * W
    psi = _fit_outcome(sample, site.models["outcome"], weights)
    whole = sample.study.working_model(site.name)
    if set(map(frozenset, whole.terms)) <= set(map(frozenset, psi.model.terms)):
        return psi
    return replace(psi, working=_fit_outcome(sample, whole, weights))


def _fit_outcome(sample: Sample, model: Model, weights: Floats) -> RidgeFit:
    family, Y = sample.analysis.kind.family, sample.outcome
    basis, every_arm = every_arm_basis(sample, model)
    prior = prior_root(sample, model, basis, sample.analysis.structural.terms)
    penalty = sample.unit / effective_rows(sample, Y)
    mean = smoothed_mean(family, Y, weights[0], penalty)
    level = float(family.link(np.array(mean)))
    equations = Equations(family, basis, weights, response=Y, unit=sample.unit)
    intercept, penalties = np.eye(basis.rank)[0], np.full((1, prior.of_basis.shape[1]), penalty)
    if family is IDENTITY:  # the prior's scale is the outcome's SD, so that units do not matter
        sd = sample.outcome_sd(weights[0] > 0) or 1
        standard = replace(equations, response=(Y - mean) / sd)
        found = sample.compute.fit_ridge(standard, prior.of_basis, 0 * intercept, penalties)
        u = found.theta[0] * sd
    else:
        found = sample.compute.fit_ridge(equations, prior.of_basis, level * intercept, penalties)
        u = found.theta[0]
    coefficients = prior.of_columns @ u / basis.scale
    coefficients[0] += level - coefficients @ basis.centre
    solution = Solution((level * intercept + prior.of_basis @ u)[None], found.solved, found.solved)
    return RidgeFit(equations, solution, model, coefficients, every_arm, prior, penalty, mean)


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
    found = sample.compute.fit_ridge(
        Equations(family, basis, weights, response=response), root, centre, penalties
    )
    theta, best = centre + found.theta @ root.T, 0
    if is_tuned:
        assert found.inverse is not None
        z, each = np.asarray(basis.columns), c[0] / sample.counts
        losses = _leave_one_out_loss(z, response, each, theta, root @ found.inverse @ root.T)
        best = int(np.argmin((losses @ c[0]).round(9)))
    solved = found.solved[[best]]
    return Fit(
        Equations(family, basis, c, response=response), Solution(theta[[best]], solved, solved)
    )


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
    allowed: Allowed | None,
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
        found = sample.compute.fit_ridge(
            equations(len(penalties)), prior.of_basis, origin, penalties
        )
        tried = tilts(found.theta @ prior.of_basis.T * found.solved[:, None], found.solved)
        good = found.solved & (tried.effective_n >= enough)
        if (good := good & allowed(tried, W) if allowed else good).any():
            first = [int(good.argmax())]
            return tried if len(good) == 1 else tilts(tried.alpha.theta[first], good[first])
    return tilts(origin[None], np.ones(1, dtype=bool))
