"""The ridge models' predictions out of fold, by one Newton step away from each fold."""

import numpy as np
from scipy.special import softmax

from flower_tfl.estimation.learnt.folds import FOLDS, MOST_ROWS, Folds
from flower_tfl.estimation.penalised.ridge_outcome import RidgeFit
from flower_tfl.estimation.propensity import Propensity
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.numerics.arrays import Floats


def propensity_out_of_fold(propensity: Propensity, folds: Folds) -> Floats:
    """(arms, m). At a large site no fold matters to so small a model."""
    gamma, rows = propensity.gamma, np.arange(len(folds.fold))
    if len(rows) > MOST_ROWS:
        return np.array([propensity.of_arm(arm) for arm in range(len(gamma) + 1)])
    x, scores = np.asarray(gamma[0].equations.basis.columns), [np.zeros(len(rows))]
    for fit in gamma:
        scores.append(
            (_without_each_fold(fit, fit.inverse_information(), folds) @ x)[folds.fold, rows]
        )
    return np.asarray(softmax(scores, axis=0))


def outcome_out_of_fold(model: RidgeFit, folds: Folds) -> Floats:
    """(arms, m): in the arm received, and then in each other."""
    size, family, root = len(folds.fold), model.equations.family, model.prior.of_basis
    in_sample = np.array(model.debiased).reshape(-1, size)
    if size > MOST_ROWS:
        return in_sample
    inverse = root @ model.inverse_hessian(family.variance(model.fitted[0])) @ root.T
    z, fold = np.asarray(model.every_arm), np.tile(folds.fold, len(in_sample))
    steps = ((_without_each_fold(model, inverse, folds) - model.theta) @ z)[
        fold, np.arange(len(fold))
    ]
    slopes = family.variance(np.asarray(model.predictions)[0])
    return in_sample + (steps * slopes).reshape(-1, size)


def _without_each_fold(fit: Fit, inverse: Floats, folds: Folds) -> Floats:
    """(folds, r): θ. `inverse` is that of the penalised information."""
    equations, z = fit.equations, np.asarray(fit.equations.basis.columns)
    curvature = equations.weights[0] * equations.family.variance(fit.fitted[0])
    each = [np.flatnonzero(folds.fold == fold) for fold in range(FOLDS)]
    lost = np.array([z[:, rows] * curvature[rows] @ z[:, rows].T for rows in each])
    on_rows = equations.weights[0] * fit.residuals[0]
    scores = np.array([z[:, rows] @ on_rows[rows] for rows in each]) @ inverse
    steps = np.linalg.solve(np.eye(len(z)) - inverse @ lost, scores[..., None])[..., 0]
    return np.asarray(fit.theta - steps)
