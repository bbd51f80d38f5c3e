"""The equations' left side near a point where it is known, for many totals with the same weights.

With x half the change in a row's linear predictor, t = tanh x and v the variance at the anchor, the
mean changes by exactly 2 v t / (1 + skew · t). Its linear part is the Hessian's, in double
precision. The rest is small, so single precision gives it as closely as double gives the whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers, replicate_groups, sum_over_rows
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.families import LOGIT, Family
from flower_tfl.numerics.matrices import times

REACH = 1
"""The most change in any linear predictor for which an anchor serves."""


@dataclass(frozen=True)
class Anchor:
    """At theta (b, r), the left side is `totals` (b, r), with `hessians` (b, r, r).

    slope  (b, n)  2 w v, in single precision
    skew   (b, n)  2 · mean − 1 with the logit link, and −1 with the log link
    """

    basis: Basis
    theta: Floats
    totals: Floats
    hessians: Floats
    slope: Floats
    skew: Floats

    def take(self, replicates: Integers) -> "Anchor":
        arrays = {name: own[replicates] for name, own in vars(self).items() if name != "basis"}
        return replace(self, **arrays)

    def left_side(self, theta: Floats) -> Floats:
        step = theta - self.theta
        half = (step / 2).astype(np.float32)

        def rest(chunk: slice) -> Floats:
            sums = np.empty(theta.shape)
            part = np.ascontiguousarray(self.basis.columns[:, chunk], np.float32)
            for group in replicate_groups(len(theta), chunk):
                t = np.tanh(x := half[group] @ part)
                divisor = t * self.skew[group, chunk]
                divisor += 1
                t /= divisor
                t -= x
                t *= self.slope[group, chunk]
                sums[group] = t.dot(part.T)
            return sums

        return self.totals + times(self.hessians, step) + sum_over_rows(rest, self.slope.shape)


def anchor_at(family: Family, basis: Basis, weights: Floats, theta: Floats) -> Anchor:
    curvature = np.empty(weights.shape)
    skew = np.full(weights.shape, -1, np.float32)

    def term(chunk: slice) -> Floats:
        sums, part = np.empty(theta.shape), basis.columns[:, chunk]
        for group in replicate_groups(len(theta), chunk):
            mean = family.mean(theta[group] @ part)
            np.multiply(weights[group, chunk], family.variance(mean), out=curvature[group, chunk])
            if family is LOGIT:
                skew[group, chunk] = 2 * mean - 1
            sums[group] = np.multiply(mean, weights[group, chunk], out=mean).dot(part.T)
        return sums

    totals, slope = sum_over_rows(term, weights.shape), curvature.astype(np.float32)
    slope *= 2
    return Anchor(basis, theta, totals, basis.gram(curvature), slope, skew)
