"""Many small positive definite matrices at once."""

import numpy as np

from flower_tfl.numerics.arrays import Floats

SMALL = 8


def inverses(matrices: Floats) -> tuple[Floats, Floats]:
    """Of (n, k, k), with their log determinants. For small k, this is quicker than LAPACK."""
    if matrices.shape[1] > SMALL:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    swept = matrices.transpose(1, 2, 0).copy()
    pivots = np.empty(swept.shape[1:])
    for index in range(len(swept)):  # Gauss–Jordan, which needs no pivoting here
        pivots[index] = swept[index, index]
        column, row = swept[:, index].copy(), swept[index] / pivots[index]
        row[index], swept[:, index] = 1 / pivots[index], 0
        swept -= column[:, None] * row
        swept[index] = row
    return np.ascontiguousarray(swept.transpose(2, 0, 1)), np.log(pivots).sum(axis=0)
