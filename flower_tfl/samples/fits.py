"""A model fitted to a sample in some replicates."""

from dataclasses import dataclass
from typing import final

from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.per_row import PerRow, predicted


@final
@dataclass(frozen=True, eq=False)
class Fit:
    equations: Equations
    solution: Solution

    @property
    def theta(self) -> Floats:
        """(b, r): the coefficients of the orthonormal basis."""
        return self.solution.theta

    @property
    def solved(self) -> Mask:
        return self.solution.solved

    @property
    def fitted(self) -> PerRow:
        return predicted(self.equations.family, self.theta, self.equations.basis.columns)

    @property
    def standardised(self) -> Floats:
        """(p,): the first replicate's coefficients of the design's columns, in standard units."""
        coefficients: Floats = self.equations.basis.rotation @ self.theta[0]
        return coefficients
