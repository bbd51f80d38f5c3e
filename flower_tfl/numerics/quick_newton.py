"""Newton's method with no guards. A fit whose steps stop shrinking is left unsolved.

The objective is convex, so wherever this converges with curvature is the one solution.
Replicates get close in single precision, which costs a third as much, and finish with the Hessians
that they have. The last sums are in double precision. So are the last exponentials, where rows are
too few to average rounding away, or the curvature is so slight that it would be magnified.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import MANY_ROWS, Floats, Mask, finite_rows, sum_over_rows
from flower_tfl.numerics.chunked import chunks_of
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.gradient import Gradient, gradient_of
from flower_tfl.numerics.matrices import invert_in_single_precision, is_curved, length, times

CLOSE = 0.02
"""After a Newton step shorter than this, its Hessian serves for all the steps that remain."""

ACCURACY = 1e-7
"""The most error in a bootstrap replicate's linear predictor. Standard errors average it away."""

MOST_MAGNIFIED = 40
"""An inverse Hessian up to this size, on the equations' scale, allows single-precision
exponentials.
"""

LAST_STEP = 3e-7
"""A Newton step shorter than this leaves an error of the order of its square."""


@dataclass(frozen=True)
class _Progress:
    """Fits on their way, in arrays that each stage updates.

    theta          (b, r)     the coefficients so far
    inverse        (b, r, r)  the inverse Hessians at hand
    hessian_error  (b,)       how far off those may be, relatively
    last_step      (b,)       the latest step's length; NaN until `inverse` will do to finish with
    """

    theta: Floats
    inverse: Floats
    hessian_error: Floats
    last_step: Floats


def solve_one(equations: Equations, theta: Floats) -> Solution:
    """A point estimate, to rounding. With one set of weights the cost is all in the bookkeeping."""
    columns, weights, totals = equations.basis.columns, equations.weights[0], equations.totals[0]
    longest = np.inf

    def slopes(rows: slice) -> Floats:
        """The Hessian, and below it the equations' left side."""
        z, curvature = columns[:, rows], np.empty(rows.stop - rows.start)
        means = equations.family.weighted_mean(theta, z, weights[rows], curvature)
        return np.concatenate([(z * curvature).dot(z.T), z.dot(means)[None]])

    for _ in range(10):
        found = sum_over_rows(slopes, equations.weights.shape, chunks_of(columns))
        try:
            inverse = np.linalg.inv(found[None, :-1])
        except np.linalg.LinAlgError:
            break
        step = inverse[0] @ (found[-1] - totals)
        theta, size = theta - step, math.sqrt(step @ step)
        if size < LAST_STEP:
            curved = is_curved(inverse, equations.scale())
            return Solution(theta[None], curved, curved.copy(), inverse)
        if not size < longest:
            break
        longest = 0.9 * size
    return Solution.unsolved(1, len(columns))


def solve_replicates(equations: Equations, start: Solution) -> Solution:
    """To within ACCURACY, from the full-data fit or from a nearby solution for each replicate."""
    count, rank = len(equations.weights), equations.basis.rank
    theta, inverse = start.theta + np.zeros((count, rank)), np.zeros((count, rank, rank))
    progress = _Progress(theta, inverse, np.zeros(count), np.full(count, np.nan))
    gradient = gradient_of(equations)
    if start.inverse is not None and start.totals is not None:
        _step_to_new_totals(progress, start.inverse, equations.totals - start.totals)
        progress.last_step[~start.regular] = np.nan
    if np.isnan(progress.last_step).any():
        single = gradient.in_single_precision
        if len(start.theta) == 1 and start.inverse is not None:
            _step_with_full_data_hessian(single, progress, start.inverse[0])
        _step_with_own_hessians(single, progress)
    well_conditioned = (
        np.einsum("bii->bi", inverse).max(axis=1) * equations.scale() < MOST_MAGNIFIED
    )
    well_conditioned &= equations.weights.shape[1] > MANY_ROWS
    kept = gradient.empty_last_pass() if well_conditioned.any() else None

    def in_single_precision(own: Gradient, point: Floats) -> Floats:
        return own.at_with_single_precision_means(point, kept if own is gradient else None)

    converged = _finish(gradient, progress, well_conditioned, in_single_precision)
    converged |= _finish(
        gradient, progress, ~well_conditioned, lambda own, at: own.in_double_precision.at(at)
    )
    theta = np.where(converged[:, None], theta, 0)
    return Solution(theta, converged, converged.copy(), last_pass=kept)


def _step_to_new_totals(progress: _Progress, inverse: Floats, change: Floats) -> None:
    """From solutions for other totals, a Newton step needs no pass over the rows."""
    step = times(inverse, change)
    size = length(step)
    progress.theta[:] += np.where((size < 1)[:, None], step, 0)
    progress.inverse[:], progress.hessian_error[:] = inverse, size / 2
    progress.last_step[:] = np.where(size <= CLOSE, size, np.nan)


def _step_with_full_data_hessian(gradient: Gradient, progress: _Progress, inverse: Floats) -> None:
    """Two steps from the full-data fit, or more at a site so large that this Hessian will do."""
    theta, error = progress.theta, progress.hessian_error
    start, residual = theta[0].copy(), gradient.at_one_point(theta[0])
    theta -= (step := residual @ inverse)
    size = length(step)
    for turn in range(4):
        near = not turn and gradient.weights.shape[1] > MANY_ROWS and size.max() < 1
        step = (
            residual + gradient.change_near(start, -step) if near else gradient.at(theta)
        ) @ inverse
        before, size = size, length(step)
        theta -= step * (size < before)[:, None]
        if not turn:
            error[:] = 2 * size / before
        served = error < 0.2
        if not gradient.basis.replicates_share_hessian or not served.any():
            return
        if not near and (size * error**2)[served].max() < ACCURACY:
            break
    progress.inverse[served], progress.last_step[served] = inverse, size[served]


def _step_with_own_hessians(gradient: Gradient, progress: _Progress) -> None:
    """Newton steps until one is CLOSE. Under separation they hardly shrink, and are given up."""
    theta = progress.theta
    active = np.flatnonzero(np.isnan(progress.last_step) & finite_rows(theta + gradient.totals))
    longest: Floats | float = 4.0
    for _ in range(6):
        if not len(active):
            break
        own = gradient.take(active)
        curvature = np.empty_like(own.weights)
        residual = own.at(theta[active], curvature)
        inverse, usable = invert_in_single_precision(own.basis.gram(curvature))
        step = times(inverse, residual)
        size = np.where(usable, length(step), np.nan)
        theta[active] -= step
        progress.inverse[active], progress.hessian_error[active] = inverse, size / 2 + 1e-4
        progress.last_step[active] = np.where(size <= CLOSE, size, np.nan)
        going = (size > CLOSE) & (size < longest)
        active, longest = active[going], 0.7 * size[going]


def _finish(
    gradient: Gradient, progress: _Progress, which: Mask, at: Callable[[Gradient, Floats], Floats]
) -> Mask:
    """Steps with the Hessians at hand. Returns which replicates converged."""
    theta, last_step = progress.theta, progress.last_step
    converged = np.zeros(len(theta), dtype=bool)
    active = np.flatnonzero(which & ~np.isnan(last_step))
    # Few rows make the later equations sensitive, and another step cheap.
    accuracy = ACCURACY if gradient.weights.shape[1] > 500 else ACCURACY / 30
    for _ in range(6):
        if not len(active):
            break
        # Copying most of the weights would cost more than evaluating a few rows in vain.
        most = len(active) > 0.85 * len(theta)
        point, own = (theta.copy(), active) if most else (theta[active], slice(None))
        residual = at(gradient if most else gradient.take(active), point)[own]
        step = times(progress.inverse[active], residual)
        size = length(step)
        theta[active] = point[own] - step
        seen = 2 * size / np.maximum(last_step[active], 1e-4)
        contraction = np.maximum(seen, progress.hessian_error[active])
        converged[active] = size * contraction < accuracy
        last_step[active] = size
        active = active[~converged[active] & (contraction < 0.5)]
    return converged
