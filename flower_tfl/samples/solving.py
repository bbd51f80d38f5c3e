"""One equation with many right-hand sides, solved in every replicate."""

from collections.abc import Mapping

import numpy as np

from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution, as_start
from flower_tfl.numerics.families import Family
from flower_tfl.samples.sample import Key, Sample


def solve_over_arms(
    sample: Sample,
    family: Family,
    basis: Basis,
    totals: Mapping[Key, Floats],
    task: str,
    neighbour: Floats | None = None,
) -> dict[Key, Floats]:
    """θ (B + 1, r) with mean[Σ_a z l⁻¹(z'θ)] = totals, where the full data give a finite one.

    `basis` holds z for every arm. `neighbour` is a solution for similar totals, to start from.
    """
    arms = len(sample.analysis.arms)

    def solve(weights: Floats, wanted: Floats, start: Solution | None) -> Solution:
        return sample.compute.solve(
            Equations(family, basis, weights, wanted, unit=sample.unit), start
        )

    if not totals:
        return {}
    shares = np.broadcast_to(np.tile(sample.shares, arms), (len(totals), basis.columns.shape[1]))
    full = solve(shares, np.array([one[0] for one in totals.values()]), None)
    fits = {key: full.one(index) for index, key in enumerate(totals) if full.regular[index]}

    def block(positions: slice, weights: Floats) -> dict[Key, Floats]:
        if not positions.start:
            return {key: fit.theta for key, fit in fits.items()}
        weights, start, solved = np.tile(weights, arms), None, {}
        if neighbour is not None and len(fits) > 1:
            start = as_start(family, basis, weights, neighbour[positions])
        for key, fit in fits.items():
            solution = solve(weights, totals[key][positions], start or fit)
            solved[key] = masked(solution.theta, solution.regular)
        return solved

    return sample.replicate(task, block, basis.rank) if fits else {}
