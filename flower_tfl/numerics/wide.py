"""An array with a column for each of millions of rows, that is never held whole.

A `Wide` stands in for a (q, n) array. Arithmetic on it gives another, and a product that sums over
the rows is worked out a chunk at a time. So the statistics are written once, for arrays.
`np.asarray`
makes it whole, for the rare fit that needs more.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from flower_tfl.numerics.arrays import CHUNK_ROWS, Floats, slices, sum_over_rows


class Wide(NDArrayOperatorsMixin):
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
            return wide((height, self.shape[1]), lambda rows: self.part(rows)[key])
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
        return wide(shape, lambda rows: ufunc(*(_part(one, rows) for one in inputs)))


@dataclass(frozen=True)
class _Transposed:
    of: Wide

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> Any:
        return _product(*inputs) if ufunc is np.matmul else NotImplemented


def wide(shape: tuple[int, ...], part: Callable[[slice], Floats]) -> Floats:
    return cast(Floats, Wide(shape, part))


def chunks_of(values: Floats | Wide) -> list[slice]:
    return slices(values.shape[-1], 2 * CHUNK_ROWS)


def stacked(parts: Sequence[Floats]) -> Floats:
    """`np.vstack`."""
    if not any(isinstance(one, Wide) for one in parts):
        return np.vstack(parts)
    shape = sum(map(len, parts)), parts[0].shape[1]
    return wide(shape, lambda rows: np.vstack([one[:, rows] for one in parts]))


def column_dots(one: Floats, other: Floats) -> Floats:
    """(n,): Σ_j one[j] · other[j]."""
    dots = np.empty(one.shape[1])
    for rows in chunks_of(one):
        dots[rows] = np.einsum("ij,ij->j", one[:, rows], other[:, rows])
    return dots


def like(model: Floats, matrix: Floats, values: Floats) -> Floats:
    """matrix @ values, held whole only if `model` is."""
    if not isinstance(model, Wide):
        return matrix @ values
    return wide((len(matrix), values.shape[1]), lambda rows: matrix @ values[:, rows])


def _part(operand: Any, rows: slice) -> Any:
    if isinstance(operand, Wide):
        return operand.part(rows)
    return operand[..., rows] if np.shape(operand)[-1:] not in ((), (1,)) else operand


def _product(left: Any, right: Any) -> Any:
    if isinstance(right, Wide) and left.ndim == 2:
        return like(cast(Floats, right), left, cast(Floats, right))
    if isinstance(right, Wide):
        return np.concatenate([left @ right.part(rows) for rows in chunks_of(right)])
    other = right.of if isinstance(right, _Transposed) else right.T

    def term(rows: slice) -> Floats:
        return np.asarray(_part(left, rows) @ _part(other, rows).T)

    return sum_over_rows(term, (1, left.shape[-1]), chunks_of(left))
