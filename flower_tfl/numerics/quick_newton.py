"""Newton's method with no guards. A fit whose steps stop shrinking is left unsolved.

The objective is convex, so wherever this converges with curvature is the one solution. Replicates
get close in single precision, which costs a third as much, and finish with the Hessians that they
have. The last sums are in double precision. So are the last exponentials, where rows are too few to
average rounding away, or the curvature is so slight that it would be magnified.

`Gradient` is the pass over the rows, in which the time is spent. The steps follow it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.numerics.arrays import (
    KEPT_CELLS,
    MANY_ROWS,
    Floats,
    Integers,
    Mask,
    finite_rows,
    replicate_groups,
    sum_over_rows,
    summing_with,
    weighted_totals,
)
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import LastPass, chunks_of
from flower_tfl.numerics.equations import Equations, Solution, fitted
from flower_tfl.numerics.families import LOGIT, Family, exponentials
from flower_tfl.numerics.matrices import invert_in_single_precision, is_curved, length, times


@dataclass(frozen=True)
class Gradient:
    """The equations' left side less their `totals` (b, r), in the precision of `weights` (b, n).

    Each row of the basis is first multiplied by its entry in `signs` (n,), if there are any.
    """

    family: Family
    basis: Basis
    weights: Floats
    totals: Floats
    signs: Floats | None

    @cached_property
    def in_single_precision(self) -> "Gradient":
        return replace(self, weights=self.weights.astype(np.float32, copy=False))

    @cached_property
    def in_double_precision(self) -> "Gradient":
        return replace(self, weights=self.weights.astype(np.float64, copy=False))

    def take(self, replicates: Integers) -> "Gradient":
        if len(replicates) == len(self.weights):
            return self
        weights = self.weights[replicates]
        totals = self.totals[replicates]
        return Gradient(self.family, self.basis, weights, totals, self.signs)

    def at(self, theta: Floats, curvature: Floats | None = None) -> Floats:
        """(b, r), at theta (b, r). Fills `curvature` (b, n), if given, with w · variance."""
        theta = theta.astype(self.weights.dtype, copy=False)

        def term(chunk: slice) -> Floats:
            sums = np.empty(theta.shape)
            part = self._columns(chunk)
            summed = summing_with(part)
            for group in replicate_groups(len(theta), chunk):
                out = None if curvature is None else curvature[group, chunk]
                weights = self.weights[group, chunk]
                means = self.family.weighted_mean(theta[group], part, weights, out)
                sums[group] = summed(means)
            return sums

        return sum_over_rows(term, self.weights.shape) - self.totals

    def at_with_single_precision_means(self, theta: Floats, kept: LastPass | None = None) -> Floats:
        """As `at`, but with the exponentials in single precision.

        It rounds theta to single precision, in place, and leaves the exponentials in `kept`.
        """
        single = theta.astype(np.float32)
        theta[:] = single
        in_single = self.in_single_precision
        exponent = -single if self.family is LOGIT else single

        def term(chunk: slice) -> Floats:
            sums = np.empty(theta.shape)
            part = in_single._columns(chunk)
            # With signs the terms sum to 0, so rounding does not pile up in single precision.
            summed = summing_with(
                self.basis.columns[:, chunk].copy() if self.signs is None else part
            )
            for group in replicate_groups(len(theta), chunk):
                out = kept.values[group, chunk] if kept else None
                powers = exponentials(exponent[group], part, out)
                weights = in_single.weights[group, chunk]
                if self.family is LOGIT:
                    divisor = powers + 1
                    sums[group] = summed(np.divide(weights, divisor, out=divisor))
                else:
                    sums[group] = summed(powers * weights)
            return sums

        if kept:
            kept.theta[:] = single
        return sum_over_rows(term, self.weights.shape) - self.totals

    def empty_last_pass(self) -> LastPass | None:
        """Memory for the exponentials, unless they would be too many to stay in cache."""
        if self.weights.size > KEPT_CELLS or (self.family is LOGIT and self.signs is None):
            return None
        columns = self.basis.columns * (1 if self.signs is None else -self.signs)
        theta = np.full(self.totals.shape, np.nan, np.float32)
        return LastPass(columns.astype(np.float32), theta, np.empty(self.weights.shape, np.float32))

    def change_near(self, theta: Floats, steps: Floats) -> Floats:
        """(b, r): what steps (b, r) from a shared theta (r,) add to the gradient.

        It is an expansion to second order, so the replicates need no exponentials of their own.
        """
        theta = theta.astype(self.weights.dtype)
        steps = steps.astype(self.weights.dtype)

        def term(chunk: slice) -> Floats:
            sums = np.empty(steps.shape)
            part = self._columns(chunk)
            mean = fitted(self.family, theta, part)
            # A change d adds v (d + bend · d²). Taking out the bend saves a pass, if it is not 0.
            bend = 0.5 - mean if self.family is LOGIT else np.full_like(mean, 0.5)
            bend[np.abs(bend) < 1e-3] = 1e-3
            summed = summing_with(part * (self.family.variance(mean) * bend))
            straight = 1 / bend
            for group in replicate_groups(len(steps), chunk):
                linear = steps[group] @ part
                change = linear + straight
                change *= linear
                change *= self.weights[group, chunk]
                sums[group] = summed(change)
            return sums

        return sum_over_rows(term, self.weights.shape)

    def at_one_point(self, theta: Floats) -> Floats:
        """(b, r), at a theta (r,) that the replicates share, and so with one exponential a row."""
        theta = theta.astype(self.weights.dtype)

        def term(chunk: slice) -> Floats:
            part = self._columns(chunk)
            return weighted_totals(self.weights[:, chunk], part, fitted(self.family, theta, part))

        return sum_over_rows(term, self.weights.shape) - self.totals

    def _columns(self, chunk: slice) -> Floats:
        """The design's values for a chunk of rows, made contiguous: BLAS is slow otherwise."""
        part = self.basis.columns[:, chunk]
        if self.signs is not None:
            part = part * self.signs[chunk]
        return np.ascontiguousarray(part, self.weights.dtype)


def gradient_of(equations: Equations) -> Gradient:
    """The equations' gradient, in the form that is quickest to work out.

    A logistic fit is the same with each event's row negated and no events. Its totals are then 0,
    which saves the pass that works them out.
    """
    family = equations.family
    basis = equations.basis
    weights = equations.weights
    response = equations.response
    if family is LOGIT and response is not None and ((response == 0) | (response == 1)).all():
        zeros = np.zeros((len(weights), basis.rank))
        return Gradient(family, basis, weights, zeros, 1.0 - 2 * response)
    return Gradient(family, basis, weights, equations.totals, None)


# The steps.


CLOSE = 0.02
"""After a Newton step shorter than this, its Hessian serves for all the steps that remain."""

ACCURACY = 1e-7
"""The most error in a bootstrap replicate's linear predictor. Standard errors average it away."""

MOST_MAGNIFIED = 40
"""Exponentials may be in single precision if the scaled inverse Hessian is below this."""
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
    """Solve for a single set of weights, from theta (r,), to within rounding.

    This has its own loop because, with one set, the cost of `solve_replicates` is all bookkeeping.
    """
    columns = equations.basis.columns
    weights = equations.weights[0]
    totals = equations.totals[0]
    longest = np.inf

    def slopes(rows: slice) -> Floats:
        """The Hessian, and below it the equations' left side."""
        z = columns[:, rows]
        curvature = np.empty(rows.stop - rows.start)
        means = equations.family.weighted_mean(theta, z, weights[rows], curvature)
        return np.concatenate([(z * curvature).dot(z.T), z.dot(means)[None]])

    for _ in range(10):
        sums = sum_over_rows(slopes, equations.weights.shape, chunks_of(columns))
        try:
            inverse = np.linalg.inv(sums[None, :-1])
        except np.linalg.LinAlgError:
            break
        step = inverse[0] @ (sums[-1] - totals)
        theta = theta - step
        size = math.sqrt(step @ step)
        if size < LAST_STEP:
            curved = is_curved(inverse, equations.scale())
            return Solution(theta[None], curved, curved.copy(), inverse)
        if not size < longest:
            break
        longest = 0.9 * size
    return Solution.unsolved(1, len(columns))


def solve_replicates(equations: Equations, start: Solution) -> Solution:
    """Solve to within ACCURACY, from the full-data fit or a nearby solution for each replicate."""
    count = len(equations.weights)
    rank = equations.basis.rank
    theta = start.theta + np.zeros((count, rank))
    inverse = np.zeros((count, rank, rank))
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

    def in_single_precision(active: Gradient, point: Floats) -> Floats:
        return active.at_with_single_precision_means(point, kept if active is gradient else None)

    def in_double_precision(active: Gradient, point: Floats) -> Floats:
        return active.in_double_precision.at(point)

    converged = _finish(gradient, progress, well_conditioned, in_single_precision)
    converged |= _finish(gradient, progress, ~well_conditioned, in_double_precision)
    theta = np.where(converged[:, None], theta, 0)
    return Solution(theta, converged, converged.copy(), last_pass=kept)


def _step_to_new_totals(progress: _Progress, inverse: Floats, change: Floats) -> None:
    """From solutions for other totals, a Newton step needs no pass over the rows."""
    step = times(inverse, change)
    size = length(step)
    progress.theta[:] += np.where((size < 1)[:, None], step, 0)
    progress.inverse[:] = inverse
    progress.hessian_error[:] = size / 2
    progress.last_step[:] = np.where(size <= CLOSE, size, np.nan)


def _step_with_full_data_hessian(gradient: Gradient, progress: _Progress, inverse: Floats) -> None:
    """Two steps from the full-data fit, or more at a site so large that this Hessian will do."""
    theta = progress.theta
    error = progress.hessian_error
    start = theta[0].copy()
    residual = gradient.at_one_point(theta[0])
    step = residual @ inverse
    theta -= step
    size = length(step)
    for turn in range(4):
        near = turn == 0 and gradient.weights.shape[1] > MANY_ROWS and size.max() < 1
        if near:
            step = (residual + gradient.change_near(start, -step)) @ inverse
        else:
            step = gradient.at(theta) @ inverse
        previous_size = size
        size = length(step)
        theta -= step * (size < previous_size)[:, None]
        if turn == 0:
            error[:] = 2 * size / previous_size
        hessian_will_do = error < 0.2
        if not gradient.basis.replicates_share_hessian or not hessian_will_do.any():
            return
        if not near and (size * error**2)[hessian_will_do].max() < ACCURACY:
            break
    progress.inverse[hessian_will_do] = inverse
    progress.last_step[hessian_will_do] = size[hessian_will_do]


def _step_with_own_hessians(gradient: Gradient, progress: _Progress) -> None:
    """Newton steps until one is CLOSE. Under separation they hardly shrink, and are given up."""
    theta = progress.theta
    active = np.flatnonzero(np.isnan(progress.last_step) & finite_rows(theta + gradient.totals))
    longest: Floats | float = 4.0
    for _ in range(6):
        if not len(active):
            break
        remaining = gradient.take(active)
        curvature = np.empty_like(remaining.weights)
        residual = remaining.at(theta[active], curvature)
        inverse, usable = invert_in_single_precision(remaining.basis.gram(curvature))
        step = times(inverse, residual)
        size = np.where(usable, length(step), np.nan)
        theta[active] -= step
        progress.inverse[active] = inverse
        progress.hessian_error[active] = size / 2 + 1e-4
        progress.last_step[active] = np.where(size <= CLOSE, size, np.nan)
        going = (size > CLOSE) & (size < longest)
        active = active[going]
        longest = 0.7 * size[going]


def _finish(
    gradient: Gradient, progress: _Progress, which: Mask, at: Callable[[Gradient, Floats], Floats]
) -> Mask:
    """Steps with the Hessians at hand. Returns which replicates converged."""
    theta = progress.theta
    last_step = progress.last_step
    converged = np.zeros(len(theta), dtype=bool)
    active = np.flatnonzero(which & ~np.isnan(last_step))
    # Few rows make the later equations sensitive, and another step cheap.
    accuracy = ACCURACY if gradient.weights.shape[1] > 500 else ACCURACY / 30
    for _ in range(6):
        if not len(active):
            break
        # Copying most of the weights would cost more than evaluating a few rows in vain.
        selected: Integers | slice
        if len(active) > 0.85 * len(theta):
            point = theta.copy()
            selected = active
            residual = at(gradient, point)[selected]
        else:
            point = theta[active]
            selected = slice(None)
            residual = at(gradient.take(active), point)
        step = times(progress.inverse[active], residual)
        size = length(step)
        theta[active] = point[selected] - step
        observed_contraction = 2 * size / np.maximum(last_step[active], 1e-4)
        contraction = np.maximum(observed_contraction, progress.hessian_error[active])
        converged[active] = size * contraction < accuracy
        last_step[active] = size
        active = active[~converged[active] & (contraction < 0.5)]
    return converged
