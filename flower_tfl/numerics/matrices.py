"""Stacks of small matrices (b, r, r) and vectors (b, r), one of each for every replicate."""

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask

FLAT = 1e-8
"""Curvature below this, relative to the equations' scale, counts as none."""


def times(matrices: Floats, vectors: Floats) -> Floats:
    """(b, r): each matrix times its own vector."""
    if vectors.shape[-1] < 10:  # too small for BLAS to pay
        return np.asarray(np.einsum("bij,bj->bi", matrices, vectors))
    return (matrices @ vectors[..., None])[..., 0]


def length(vectors: Floats) -> Floats:
    """(b,): the Euclidean length of each vector."""
    lengths: Floats = np.sqrt(np.einsum("bi,bi->b", vectors, vectors))
    return lengths


def trace(matrices: Floats) -> Floats:
    traces: Floats = np.einsum("bii->b", matrices)
    return traces


def ridged(hessians: Floats, ridge: Floats) -> Floats:
    """Add ridge[b] to each diagonal, in place."""
    np.einsum("bii->bi", hessians)[...] += ridge[:, None]
    return hessians


def inverses(matrices: Floats) -> tuple[Floats, Floats]:
    """The inverses of positive definite matrices, and their log determinants.

    Gauss–Jordan elimination of the whole stack at once is quicker than LAPACK on each small matrix.
    """
    if matrices.shape[1] > 48:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    swept = matrices.transpose(1, 2, 0).copy()
    pivots = np.empty(swept.shape[1:], swept.dtype)
    for index in range(len(swept)):
        pivots[index] = swept[index, index]
        column = swept[:, index].copy()
        row = swept[index] / pivots[index]
        row[index] = 1 / pivots[index]
        swept[:, index] = 0
        swept -= column[:, None] * row
        swept[index] = row
    return np.ascontiguousarray(swept.transpose(2, 0, 1)), np.log(pivots).sum(axis=0)


def invert(hessians: Floats, scale: Floats) -> tuple[Floats, Mask]:
    """The inverses, and which Hessians have curvature in every direction."""
    inverse = np.linalg.inv(ridged(hessians.copy(), 1e-13 * (scale + trace(hessians))))
    return inverse, is_curved(inverse, scale)


def pseudo_inverse(matrix: Floats, relative: float) -> Floats:
    """Invert one symmetric matrix, taking eigenvalues up to `relative` × the largest as 0."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > relative * values.max(initial=0)
    return np.asarray(vectors[:, kept] / values[kept] @ vectors[:, kept].T)


def inverse_root(matrix: Floats, least: float) -> Floats:
    """L, with L L' the inverse of one symmetric matrix over its eigenvalues above `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, values > least] / np.sqrt(values[values > least]))


def positive_part(matrix: Floats) -> Floats:
    """One symmetric matrix, with its negative eigenvalues set to 0."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)


def block_diagonal(upper: Floats, lower: Floats) -> Floats:
    """Join two matrices along the diagonal.

    SciPy's `block_diag` is slow to start, which shows in a study of many small sites.
    """
    rows, columns = upper.shape
    joined = np.zeros((rows + len(lower), columns + lower.shape[1]))
    joined[:rows, :columns] = upper
    joined[rows:, columns:] = lower
    return joined


def is_curved(inverse: Floats, scale: Floats) -> Mask:
    """(b,): which Hessians have curvature in every direction, judged by their inverses."""
    curved: Mask = np.abs(inverse).max(axis=(1, 2)) * scale * FLAT < 1
    return curved


def invert_in_single_precision(hessians: Floats) -> tuple[Floats, Mask]:
    """Inverses of single-precision Hessians, and which are far enough from singular to use."""
    ridge = 2e-6 * trace(hessians) / hessians.shape[1] + 1e-30
    inverse = inverses(ridged(hessians, ridge).astype(np.float32, copy=False))[0].astype(np.float64)
    return inverse, np.einsum("bij,bij->b", inverse, inverse) * ridge**2 < 1e-4
