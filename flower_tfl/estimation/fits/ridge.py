"""The models of penalised adjustment: ridge regressions, each of which always has a solution.

First come the priors; then π, W and ρ; then g, with the working model ĝ. All are fitted to the full
data alone. `ridge_augmentation.py` puts them together.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from flower_tfl.estimation.estimability import ends_early
from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.designs import Designs, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import FollowUp, Propensity, Tilt, fit_follow_up, fit_propensity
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
"""A standardised column that varies by less is constant but for rounding."""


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
    """The prior of a model's coefficients: SD 1 for a 0/1 column, and for one SD of an amount.

    A variable's several columns are first made orthonormal, and an interaction is made orthogonal
    to its main effects. Otherwise the prior would depend on where the variable's zero lies.
    """
    loadings = basis.loadings
    identity = np.eye(len(model.names))
    variables = [frozenset(part.factor.column for part in parts) for parts in model.parts]
    categorical = {f for term in model.terms for f in term if is_categorical(sample, f)}
    structural_terms = {frozenset(term) for term in structural}

    # Each column but the intercept is structural, a 0/1 column, or an amount of some variables.
    structural_columns: list[int] = []
    indicators: list[int] = []
    amounts: dict[frozenset[str], list[int]] = {}
    for index, parts in enumerate(model.parts[1:], 1):
        if frozenset(part.factor for part in parts) in structural_terms:
            structural_columns.append(index)
        elif all(part.is_flag or part.factor in categorical for part in parts):
            indicators.append(index)
        else:
            amounts.setdefault(variables[index], []).append(index)

    def orthonormal(columns: list[int], earlier: list[int]) -> Floats:
        """Orthonormal combinations of some columns, less what the `earlier` ones explain."""
        directions = identity[:, columns]
        if earlier:
            explained = np.linalg.lstsq(loadings[:, earlier], loadings[:, columns], NO_VARIATION)[0]
            directions = directions - identity[:, earlier] @ explained
        _, sizes, rotation = np.linalg.svd(loadings @ directions, full_matrices=False)
        varies = sizes > NO_VARIATION
        return np.asarray(directions @ rotation[varies].T / sizes[varies])

    blocks: list[Floats] = [STRUCTURAL_SD * identity[:, :1]]
    if structural_columns:
        blocks.append(STRUCTURAL_SD * orthonormal(structural_columns, []))
    structural_count = sum(block.shape[1] for block in blocks)
    varying = [i for i in indicators if np.abs(loadings[:, i]).max() > NO_VARIATION]
    blocks.append(identity[:, varying])
    for group, columns in amounts.items():
        of_its_variables = [i for i in range(1, len(variables)) if variables[i] <= group]
        blocks.append(orthonormal(columns, [i for i in of_its_variables if i not in columns]))
    root = np.hstack(blocks)
    return PriorRoot(root, loadings @ root, np.arange(root.shape[1]) < structural_count)


def effective_rows(sample: Sample, scores: Floats) -> float:
    """The effective size: Kish's for the weights, over the clusters' design effect on `scores`."""
    kish = 1 / np.sum(sample.shares**2 / sample.counts)
    return float(kish / sample.design_effect(scores))


def smoothed_mean(family: Family, response: Floats, weights: Floats, patient: float) -> float:
    """The mean, with half an event added so that its link is finite. `patient` is one's weight."""
    total = float(weights @ response)
    size = float(weights.sum())
    if family is IDENTITY:
        return total / size
    return (total + patient / 2) / (size + patient if family is LOGIT else size)


# ρ, π and W as ridge regressions, in the full data. Each always has a solution.


PRIOR_SDS = 2.0 ** np.arange(1, -5, -1)
"""For a logistic model's covariates. Leave-one-out cross-validation chooses among them."""

AMPLE_ROWS = 200
"""With so many rows for each coefficient the choice no longer matters, and the SD is 1."""

TILT_PENALTIES = 2.0 ** np.arange(-7, 7)
"""From one that hardly holds ρ back to one that leaves it all but constant."""

AMPLE_EFFECTIVE_N = 200
AMPLE_PER_COLUMN = 25
"""A tilt keeps an effective size of half the rows, or the greater of these if that is less:
a large site can afford to match the target closely."""


class WeightLimits(Protocol):
    """How far a source's policy lets its weights rest on few patients. `ReplyGate` answers."""

    def allows_with(self, tilt: Tilt, W: Floats | None) -> Mask: ...

    def concentrated(self, weights: Floats) -> Mask: ...


def ridge_regression(
    site: Designs, role: Role, family: Family, response: Floats, c: Floats, start: Fit | None
) -> Fit:
    """Fit π or W. A logistic model takes the penalty with the best leave-one-out likelihood."""
    sample = site.sample
    basis = site.bases[role]
    root = prior_root(sample, site.models[role], basis).of_basis
    rows = effective_rows(sample, response)

    has_few_rows = basis.rank > 1 and basis.rank > rows / AMPLE_ROWS
    is_tuned = family is LOGIT and has_few_rows and np.ptp(response) > 0
    sds = PRIOR_SDS if is_tuned else np.ones(1)
    penalties = np.outer(sds**-2 / rows, np.ones(root.shape[1]))
    penalties[:, 0] = 1 / (4 * rows)  # the intercept's is next to none
    mean = smoothed_mean(family, response, c[0], 1 / rows)
    centre = np.eye(basis.rank)[0] * family.link(np.array(mean))

    # Every prior SD is fitted at once, as if it were a replicate.
    weights = np.broadcast_to(c, (len(sds), c.shape[1]))
    equations = Equations(family, basis, weights, response=response)
    modes = _fit_once(site, equations, root, centre, penalties)
    assert modes.inverse is not None
    theta = centre + modes.theta @ root.T
    inverse = root @ modes.inverse @ root.T

    best = 0
    if is_tuned:
        z = np.asarray(basis.columns)
        losses = _leave_one_out_loss(z, response, c[0] / sample.counts, theta, inverse)
        best = int(np.argmin((losses @ c[0]).round(9)))
    solved = modes.solved[[best]]
    solution = Solution(theta[[best]], solved, solved, inverse[[best]])
    return Fit(Equations(family, basis, c, response=response), solution)


def _fit_once(site: Designs, equations: Equations, *prior: Floats) -> Solution:
    """Solve ridge equations, unless another outcome with the same rows has already."""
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


def ridge_propensity(site: Designs, c: Floats) -> Propensity:
    """π: a ridge regression of each arm against the control."""
    return fit_propensity(site, c, regress=ridge_regression)


def ridge_follow_up(site: Designs, c: Floats) -> FollowUp | None:
    """W. It is 0 in an arm whose follow-up ends before the horizon."""
    sample = site.sample
    follow_up = fit_follow_up(site, c, None, ridge_regression, cox_penalty=1 / sample.rows)
    if follow_up is None or not isinstance(follow_up.model, Censoring):
        return follow_up
    followed = ~ends_early(sample)[sample.arm.astype(np.intp)]
    return replace(follow_up, W=follow_up.W * followed, solved=follow_up.model.converged)


def ridge_tilt(
    site: Designs, c: Floats, R: Floats, W: Floats | None, limits: WeightLimits | None
) -> Tilt:
    """ρ, with the least penalty that keeps a large enough effective size; failing that, ρ = 1."""
    sample = site.sample
    basis = site.bases["tilting"]
    prior = prior_root(sample, site.models["tilting"], basis)
    # Of means that no weighting can give, as for a level that the site lacks, take the nearest.
    totals = np.linalg.lstsq(prior.of_basis.T, basis.standardise(R[0]) @ prior.of_columns)[0]
    kish_size = 1 / np.sum(sample.shares**2 / sample.counts)
    enough = min(kish_size / 2, max(AMPLE_EFFECTIVE_N, AMPLE_PER_COLUMN * basis.rank))

    def equations(count: int) -> Equations:
        """mean[ρ t(X)] = R, once for each of `count` penalties."""
        weights = np.broadcast_to(c, (count, c.shape[1]))
        return Equations(LOG, basis, weights, np.tile(totals, (count, 1)))

    def tilts(alphas: Floats, solved: Mask) -> Tilt:
        c_rho = c * np.array([LOG.mean(alpha @ basis.columns) for alpha in alphas])
        effective_n = 1 / np.sum(c_rho**2 / sample.counts, axis=1)
        fit = Fit(equations(len(alphas)), Solution(alphas, solved, solved))
        return Tilt(fit, c_rho, effective_n.round(9))  # so that ten equal weights are ten

    # First a penalty that is as good as none. Then the grid, many at once at a small site.
    at_once = max(1, 2**12 // len(sample.counts))
    batches = [np.array([0.01 / sample.rows])]
    batches += [TILT_PENALTIES[part] for part in slices(len(TILT_PENALTIES), at_once)]
    origin = np.zeros(basis.rank)
    for batch in batches:
        penalties = np.outer(batch, ~prior.is_structural)
        solution = _fit_once(site, equations(len(batch)), prior.of_basis, origin, penalties)
        tried = tilts(solution.theta @ prior.of_basis.T * solution.solved[:, None], solution.solved)
        passes = solution.solved & (tried.effective_n >= enough)
        if limits:
            passes = passes & limits.allows_with(tried, W)
        if passes.any():
            first = [int(passes.argmax())]
            return tried if len(batch) == 1 else tilts(tried.alpha.theta[first], passes[first])
    return tilts(origin[None], np.ones(1, dtype=bool))


# g under weak normal priors: ψ, which is sent, and the working model ĝ, which is not.


AMPLE_INFORMATION = 50
"""With less Fisher information than this for a covariate, the prior shrinks its coefficient by over
2%, which leaves confounding that all small sites share."""

LEAST_PENALTY = 1 / 9
"""Debiasing undoes all but this much of the penalty, as if the prior's SD were tripled."""


@dataclass(frozen=True, eq=False)
class RidgeFit(Fit):
    """An outcome model. Its basis is orthonormal over the site's rows in every arm.

    coefficients  (p,) of the design's own columns
    every_arm     (r, arms × m) the basis's columns
    penalty       on the prior's standard normals, beside a mean log likelihood: what is left of
                  it once the fit is `debiased`
    mean          the outcome's, at which the prior is centred
    is_shrunk     whether the prior matters enough to be undone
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
        family = self.equations.family
        columns = in_chunks(self.every_arm)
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
        root = self.prior.of_basis
        z = self.equations.basis.columns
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
        """(m,): the residuals of the debiased predictions."""
        if not self.is_shrunk:
            return self.errors
        return np.asarray(self.errors - self.debiasing[0] @ in_chunks(self.equations.basis.columns))


def every_arm_basis(sample: Sample, model: Model) -> tuple[Basis, Floats]:
    """The basis on the rows as they are, and its columns on the rows in every arm."""
    basis = sample.every_arm_basis(model)
    return basis.head(len(sample.shares)), basis.columns


def ridge_outcome(site: Designs, weights: Floats) -> RidgeFit:
    """ψ, weighted by c W but not by ρ; and with it ĝ, which never leaves and so omits nothing."""
    sample = site.sample
    psi = _fit_outcome(sample, site.models["outcome"], weights)
    working_model = sample.study.working_model(site.name)
    if set(map(frozenset, working_model.terms)) <= set(map(frozenset, psi.model.terms)):
        return psi
    return replace(psi, working=_fit_outcome(sample, working_model, weights))


def _fit_outcome(sample: Sample, model: Model, weights: Floats) -> RidgeFit:
    """The posterior mode of an outcome model, whose prior is centred at the site's mean outcome."""
    family = sample.analysis.kind.family
    Y = sample.outcome
    basis, every_arm = every_arm_basis(sample, model)
    prior = prior_root(sample, model, basis, sample.analysis.structural.terms)
    penalty = sample.unit / effective_rows(sample, Y)
    mean = smoothed_mean(family, Y, weights[0], penalty)
    level = float(family.link(np.array(mean)))

    # u are the prior's standard normals.
    equations = Equations(family, basis, weights, response=Y, unit=sample.unit)
    intercept = np.eye(basis.rank)[0]
    penalties = np.full((1, prior.of_basis.shape[1]), penalty)
    if family is IDENTITY:  # the prior's scale is the outcome's SD, so that units do not matter
        sd = sample.outcome_sd(weights[0] > 0) or 1
        standardised = replace(equations, response=(Y - mean) / sd)
        mode = sample.compute.fit_ridge(standardised, prior.of_basis, 0 * intercept, penalties)
        u = mode.theta[0] * sd
    else:
        mode = sample.compute.fit_ridge(equations, prior.of_basis, level * intercept, penalties)
        u = mode.theta[0]

    coefficients = prior.of_columns @ u / basis.scale
    coefficients[0] += level - coefficients @ basis.centre
    theta = level * intercept + prior.of_basis @ u
    information = family.variance(np.array([mean]))[0] / penalty
    penalty_left = float(np.clip(information / AMPLE_INFORMATION, LEAST_PENALTY, 1))
    return RidgeFit(
        equations,
        Solution(theta[None], mode.solved, mode.solved),
        model=model,
        coefficients=coefficients,
        every_arm=every_arm,
        prior=prior,
        penalty=penalty * penalty_left,
        mean=mean,
        is_shrunk=penalty_left < 1,
    )
