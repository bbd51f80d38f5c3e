"""Arithmetic on a value for every replicate and row, without ever holding them all.

`mean(c * e / pi, eta)` reads as the formula does. If e and π are `PerRow`s, it is worked out one
cache-sized tile at a time, each operation overwriting the last one's result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from flower_tfl.numerics.arrays import (
    KEPT_CELLS,
    MANY_ROWS,
    Floats,
    Integers,
    replicate_groups,
    sum_over_rows,
    tiles,
)
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family
from flower_tfl.numerics.last_pass import LastPass, Tiles

LARGEST_ROUGH = 5
"""Replicates with no coefficient above this take their exponentials in single precision."""


@dataclass(frozen=True)
class PerRow:
    """`tile(replicates, rows)` gives a new array, which the caller may overwrite.

    One in single precision stays so until it meets an array in double, or is summed.
    """

    shape: tuple[int, int]
    tile: Tiles

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def _with(self, operation: np.ufunc, other: "Operand", reverse: bool = False) -> "PerRow":
        def tile(replicates: slice, rows: slice) -> Floats:
            own, theirs = self.tile(replicates, rows), _part(other, replicates, rows)
            if np.ndim(theirs) == 2:
                own = own.astype(np.result_type(own, theirs), copy=False)
            else:
                theirs = np.asarray(theirs, own.dtype)
            operation(*((theirs, own) if reverse else (own, theirs)), out=own)
            return own

        return PerRow(self.shape, tile)

    def __mul__(self, other: "Operand") -> "PerRow":
        return self._with(np.multiply, other)

    __rmul__ = __mul__

    def __truediv__(self, other: "Operand") -> "PerRow":
        return self._with(np.divide, other)

    def taken_from(self, other: "Operand") -> "PerRow":
        return self._with(np.subtract, other, reverse=True)

    def at_least(self, least: float) -> "PerRow":
        return self._with(np.maximum, least)

    def values(self, precision: DTypeLike = np.float64) -> Floats:
        """(b, m), all at once."""
        found = np.empty(self.shape, precision)
        for replicates, rows in tiles(*self.shape):
            found[replicates, rows] = self.tile(replicates, rows)
        return found

    def kept(self) -> "Operand":
        if self.shape[0] * self.shape[1] > KEPT_CELLS:
            return self
        return self.values(self.tile(slice(0, 1), slice(0, 1)).dtype)


Operand = PerRow | Floats | float
"""An array has a value for each row (m,), or for each replicate and row (b, m)."""


def _part(operand: Operand, replicates: slice, rows: slice) -> Floats | float:
    if isinstance(operand, PerRow):
        return operand.tile(replicates, rows)
    if not isinstance(operand, np.ndarray):
        return operand
    return operand[rows] if operand.ndim == 1 else operand[replicates, rows]


def predicted(
    family: Family, theta: Floats, columns: Floats, last: LastPass | None = None
) -> PerRow:
    """l⁻¹(z'θ), from θ (b, r) and z (r, m). The data's own values are always exact."""
    shape = len(theta), columns.shape[1]
    rough = family is not IDENTITY and _is_rough(theta, shape[1])
    if last and rough and family is LOG:
        return PerRow(shape, last.at(theta))
    precision = np.float32 if rough else np.float64
    theta = theta.astype(precision, copy=False)

    def tile(replicates: slice, rows: slice) -> Floats:
        z: Floats = np.ascontiguousarray(columns[:, rows], precision)
        return family.mean(theta[replicates] @ z)

    return PerRow(shape, tile)


def residuals_of(
    y: Floats, family: Family, theta: Floats, columns: Floats, last: LastPass | None
) -> PerRow:
    """y − l⁻¹(z'θ), for the y that θ was fitted to."""
    if last and family is LOGIT and _is_rough(theta, len(y)):
        return PerRow((len(theta), len(y)), last.residuals(theta))
    return predicted(family, theta, columns, last).taken_from(y)


def _is_rough(theta: Floats, rows: int) -> bool:
    return len(theta) > 1 and rows > MANY_ROWS and bool(np.abs(theta).max() < LARGEST_ROUGH)


def probability_of_arm(
    arm: Integers | Floats, thetas: Sequence[Floats], columns: Floats, last: LastPass | None = None
) -> PerRow:
    """exp(z'θ_a) / Σ exp(z'θ) for each row's own a, where `thetas` leaves out θ_0 = 0.

    `last` is from the first θ's fit, to these very arms.
    """
    if last and len(thetas) == 1 and _is_rough(thetas[0], len(arm)):
        return PerRow((len(thetas[0]), len(arm)), last.propensity_scores(thetas[0]))

    def of_two(replicates: slice, rows: slice) -> Floats:
        signed = columns[:, rows] * (2 * arm[rows] - 1)
        return predicted(LOGIT, thetas[0], signed).tile(replicates, slice(None))

    def of_many(replicates: slice, rows: slice) -> Floats:
        scores = np.stack(
            [theta[replicates] @ columns[:, rows] for theta in (0 * thetas[0], *thetas)]
        )
        own = np.take_along_axis(scores, arm[None, None, rows].astype(np.intp), axis=0)
        chance: Floats = 1 / np.exp(np.minimum(scores - own, 300)).sum(axis=0)
        return chance

    return PerRow((len(thetas[0]), len(arm)), of_two if len(thetas) == 1 else of_many)


def mean(values: PerRow, times: Floats) -> Floats:
    """(b, k): Σ_i values[b, i] · times[:, i]. A mean, if `values` holds the case weights."""
    count = values.shape[0]

    @np.errstate(over="ignore", invalid="ignore")
    def total(rows: slice) -> Floats:
        columns, groups = np.ascontiguousarray(times[:, rows]).T, replicate_groups(count, rows)
        return np.concatenate([values.tile(group, rows).dot(columns) for group in groups])

    return sum_over_rows(total, values.shape)


def reweigh(weights: Floats, factor: PerRow, also: Floats | None) -> tuple[Floats, Floats]:
    """weights · factor (b, m), and Σ weights · factor² · also (b,), in one pass."""
    product = np.empty_like(weights)

    def squares(rows: slice) -> Floats:
        found = np.empty(len(weights))
        for group in replicate_groups(len(weights), rows):
            own = factor.tile(group, rows)
            own = own.astype(np.result_type(own, weights), copy=False)
            np.multiply(own, weights[group, rows], out=product[group, rows])
            if also is not None:
                own *= also[rows]
            found[group] = np.vecdot(own, product[group, rows])
        return found

    return product, sum_over_rows(squares, weights.shape)
