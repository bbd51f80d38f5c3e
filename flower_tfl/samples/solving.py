"""One equation with many right-hand sides, solved in every replicate."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution, as_start
from flower_tfl.numerics.families import IDENTITY, Family
from flower_tfl.numerics.per_row import KEPT_CELLS
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.samples.sample import Key, Sample


@dataclass(frozen=True, eq=False)
class OverArms:
    """mean[Σ_a z l⁻¹(z'θ)] = totals, where `basis` holds z for every arm."""

    sample: Sample
    family: Family
    basis: Basis
    _starts: dict[int, tuple[Uncertain, Solution | None]] = field(default_factory=dict)

    def solve(
        self, task: str, totals: Mapping[Key, Floats], neighbour: Uncertain | None
    ) -> dict[Key, Floats]:
        """θ (B + 1, r) for each of the totals, where the full data give a finite one.

        `neighbour` is a solution for similar totals, to start from.
        """
        if not totals:
            return {}
        full = self.in_full_data(np.array([one[0] for one in totals.values()]))
        fits = {key: full.one(index) for index, key in enumerate(totals) if full.regular[index]}

        def block(positions: slice, weights: Floats) -> dict[Key, Floats]:
            if not positions.start:
                return {key: fit.theta for key, fit in fits.items()}
            weights, solved = np.tile(weights, len(self.sample.analysis.arms)), {}
            start = self._start(neighbour, positions, weights, len(fits))
            for key, fit in fits.items():
                solution = self._solve(weights, totals[key][positions], start or fit)
                solved[key] = masked(solution.theta, solution.regular)
            return solved

        return self.sample.replicate(task, block, self.basis.rank) if fits else {}

    def in_full_data(self, totals: Floats) -> Solution:
        """A solution for each row of totals."""
        shares = np.tile(self.sample.shares, len(self.sample.analysis.arms))
        return self._solve(np.broadcast_to(shares, (len(totals), len(shares))), totals, None)

    def _solve(self, weights: Floats, totals: Floats, start: Solution | None) -> Solution:
        equations = Equations(self.family, self.basis, weights, totals, unit=self.sample.unit)
        return self.sample.compute.solve(equations, start)

    def _start(
        self, neighbour: Uncertain | None, positions: slice, weights: Floats, uses: int
    ) -> Solution | None:
        """Making one costs a pass over the rows, so a small site's is kept for later equations."""
        keep = self.sample.draws.replicates * weights.shape[1] <= KEPT_CELLS
        if neighbour is None or self.family is IDENTITY or not (keep or uses > 1):
            return None
        known, start = self._starts.get(positions.start, (None, None))
        if known is not neighbour:
            start = as_start(self.family, self.basis, weights, neighbour.draws[positions])
        if keep:
            self._starts[positions.start] = neighbour, start
        return start
