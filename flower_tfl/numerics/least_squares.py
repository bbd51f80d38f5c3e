"""Equations with the identity link, which are linear."""

import numpy as np

from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.matrices import ridged, times, trace


def solve_least_squares(equations: Equations) -> Solution:
    """Its tolerances are relative, so that the outcome's units do not matter."""
    grams = equations.basis.gram(equations.weights)
    totals = np.where(equations.posed()[:, None], equations.totals, 0)
    inverse = np.linalg.inv(ridged(grams.copy(), 1e-12 * (1 + trace(grams))))
    theta = np.zeros(totals.shape)
    for _ in range(3):  # refinement takes out the ridge's bias
        residual = totals - times(grams, theta)
        theta += times(inverse, residual)
    solved = equations.posed() & (np.abs(residual).max(axis=1) <= 1e-8 * np.abs(totals).max(axis=1))
    return Solution(theta, solved, solved & (np.abs(inverse).max(axis=(1, 2)) < 1e8))
