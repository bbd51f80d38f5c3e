"""Fitted values for every replicate and row (b, m), as chunked arrays, and sums over them.

`mean(c * e / pi, eta)` reads as the formula does. It is worked out a chunk of rows at a time.
"""

from collections.abc import Sequence

import numpy as np

from flower_tfl.numerics.arrays import MANY_ROWS, Floats, Integers, sum_over_rows
from flower_tfl.numerics.chunked import chunks_of, from_chunks
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family
from flower_tfl.numerics.last_pass import LastPass

LARGEST_IN_SINGLE = 5
"""Replicates with no coefficient above this take their exponentials in single precision."""


def predicted(
    family: Family, theta: Floats, columns: Floats, last: LastPass | None = None
) -> Floats:
    """l⁻¹(z'θ), from θ (b, r) and z (r, m). The data's own values are always exact."""
    shape = len(theta), columns.shape[1]
    single = family is not IDENTITY and _allows_single_precision(theta, shape[1])
    if last and single and family is LOG:
        return last.exponentials(theta)
    precision = np.float32 if single else np.float64
    theta = theta.astype(precision, copy=False)
    return from_chunks(
        shape, lambda rows: family.mean(theta @ np.ascontiguousarray(columns[:, rows], precision))
    )


def residuals_of(
    y: Floats, family: Family, theta: Floats, columns: Floats, last: LastPass | None
) -> Floats:
    """y − l⁻¹(z'θ), for the y that θ was fitted to."""
    single = family is not IDENTITY and _allows_single_precision(theta, len(y))
    if last and single and family is LOGIT:
        return last.residuals(theta)
    return (y.astype(np.float32) if single else y) - predicted(family, theta, columns, last)


def _allows_single_precision(theta: Floats, rows: int) -> bool:
    return len(theta) > 1 and rows > MANY_ROWS and bool(np.abs(theta).max() < LARGEST_IN_SINGLE)


def probability_of_arm(
    arm: Integers | Floats, thetas: Sequence[Floats], columns: Floats, last: LastPass | None = None
) -> Floats:
    """exp(z'θ_a) / Σ exp(z'θ) for each row's own a, where `thetas` leaves out θ_0 = 0.

    `last` is from the first θ's fit, to these very arms.
    """
    if len(thetas) == 1:
        if last and _allows_single_precision(thetas[0], len(arm)):
            return last.propensity_scores(thetas[0])
        signed = from_chunks(columns.shape, lambda rows: columns[:, rows] * (2 * arm[rows] - 1))
        return predicted(LOGIT, thetas[0], signed)

    def part(rows: slice) -> Floats:
        scores = np.stack([theta @ columns[:, rows] for theta in (0 * thetas[0], *thetas)])
        own = np.take_along_axis(scores, arm[None, None, rows].astype(np.intp), axis=0)
        return np.asarray(1 / np.exp(np.minimum(scores - own, 300)).sum(axis=0))

    return from_chunks((len(thetas[0]), len(arm)), part)


def mean(values: Floats, times: Floats) -> Floats:
    """(b, k): Σ_i values[b, i] · times[:, i]. A mean, if `values` holds the case weights."""

    @np.errstate(over="ignore", invalid="ignore")
    def total(rows: slice) -> Floats:
        return np.asarray(values[:, rows].dot(np.ascontiguousarray(times[:, rows]).T))

    return sum_over_rows(total, values.shape, chunks_of(values))


def reweigh(weights: Floats, factor: Floats, also: Floats | None) -> tuple[Floats, Floats]:
    """weights · factor (b, m), and Σ weights · factor² · also (b,), in one pass."""
    product = np.empty_like(weights)

    def squares(rows: slice) -> Floats:
        own = factor[:, rows]
        np.multiply(own, weights[:, rows], out=product[:, rows])
        return np.asarray(
            np.vecdot(own if also is None else own * also[rows], product[:, rows]), float
        )

    return product, sum_over_rows(squares, weights.shape, chunks_of(weights))
