"""The `statsmodels` engine: every replicate refitted on its own by statsmodels' GLM."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from flower_tfl.numerics import solver
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.equations import Equations, Solution, evaluate, judge

_FAMILIES = {"logit": families.Binomial, "log": families.Poisson, "identity": families.Gaussian}


def solve(equations: Equations, start: Solution | None = None) -> Solution:
    """Takes nothing from `start`, so that no replicate depends on another fit."""
    count = len(equations.totals)
    result = Solution(np.zeros(equations.totals.shape), *np.zeros((2, count), dtype=bool))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for replicate in np.flatnonzero(equations.posed()):
            one = equations.take(np.array([replicate]))
            fit = judge(one, _fit(one, None)[None])
            if not fit.solved[0]:  # statsmodels never shortens a step, so it can overshoot
                fit = judge(one, _fit(one, _approach(one))[None])
            if not fit.solved[0]:  # nor does it reach a solution that lies at infinity
                fit = solver.solve(one)
            result.theta[replicate] = fit.theta[0]
            result.solved[replicate], result.regular[replicate] = fit.solved[0], fit.regular[0]
    return result


def _fit(one: Equations, start: Floats | None) -> Floats:
    drawn = one.weights[0] > 0
    design, weights = one.basis.columns.T[drawn], one.weights[0, drawn]
    family = _FAMILIES[one.family.link_name]()
    if one.response is not None:
        response = one.response[drawn]
    else:
        # A GLM sees its response only through X'Wy, so any response with these totals will do.
        gram = design.T @ (design * weights[:, None])
        response = design @ np.linalg.lstsq(gram, one.totals[0], rcond=1e-12)[0]
        if start is None:
            start = np.zeros(design.shape[1])
            start[0] = family.link(np.maximum(np.average(response, weights=weights), 1e-6))
    with suppress(ValueError, np.linalg.LinAlgError):
        model = GLM(response, design, family=family, var_weights=weights * len(weights))
        fit = model.fit(start_params=start, tol=1e-10, tol_criterion="params", maxiter=32)
        return np.asarray(fit.params)
    return np.full(design.shape[1], np.nan)


def _approach(one: Equations) -> Floats:
    """A start near the solution, from SciPy's trust-region minimiser."""
    start = np.zeros(one.basis.rank)
    with suppress(ValueError, np.linalg.LinAlgError):
        found = minimize(
            lambda theta: tuple(part[0] for part in evaluate(one, theta[None])[:2]),
            start,
            jac=True,
            hess=lambda theta: evaluate(one, theta[None])[2][0],
            method="trust-ncg",
            options={"maxiter": 60, "gtol": 1e-7},
        )
        return np.asarray(found.x)
    return start
