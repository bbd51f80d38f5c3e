"""The exponentials of a fit's last pass over the rows, kept for its fitted values.

The solution is a tiny step δ further on, and exp(z'δ) is then 1 + z'δ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import from_chunks
from flower_tfl.numerics.families import LOG
from flower_tfl.numerics.matrices import length

TINY = 1e-4
"""The square of such a step is lost in single precision."""


@dataclass(frozen=True, eq=False)
class LastPass:
    """`values` (b, n) is exp(z'θ) at `theta` (b, r), which is NaN where there was no pass.

    `columns` (r, n) is z. For a logistic fit it is negated where there is no event, which makes a
    value the odds of the row's own outcome. All are in single precision.
    """

    columns: Floats
    theta: Floats
    values: Floats

    def _part(self, theta: Floats) -> Callable[[slice], Floats]:
        if (far := ~(length(theta - self.theta) < TINY)).any():
            self.theta[far] = theta[far]
            self.values[far] = LOG.mean(self.theta[far] @ self.columns)
        step = np.ones((len(theta), len(self.columns) + 1), np.float32)
        step[:, 1:] = theta - self.theta
        with_ones = np.vstack([np.ones_like(self.columns[:1]), self.columns])

        @np.errstate(over="ignore")
        def part(rows: slice) -> Floats:
            factor: Floats = step @ with_ones[:, rows]
            return np.multiply(factor, self.values[:, rows], out=factor)

        return part

    def exponentials(self, theta: Floats) -> Floats:
        """exp(z'θ)."""
        return from_chunks(self.values.shape, self._part(theta))

    def propensity_scores(self, theta: Floats) -> Floats:
        """Of each row's own outcome."""
        odds = self._part(theta)

        @np.errstate(divide="ignore", over="ignore")  # odds may be 0 or infinite
        def part(rows: slice) -> Floats:
            against = np.divide(1, own := odds(rows), out=own)
            against += 1
            return np.divide(1, against, out=against)

        return from_chunks(self.values.shape, part)

    def residuals(self, theta: Floats) -> Floats:
        """Each row's outcome less the probability of an event."""
        odds, sign = self._part(theta), np.sign(self.columns[0])

        def part(rows: slice) -> Floats:
            divisor = odds(rows)
            divisor += 1
            np.divide(sign[rows], divisor, out=divisor)
            return divisor

        return from_chunks(self.values.shape, part)
