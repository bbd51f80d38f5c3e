"""A lazy array, worked out a chunk of the table's rows at a time and never held whole.

A `Chunked` stands in for a (q, n) array: a large site's design, or a value for every replicate and
row. Arithmetic on it gives another, and a product that sums over the rows goes chunk by chunk. So
the statistics are written once, for arrays. `np.asarray` makes it whole, and so does `values[0]`.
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
    TILE_CELLS,
    Floats,
    Integers,
    slices,
    sum_over_rows,
)

LONG = 30_000
"""Beyond so many rows, working a chunk at a time is no slower."""


class Chunked(NDArrayOperatorsMixin):
    """`part(rows)` gives some of its columns. The last is kept, for formulas that use it twice."""

    ndim = 2

    def __init__(self, shape: tuple[int, ...], part: Callable[[slice], Floats]) -> None:
        self.shape, self._part = shape, part
        self._last: tuple[slice | None, Floats] = None, np.zeros(0)

    def part(self, rows: slice) -> Floats:
        if (last := self._last)[0] != rows:
            last = self._last = rows, self._part(rows)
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
        whole = np.empty(self.shape, dtype)
        for rows in chunks_of(self):
            whole[:, rows] = self.part(rows)
        return whole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            whole = (np.asarray(one) if one is self else one for one in inputs)
            return getattr(ufunc, method)(*whole, **options)
        if ufunc is np.matmul:
            return _product(*inputs)
        shape = np.broadcast_shapes(*(getattr(one, "shape", ()) for one in inputs))
        return from_chunks(shape, lambda rows: ufunc(*(_part(one, rows) for one in inputs)))


@dataclass(frozen=True)
class _Transposed:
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
    """`np.vstack`."""
    if not any(isinstance(one, Chunked) for one in parts):
        return np.vstack(parts)
    shape = sum(map(len, parts)), parts[0].shape[1]
    return from_chunks(shape, lambda rows: np.vstack([one[:, rows] for one in parts]))


def column_dots(one: Floats, other: Floats) -> Floats:
    """(n,): Σ_j one[j] · other[j]."""
    dots = np.empty(one.shape[1])
    for rows in chunks_of(one):
        dots[rows] = np.einsum("ij,ij->j", one[:, rows], other[:, rows])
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

    return (
        from_chunks((len(values), count), part)
        if isinstance(values, Chunked)
        else part(slice(None))
    )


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
        met, index = np.unique(group[rows], return_inverse=True)
        sums[met] += membership(index, len(met)) @ values[:, rows].T
    return sums.T


def _part(operand: Any, rows: slice) -> Any:
    if isinstance(operand, Chunked):
        return operand.part(rows)
    return operand[..., rows] if np.shape(operand)[-1:] not in ((), (1,)) else operand


def _product(left: Any, right: Any) -> Any:
    if isinstance(right, Chunked) and left.ndim == 2:
        return from_chunks((len(left), right.shape[1]), lambda rows: left @ right.part(rows))
    if isinstance(right, Chunked):
        return np.concatenate([left @ right.part(rows) for rows in chunks_of(right)])
    other = right.of if isinstance(right, _Transposed) else right.T

    def term(rows: slice) -> Floats:
        return np.asarray(_part(left, rows) @ _part(other, rows).T)

    return sum_over_rows(term, (1, left.shape[-1]), chunks_of(left))
