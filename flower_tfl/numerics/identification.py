"""Whether a fit determines its predictions for rows that it was not fitted to.

With a level missing from a replicate, or under separation, a GLM's own fitted values converge
while its predictions elsewhere depend on the path that the solver happened to take.
"""

from collections.abc import Callable

import numpy as np

from flower_tfl.numerics.arrays import TILE_CELLS, Floats, Mask, slices
from flower_tfl.numerics.chunked import chunks_of
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.families import Family

NEGLIGIBLE = 1e-10
"""A row with less than this share of the weight, or of the curvature, tells the fit nothing."""

SATURATED = 1e-6
"""A fitted value this close to the edge of its range has reached it."""


def determined(
    equations: Equations,
    solution: Solution,
    others: Callable[[], Floats],
    needed: Callable[[int], Mask],
) -> Mask:
    """(b,): which replicates determine the predictions for the rows that they need.

    `others()` gives the rows to predict as (r, m), and is called only if some fit is not regular.
    `needed(b)` says which of them replicate b needs.
    """
    verdict = solution.regular.copy()
    irregular = np.flatnonzero(solution.solved & ~solution.regular)
    if not len(irregular):
        return verdict
    own, theta = equations.take(irregular), solution.theta[irregular]
    family, columns, rows = equations.family, equations.basis.columns, others()
    variance = family.variance(family.mean(np.asarray(theta @ columns)))
    live = own.weights * variance > NEGLIGIBLE * own.scale()[:, None]
    at_edge = ~live & (own.weights > NEGLIGIBLE) & (variance < SATURATED)
    del variance
    values, vectors = np.linalg.eigh(equations.basis.gram(live / live.shape[1]))
    for index, replicate in enumerate(irregular):
        free = vectors[index][:, values[index] < 1e-12 * max(1, values[index, -1])]
        loose, saturated = _loose(family, free, theta[index], rows, needed(int(replicate)))
        if saturated:
            edge, _ = _loose(family, free, theta[index], columns, at_edge[index])
            verdict[replicate] = _in_cone(loose, edge)
    return verdict


def _loose(
    family: Family, free: Floats, theta: Floats, columns: Floats, which: Mask
) -> tuple[Floats, bool]:
    """Of some rows, take those with a part along the `free` directions.

    Gives the directions that carry them outwards, and whether they have all reached the edge.
    """
    found, saturated, basis = [], True, np.vstack([theta, free.T])
    for rows in chunks_of(columns):
        both = basis @ columns[:, rows]
        both = both[:, which[rows] & (np.abs(both[1:]).max(axis=0, initial=0) > 1e-6)]
        found.append(_directions(both[1:] * np.sign(both[0])))
        saturated &= bool((family.variance(family.mean(both[0])) < SATURATED).all())
    return (found[0] if len(found) == 1 else _directions(np.hstack(found))), saturated


def _in_cone(vectors: Floats, generators: Floats) -> bool:
    """Whether each column of `vectors` is a non-negative combination of `generators`' columns.

    Such a row is carried to the same edge by every direction that separates the data.
    """
    if not vectors.shape[1]:
        return True
    if not generators.shape[1]:
        return False
    parts = slices(vectors.shape[1], TILE_CELLS // generators.shape[1])
    nearest = np.concatenate([(generators.T @ vectors[:, part]).max(axis=0) for part in parts])
    rest = vectors[:, nearest < 1 - 1e-9]
    if not rest.shape[1]:
        return True
    from scipy.optimize import nnls

    most = 30 * generators.shape[1]
    return all(nnls(generators, vector, maxiter=most)[1] < 1e-5 for vector in rest.T)


def _directions(vectors: Floats) -> Floats:
    """The distinct unit vectors among the columns."""
    lengths = np.linalg.norm(vectors, axis=0)
    units = vectors[:, lengths > 1e-6] / lengths[lengths > 1e-6]
    fingerprints = np.sqrt(np.arange(2, len(units) + 2)) @ units
    distinct: Floats = units[:, np.unique(fingerprints.round(9), return_index=True)[1]]
    return distinct
