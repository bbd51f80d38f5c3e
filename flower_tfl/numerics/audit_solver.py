"""The `statsmodels` engine: every replicate refitted on its own by statsmodels' GLM."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

from flower_tfl.numerics import newton, solver
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.equations import Equations, Solution, evaluate, judge

_FAMILIES = {"logit": families.Binomial, "log": families.Poisson, "identity": families.Gaussian}


def solve(equations: Equations, start: Solution | None = None) -> Solution:
    """Solve each replicate alone. `start` is ignored, so that none depends on another fit."""
    count = len(equations.totals)
    result = Solution(np.zeros(equations.totals.shape), *np.zeros((2, count), dtype=bool))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for replicate in np.flatnonzero(equations.posed()):
            single = equations.take(np.array([replicate]))
            fit = judge(single, _fit(single, None)[None])
            if not fit.solved[0]:  # statsmodels never shortens a step, so it can overshoot
                fit = judge(single, _fit(single, _approach(single))[None])
            if not fit.solved[0]:  # nor does it reach a solution that lies at infinity
                fit = solver.solve(single)
            result.theta[replicate] = fit.theta[0]
            result.solved[replicate] = fit.solved[0]
            result.regular[replicate] = fit.regular[0]
    return result


def _fit(equations: Equations, start: Floats | None) -> Floats:
    """statsmodels' coefficients for a single replicate's equations, or NaN if it fails."""
    drawn = equations.weights[0] > 0
    design = equations.basis.columns.T[drawn]
    weights = equations.weights[0, drawn]
    family = _FAMILIES[equations.family.link_name]()
    response = _response(equations)[drawn]
    if start is None and equations.response is None:
        start = np.zeros(design.shape[1])
        start[0] = family.link(np.maximum(np.average(response, weights=weights), 1e-6))
    with suppress(ValueError, np.linalg.LinAlgError):
        model = GLM(response, design, family=family, var_weights=weights * len(weights))
        fit = model.fit(start_params=start, tol=1e-10, tol_criterion="params", maxiter=32)
        return np.asarray(fit.params)
    return np.full(design.shape[1], np.nan)


def _response(equations: Equations) -> Floats:
    """A response for a single replicate's equations.

    A GLM sees its response only through X'Wy, so where only totals are given, any response with
    those totals will do.
    """
    if equations.response is not None:
        return equations.response
    design = np.asarray(equations.basis.columns).T
    gram = design.T @ (design * equations.weights[0, :, None])
    return np.asarray(design @ np.linalg.lstsq(gram, equations.totals[0], rcond=1e-12)[0])


def fit_ridge(equations: Equations, root: Floats, centre: Floats, penalties: Floats) -> Solution:
    """As `newton.fit_ridge`, by reweighted least squares with the prior as further rows."""
    result = Solution.unsolved(*penalties.shape)
    for index in map(np.array, np.arange(len(penalties))[:, None]):
        single = equations.take(index)
        penalty = penalties[index]
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            solution = _reweighted_least_squares(single, root, centre, penalty[0])
        result.put(index, solution or newton.fit_ridge(single, root, centre, penalty))
    return result


def _reweighted_least_squares(
    equations: Equations, root: Floats, centre: Floats, penalty: Floats
) -> Solution | None:
    """A single ridge fit. None if it does not converge, since it never shortens a step."""
    family = _FAMILIES[equations.family.link_name]()
    columns = np.asarray(equations.basis.columns)
    design = columns.T @ root
    offset = centre @ columns
    response = _response(equations)
    u = np.zeros(len(penalty))
    stacked = np.vstack([design, np.eye(len(penalty))])
    with suppress(ValueError, np.linalg.LinAlgError):
        for _ in range(32):
            mean = family.fitted(offset + design @ u)
            working = design @ u + (response - mean) * family.link.deriv(mean)
            weights = np.append(equations.weights[0] * family.weights(mean), penalty)
            fit = WLS(np.append(working, 0 * u), stacked, weights).fit()
            step = fit.params - u
            u = fit.params
            if np.abs(root @ step).max() < 1e-10:
                solved = np.ones(1, dtype=bool)
                return Solution(u[None], solved, solved, fit.normalized_cov_params[None])
    return None


def _approach(equations: Equations) -> Floats:
    """A start near the solution, from SciPy's trust-region minimiser."""
    start = np.zeros(equations.basis.rank)
    with suppress(ValueError, np.linalg.LinAlgError):
        minimum = minimize(
            lambda theta: tuple(part[0] for part in evaluate(equations, theta[None])[:2]),
            start,
            jac=True,
            hess=lambda theta: evaluate(equations, theta[None])[2][0],
            method="trust-ncg",
            options={"maxiter": 60, "gtol": 1e-7},
        )
        return np.asarray(minimum.x)
    return start
