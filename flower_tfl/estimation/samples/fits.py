"""A model fitted to a sample in some replicates."""

from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import in_chunks, predicted, residuals_of
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.matrices import FLAT, inverse_root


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
    def fitted(self) -> Floats:
        equations, last = self.equations, self.solution.last_pass
        return predicted(equations.family, self.theta, equations.basis.columns, last)

    @property
    def residuals(self) -> Floats:
        """The response less `fitted`."""
        equations, last = self.equations, self.solution.last_pass
        assert equations.response is not None
        z = equations.basis.columns
        return residuals_of(equations.response, equations.family, self.theta, z, last)

    @property
    def standardised(self) -> Floats:
        """(p,): the first replicate's coefficients of the design's columns, in standard units."""
        coefficients: Floats = self.equations.basis.rotation @ self.theta[0]
        return coefficients

    def inverse_information(self) -> Floats:
        """(r, r), for the first replicate. A direction without curvature is held fixed."""
        equations = self.equations
        if self.solution.inverse is not None and self.solution.regular[0]:
            return np.asarray(self.solution.inverse[0])
        curvature = equations.weights[:1] * equations.family.variance(self.fitted[0])
        root = inverse_root(equations.basis.gram(curvature)[0], FLAT * equations.scale()[0])
        return root @ root.T

    def influence(self, gradient: Floats) -> Floats:
        """(q, m): what each row's weight does, through θ, to quantities with this ∂/∂θ (q, r)."""
        equations = self.equations
        scores = equations.weights[0] * self.residuals[0]
        z = in_chunks(equations.basis.columns)
        rows: Floats = gradient @ self.inverse_information() @ z * scores
        return rows
