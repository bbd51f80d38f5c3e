"""The ridge models."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from flower_tfl.estimation.estimability import ends_early
from flower_tfl.estimation.nuisances import FollowUp, fit_follow_up
from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.designs import Designs, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.numerics import chunked
from flower_tfl.numerics.arrays import Floats, Mask, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.censoring import Censoring
from flower_tfl.numerics.chunked import in_chunks, made_like
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family
from flower_tfl.study.design import Model, Role
from flower_tfl.study.formula import Term

# Weak normal priors on a model's coefficients, which no column's units or order can change.


STRUCTURAL_SD = 1.5
"""Of each orthonormal structural column. That is 3 for the log odds in one of four equal cells."""

NO_VARIATION = 1e-7


@dataclass(frozen=True, eq=False)
class PriorRoot:
    """Coefficients are a linear map of q independent standard normals u, the intercept's first.

    of_columns     (p, q)  to those of the design's standardised columns
    of_basis       (r, q)  to θ, those of its orthonormal basis
    is_structural  (q,)    the intercept, and the structural terms
    """

    of_columns: Floats
    of_basis: Floats
    is_structural: Mask


def prior_root(
    sample: Sample, model: Model, basis: Basis, structural: Collection[Term] = ()
) -> PriorRoot:
    """SD 1 for a 0/1 column, and for one SD of an amount.

    A variable's several columns are first made orthonormal, and an interaction is made orthogonal
    to its main effects. Otherwise the prior would depend on where the variable's zero lies.
    """
    loadings, identity = basis.loadings, np.eye(len(model.names))
    variables = [frozenset(part.factor.column for part in parts) for parts in model.parts]
    categorical = {f for term in model.terms for f in term if is_categorical(sample, f)}
    terms = {frozenset(term) for term in structural}
    main, indicators, groups = list[int](), list[int](), dict[frozenset[str], list[int]]()
    for index, parts in enumerate(model.parts[1:], 1):
        if frozenset(part.factor for part in parts) in terms:
            main.append(index)
        elif all(part.is_flag or part.factor in categorical for part in parts):
            indicators.append(index)
        else:
            groups.setdefault(variables[index], []).append(index)

    def orthonormal(columns: list[int], earlier: list[int]) -> Floats:
        directions = identity[:, columns]
        if earlier:
            explained = np.linalg.lstsq(loadings[:, earlier], loadings[:, columns], NO_VARIATION)[0]
            directions = directions - identity[:, earlier] @ explained
        _, sizes, rotation = np.linalg.svd(loadings @ directions, full_matrices=False)
        varies = sizes > NO_VARIATION
        return np.asarray(directions @ rotation[varies].T / sizes[varies])

    blocks: list[Floats] = [STRUCTURAL_SD * identity[:, :1]]
    if main:
        blocks.append(STRUCTURAL_SD * orthonormal(main, []))
    count = sum(block.shape[1] for block in blocks)
    blocks.append(
        identity[:, [i for i in indicators if np.abs(loadings[:, i]).max() > NO_VARIATION]]
    )
    for own, columns in groups.items():
        within = [i for i, theirs in enumerate(variables) if i and theirs <= own]
        blocks.append(orthonormal(columns, [i for i in within if i not in columns]))
    root = np.hstack(blocks)
    return PriorRoot(root, loadings @ root, np.arange(root.shape[1]) < count)


def effective_rows(sample: Sample, scores: Floats) -> float:
    """How many independent patients of equal weight the rows are worth, beside a prior."""
    kish = 1 / np.sum(sample.shares**2 / sample.counts)
    return float(kish / sample.design_effect(scores))


def smoothed_mean(family: Family, response: Floats, weights: Floats, patient: float) -> float:
    """With half an event added, so that its link is finite. `patient` is one patient's weight."""
    total, size = float(weights @ response), float(weights.sum())
    if family is IDENTITY:
        return total / size
    return (total + patient / 2) / (size + patient if family is LOGIT else size)


# ρ, π and W as ridge regressions, in the full data. Each always has a solution.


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


# g under weak normal priors: ψ, which is sent, and the working model ĝ, which is not.


AMPLE_INFORMATION, LEAST_PENALTY = 50, 1 / 9
"""With less Fisher information than this for a covariate, the prior shrinks its coefficient by over
2%, which leaves confounding that all small sites share. Debiasing undoes all but this much."""


@dataclass(frozen=True, eq=False)
class RidgeFit(Fit):
    """An outcome model. Its basis is orthonormal over the site's rows in every arm.

    coefficients  (p,) of the design's own columns
    every_arm     (r, arms × m) the basis's columns
    penalty       on the prior's standard normals, beside a mean log likelihood: what is left of
                  it once the fit is `debiased`
    mean          the outcome's, at which the prior is centred
    is_shrunk     whether the prior matters enough to be worth undoing
    working       ĝ, where that has terms that this model lacks
    """

    model: Model
    coefficients: Floats
    every_arm: Floats
    prior: PriorRoot
    penalty: float
    mean: float
    is_shrunk: bool
    working: "RidgeFit | None" = None

    @property
    def predictions(self) -> Floats:
        """(1, arms × m), held whole only if the columns are."""
        family, columns = self.equations.family, in_chunks(self.every_arm)
        return made_like(columns, 1, lambda rows: family.mean(self.theta @ columns[:, rows]))

    @cached_property
    def errors(self) -> Floats:
        """(m,): the residuals, held."""
        errors: Floats = self.residuals[0]
        return errors

    @property
    def mean_variance(self) -> float:
        return float(self.equations.family.variance(np.array([self.mean]))[0])

    def inverse_hessian(self, variances: Floats | float) -> Floats:
        """H⁻¹ for the prior's standard normals, if the rows' outcomes have these variances."""
        root = self.prior.of_basis
        gram = self.equations.basis.gram(self.equations.weights * variances)[0]
        return np.linalg.inv(root.T @ gram @ root + self.penalty * np.eye(root.shape[1]))

    @cached_property
    def linear_inverse(self) -> Floats:
        """H⁻¹ where every row has the variance of the mean outcome."""
        return self.inverse_hessian(self.mean_variance)

    @cached_property
    def debiasing(self) -> Floats:
        """(1, r): a linear regression of the residuals on the same columns, hardly penalised."""
        root, z = self.prior.of_basis, self.equations.basis.columns
        scores = chunked.mean(in_chunks(self.equations.weights) * self.errors, z)
        return np.asarray(scores @ root @ self.linear_inverse @ root.T * self.mean_variance)

    @property
    def debiased(self) -> Floats:
        """(1, arms × m): the predictions, with that regression added."""
        if not self.is_shrunk:
            return self.predictions
        debiased: Floats = self.predictions + self.debiasing @ in_chunks(self.every_arm)
        return debiased

    @property
    def gaps(self) -> Floats | None:
        """(1, arms × m): ĝ − g, unless they are the same."""
        if self.working is None and not self.is_shrunk:
            return None
        return (self.working or self).debiased - self.predictions

    @cached_property
    def debiased_errors(self) -> Floats:
        """(m,)"""
        if not self.is_shrunk:
            return self.errors
        return np.asarray(self.errors - self.debiasing[0] @ in_chunks(self.equations.basis.columns))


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
    information = family.variance(np.array([mean]))[0] / penalty
    left = float(np.clip(information / AMPLE_INFORMATION, LEAST_PENALTY, 1))
    return RidgeFit(
        equations, solution, model, coefficients, every_arm, prior, penalty * left, mean, left < 1
    )
