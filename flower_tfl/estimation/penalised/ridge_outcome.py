"""g under weak normal priors: ψ, which is sent, and the working model ĝ, which is not."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.estimation.penalised.priors import (
    PriorRoot,
    effective_rows,
    prior_root,
    smoothed_mean,
)
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics import chunked
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import in_chunks, made_like
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import IDENTITY
from flower_tfl.study.design import Model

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
