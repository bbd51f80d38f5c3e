"""The pass over the rows that `quick_newton` spends its time in, in either precision."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.numerics.arrays import (
    KEPT_CELLS,
    Floats,
    Integers,
    replicate_groups,
    sum_over_rows,
    summing_with,
    weighted_totals,
)
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, fitted
from flower_tfl.numerics.families import LOGIT, Family, exponentials
from flower_tfl.numerics.last_pass import LastPass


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
        weights, totals = self.weights[replicates], self.totals[replicates]
        return Gradient(self.family, self.basis, weights, totals, self.signs)

    def at(self, theta: Floats, curvature: Floats | None = None) -> Floats:
        """(b, r), at theta (b, r). Fills `curvature` (b, n), if given, with w · variance."""
        theta = theta.astype(self.weights.dtype, copy=False)

        def term(chunk: slice) -> Floats:
            sums, summed = np.empty(theta.shape), summing_with(part := self._columns(chunk))
            for group in replicate_groups(len(theta), chunk):
                own = None if curvature is None else curvature[group, chunk]
                means = self.family.weighted_mean(
                    theta[group], part, self.weights[group, chunk], own
                )
                sums[group] = summed(means)
            return sums

        return sum_over_rows(term, self.weights.shape) - self.totals

    def at_with_single_precision_means(self, theta: Floats, kept: LastPass | None = None) -> Floats:
        """Rounds theta to single precision, in place, and leaves the exponentials in `kept`."""
        theta[:] = single = theta.astype(np.float32)
        in_single = self.in_single_precision
        exponent = -single if self.family is LOGIT else single

        def term(chunk: slice) -> Floats:
            sums, part = np.empty(theta.shape), in_single._columns(chunk)
            # With signs the terms sum to 0, so rounding does not pile up in single precision.
            summed = summing_with(
                self.basis.columns[:, chunk].copy() if self.signs is None else part
            )
            for group in replicate_groups(len(theta), chunk):
                out = kept.values[group, chunk] if kept else None
                own, weights = (
                    exponentials(exponent[group], part, out),
                    in_single.weights[group, chunk],
                )
                if self.family is LOGIT:
                    sums[group] = summed(np.divide(weights, divisor := own + 1, out=divisor))
                else:
                    sums[group] = summed(own * weights)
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
        """(b, r): what steps (b, r) from one theta (r,) add, to second order: no exponential."""
        theta, steps = theta.astype(self.weights.dtype), steps.astype(self.weights.dtype)

        def term(chunk: slice) -> Floats:
            sums, part = np.empty(steps.shape), self._columns(chunk)
            mean = fitted(self.family, theta, part)
            # A change d adds v (d + bend · d²). Taking out the bend saves a pass, if it is not 0.
            bend = 0.5 - mean if self.family is LOGIT else np.full_like(mean, 0.5)
            bend[np.abs(bend) < 1e-3] = 1e-3
            summed, straight = summing_with(part * (self.family.variance(mean) * bend)), 1 / bend
            for group in replicate_groups(len(steps), chunk):
                change = (linear := steps[group] @ part) + straight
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
        """Contiguous, since BLAS is slow to fetch distant rows."""
        part = self.basis.columns[:, chunk]
        if self.signs is not None:
            part = part * self.signs[chunk]
        return np.ascontiguousarray(part, self.weights.dtype)


def gradient_of(equations: Equations) -> Gradient:
    """A logistic fit is the same with each event's row negated and no events.

    Its totals are then 0, which saves the pass that works them out.
    """
    family, basis, weights = equations.family, equations.basis, equations.weights
    response = equations.response
    if family is LOGIT and response is not None and ((response == 0) | (response == 1)).all():
        zeros = np.zeros((len(weights), basis.rank))
        return Gradient(family, basis, weights, zeros, 1.0 - 2 * response)
    return Gradient(family, basis, weights, equations.totals, None)
