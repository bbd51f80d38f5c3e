"""Lazy arrays, worked out a chunk of the table's rows at a time and never held whole.

A `Chunked` stands in for a (q, n) array: a large site's design, or a value for every replicate and
row. Arithmetic on it gives another, and a product that sums over the rows goes chunk by chunk. So
the statistics are written once, for arrays: `mean(c * e / pi, eta)` reads as the formula does.
`np.asarray` makes it a plain array, and so does `values[0]`.

The class and its operations come first, and then every replicate's fitted values in this form.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csc_array

from flower_tfl.numerics.arrays import (
    CHUNK_ROWS,
    MANY_ROWS,
    TILE_CELLS,
    Floats,
    Integers,
    slices,
    sum_over_rows,
)
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family
from flower_tfl.numerics.matrices import length

LONG = 30_000
"""Beyond so many rows, working a chunk at a time is no slower."""


class Chunked(NDArrayOperatorsMixin):
    """An array of `shape`, whose `part(rows)` works out its values for a slice of the table's rows.

    The latest part is kept, for formulas that use it twice.
    """

    ndim = 2

    def __init__(self, shape: tuple[int, ...], part: Callable[[slice], Floats]) -> None:
        self.shape = shape
        self._part = part
        self._last: tuple[slice | None, Floats] = None, np.zeros(0)

    def part(self, rows: slice) -> Floats:
        last = self._last  # read once, since another thread may replace it
        if last[0] != rows:
            last = (rows, self._part(rows))
            self._last = last
        return last[1]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            height = len(range(len(self))[key])
            return from_chunks((height, self.shape[1]), lambda rows: self.part(rows)[key])
        if isinstance(key, tuple) and isinstance(key[1], slice):
            return self.part(key[1])[key[0]]
        return np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        array = np.empty(self.shape, dtype)
        for rows in chunks_of(self):
            array[:, rows] = self.part(rows)
        return array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            arrays = (np.asarray(operand) if operand is self else operand for operand in inputs)
            return getattr(ufunc, method)(*arrays, **options)
        if ufunc is np.matmul:
            return _product(*inputs)
        shape = np.broadcast_shapes(*(getattr(operand, "shape", ()) for operand in inputs))
        return from_chunks(shape, lambda rows: ufunc(*(_part(operand, rows) for operand in inputs)))


@dataclass(frozen=True)
class _Transposed:
    """`Chunked.T`, which can only be an operand of `@`."""

    of: Chunked

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> Any:
        return _product(*inputs) if ufunc is np.matmul else NotImplemented


def from_chunks(shape: tuple[int, ...], part: Callable[[slice], Floats]) -> Floats:
    """A `Chunked`, typed as the array that it stands in for."""
    return cast(Floats, Chunked(shape, part))


def chunks_of(values: Floats | Chunked) -> list[slice]:
    """Slices of the rows. They are shorter where `values` has very many replicates."""
    height = max(math.prod(values.shape[:-1]), 1)
    return slices(values.shape[-1], min(2 * CHUNK_ROWS, 8 * TILE_CELLS // height))


def stacked(parts: Sequence[Floats]) -> Floats:
    """`np.vstack`, which stays lazy if any of the parts is."""
    if not any(isinstance(part, Chunked) for part in parts):
        return np.vstack(parts)
    shape = sum(map(len, parts)), parts[0].shape[1]
    return from_chunks(shape, lambda rows: np.vstack([part[:, rows] for part in parts]))


def column_dots(left: Floats, right: Floats) -> Floats:
    """(n,): Σ_j left[j] · right[j]."""
    dots = np.empty(left.shape[1])
    for rows in chunks_of(left):
        dots[rows] = np.einsum("ij,ij->j", left[:, rows], right[:, rows])
    return dots


def in_chunks(values: Floats) -> Floats:
    """A long array as a `Chunked`, so that nothing which is worked out from it is held whole."""
    if isinstance(values, Chunked) or values.shape[1] <= LONG:
        return values
    return from_chunks(values.shape, lambda rows: values[:, rows])


def made_like(model: Floats, height: int, part: Callable[[slice], Floats]) -> Floats:
    """An array as long as `model`, from its parts. It is held whole only if `model` is."""
    if isinstance(model, Chunked):
        return from_chunks((height, model.shape[1]), part)
    return part(slice(0, model.shape[1]))


def some_columns(values: Floats, start: int, count: int) -> Floats:
    """`values[:, start : start + count]`, held whole only if `values` is."""

    def part(rows: slice) -> Floats:
        first, last, _ = rows.indices(count)
        return values[:, start + first : start + last]

    if isinstance(values, Chunked):
        return from_chunks((len(values), count), part)
    return part(slice(None))


def tiled(values: Floats, times: int) -> Floats:
    """(1, times × n): `np.tile`, which for a long vector is never held whole."""
    size = len(values)
    if size <= LONG:
        return np.tile(values, (1, times))
    length = times * size
    return from_chunks(
        (1, length), lambda rows: values[None, np.arange(*rows.indices(length)) % size]
    )


def membership(group: Integers, count: int) -> Any:
    """(count, n), sparse: 1 where a row is in a group."""
    return csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), (count, len(group)))


def sums_by(group: Integers, count: int, values: Floats) -> Floats:
    """(q, count): the sums of values (q, n) over each group's rows."""
    if len(values) == 1:
        return np.bincount(group, np.asarray(values)[0], count).astype(float, copy=False)[None]
    if not isinstance(values, Chunked):
        return np.asarray(membership(group, count) @ values.T).T
    sums = np.zeros((count, len(values)))
    for rows in chunks_of(values):
        groups_in_chunk, index = np.unique(group[rows], return_inverse=True)
        sums[groups_in_chunk] += membership(index, len(groups_in_chunk)) @ values[:, rows].T
    return sums.T


def _part(operand: Any, rows: slice) -> Any:
    """An operand's values for a slice of the rows. One that broadcasts is left as it is."""
    if isinstance(operand, Chunked):
        return operand.part(rows)
    return operand[..., rows] if np.shape(operand)[-1:] not in ((), (1,)) else operand


def _product(left: Any, right: Any) -> Any:
    """`left @ right`, where either may be lazy. It stays lazy unless it sums over the rows."""
    if isinstance(right, Chunked) and left.ndim == 2:
        return from_chunks((len(left), right.shape[1]), lambda rows: left @ right.part(rows))
    if isinstance(right, Chunked):
        return np.concatenate([left @ right.part(rows) for rows in chunks_of(right)])
    other = right.of if isinstance(right, _Transposed) else right.T

    def term(rows: slice) -> Floats:
        return np.asarray(_part(left, rows) @ _part(other, rows).T)

    return sum_over_rows(term, (1, left.shape[-1]), chunks_of(left))


# Fitted values that reuse the exponentials of the solver's last pass over the rows.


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
        """A function that gives exp(z'θ) for a slice of the rows.

        The solution is a tiny step δ beyond the last pass, and exp(z'δ) is then 1 + z'δ. A
        replicate that is further off has its exponentials worked out afresh.
        """
        far = ~(length(theta - self.theta) < TINY)
        if far.any():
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
        """(b, n): the fitted probability of the outcome that each row had."""
        odds = self._part(theta)

        @np.errstate(divide="ignore", over="ignore")  # odds may be 0 or infinite
        def part(rows: slice) -> Floats:
            against = odds(rows)
            np.divide(1, against, out=against)
            against += 1
            return np.divide(1, against, out=against)

        return from_chunks(self.values.shape, part)

    def residuals(self, theta: Floats) -> Floats:
        """Each row's outcome less the probability of an event."""
        odds = self._part(theta)
        sign = np.sign(self.columns[0])

        def part(rows: slice) -> Floats:
            divisor = odds(rows)
            divisor += 1
            np.divide(sign[rows], divisor, out=divisor)
            return divisor

        return from_chunks(self.values.shape, part)


# Fitted values (b, m) for every replicate and row, and sums over them.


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
        own_arm = np.take_along_axis(scores, arm[None, None, rows].astype(np.intp), axis=0)
        return np.asarray(1 / np.exp(np.minimum(scores - own_arm, 300)).sum(axis=0))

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
        part = factor[:, rows]
        np.multiply(part, weights[:, rows], out=product[:, rows])
        return np.asarray(
            np.vecdot(part if also is None else part * also[rows], product[:, rows]), float
        )

    return product, sum_over_rows(squares, weights.shape, chunks_of(weights))
