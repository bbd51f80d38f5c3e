"""An orthonormal basis for a design, so that units and redundant columns never matter."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from flower_tfl.numerics.arrays import (
    CHUNK_ROWS,
    Floats,
    Integers,
    padded_height,
    slices,
    sum_over_rows,
)
from flower_tfl.numerics.chunked import Chunked, chunks_of, column_dots, from_chunks, some_columns

REDUNDANT = 1e-9
"""A standardised column that the earlier ones explain to within this is left out."""

PAIR_CELLS = 2**22
"""Most cells in an array of column products; beyond it they are made a chunk at a time."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns Z with the span of a design X whose first column is the intercept.

    columns    (r, n)  Z; the first is all ones, and mean[Z Z'] = I
    centre     (p,)    what is taken from each column of X; 0 for the intercept
    scale      (p,)    what it is then divided by
    rotation   (p, r)  from standardised X to Z
    loadings   (r, p)  from Z back to standardised X
    redundant  (q,)    the columns of X that earlier ones explain

    `independent_rows` is how many rows a replicate draws one by one; 0 if it draws clusters.
    """

    columns: Floats
    centre: Floats
    scale: Floats
    rotation: Floats
    loadings: Floats
    redundant: Integers
    independent_rows: int = 0

    @property
    def replicates_share_hessian(self) -> bool:
        """Whether the site is large, with 50 rows or more for every direction of the design."""
        large = self.rank * (self.rank + 1) // 2 * self.columns.shape[1] > PAIR_CELLS
        return large and 50 * self.longest_row**2 < self.independent_rows

    @property
    def rank(self) -> int:
        return len(self.columns)

    def standardise(self, totals: Floats) -> Floats:
        """Rows of X, or weighted sums of them (..., p), in standard units."""
        return (totals - totals[..., :1] * self.centre) / self.scale

    def project(self, totals: Floats) -> Floats:
        """Rows of X, or weighted sums of them (..., p), as the same in Z."""
        return self.standardise(totals) @ self.rotation

    def unexplained(self, totals: Floats) -> Floats:
        """How far such rows (..., p) break the relations that hold in X, in standard units."""
        return self.standardise(totals) - self.project(totals) @ self.loadings

    def to_design(self, theta: Floats) -> Floats:
        """Coefficients of Z (..., r) as coefficients of X."""
        beta = theta @ self.rotation.T / self.scale
        beta[..., 0] -= beta @ self.centre
        return beta

    def to_columns(self) -> Floats:
        """(p, r): X = this @ Z."""
        matrix = self.loadings.T * self.scale[:, None]
        matrix[:, 0] += self.centre
        return matrix

    def relations(self) -> Floats:
        """(q, p): for each redundant column, the combination of columns of X that is 0."""
        standard = np.eye(len(self.centre)) - self.rotation @ self.loadings
        standard[np.abs(standard) < 1e3 * REDUNDANT] = 0
        combinations = standard.T[self.redundant] / self.scale * self.scale[self.redundant, None]
        combinations[:, 0] -= combinations @ self.centre
        return combinations

    def head(self, rows: int) -> "Basis":
        """The same basis, with only its first `rows` rows."""
        return replace(self, columns=some_columns(self.columns, 0, rows))

    def gram(self, weights: Floats) -> Floats:
        """(b, r, r): Σ_i weights[b, i] z_i z_i', in the precision of `weights`."""
        rank, rows = self.columns.shape
        first, _, position = _pair_index(rank)
        if len(weights) == 1 and rows <= CHUNK_ROWS:
            return ((self.columns * weights) @ self.columns.T)[None]

        def directly(chunk: slice) -> Floats:
            part = self.columns[:, chunk]
            return (weights[:, None, chunk] * part) @ part.T

        def by_pairs(chunk: slice) -> Floats:
            part = self.columns[:, chunk].astype(weights.dtype, copy=False)
            return (weights[:, chunk] @ _products(part).T).astype(np.float64, copy=False)

        if len(weights) <= 4:
            return sum_over_rows(directly, weights.shape, slices(rows, CHUNK_ROWS))
        if len(first) * rows <= PAIR_CELLS:
            pairs = (self._single_precision_pairs if weights.itemsize == 4 else self._pairs).T
            # With AVX-512, BLAS has a quicker kernel for under a million multiplications.
            size = 10**6 // pairs.size
            groups = slices(len(weights), size if size >= 24 else len(weights))
            packed = np.concatenate([weights[group] @ pairs for group in groups])
        else:
            chunks = slices(rows, max(64, 2**18 // len(first)))
            packed = sum_over_rows(by_pairs, weights.shape, chunks)
        return packed.take(position, axis=1)

    @cached_property
    def longest_row(self) -> float:
        """The largest Euclidean length of a row of Z."""
        return float(np.sqrt(column_dots(self.columns, self.columns).max()))

    @cached_property
    def _pairs(self) -> Floats:
        return _products(self.columns)

    @cached_property
    def _single_precision_pairs(self) -> Floats:
        return _products(self.columns.astype(np.float32))


@cache
def _pair_index(rank: int) -> tuple[Integers, Integers, Integers]:
    """The row and column of each pair in an upper triangle, and each cell's number as a pair."""
    first, second = np.triu_indices(rank)
    position = np.empty((rank, rank), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return first, second, position


def _products(columns: Floats) -> Floats:
    """(pairs, n): the product of each pair of columns, padded with rows of zeros for BLAS."""
    rank, rows = columns.shape
    pairs = np.empty((padded_height(rank * (rank + 1) // 2), rows), dtype=columns.dtype)
    start = 0
    for index in range(rank):
        np.multiply(columns[index], columns[index:], out=pairs[start : start + rank - index])
        start += rank - index
    pairs[start:] = 0
    return pairs


def orthonormalise(design: Floats, row_weights: Floats, independent_rows: int = 0) -> Basis:
    """The basis of a (p, n) design under row weights that sum to 1. Overwrites the design."""
    low = np.full(len(design), np.inf)
    high = np.full(len(design), -np.inf)
    centre = np.zeros(len(design))
    for chunk in chunks_of(design):
        part = design[:, chunk]
        low = np.minimum(low, part.min(axis=1))
        high = np.maximum(high, part.max(axis=1))
        centre += part @ row_weights[chunk]
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high - low <= 1e-14 * size
    centre = np.where(constant, low, centre)
    scale = np.where(constant, np.where(size > 0, size, 1), high - low)
    centre[0] = 0

    def centred(chunk: slice) -> Floats:
        return np.asarray(design[:, chunk] - centre[:, None])

    triangle: Any = np.zeros((0, len(design)))
    for chunk in slices(len(row_weights), CHUNK_ROWS):
        block = (centred(chunk) / scale[:, None] * np.sqrt(row_weights[chunk])).T
        triangle = np.linalg.qr(np.vstack([triangle, block]) if chunk.start else block, mode="r")
    kept = _independent_columns(triangle)
    if len(kept) == len(design):
        directions = np.eye(len(kept))
        upper = triangle
    else:
        directions, upper = np.linalg.qr(triangle[:, kept])
    signs = np.sign(np.diag(upper))
    rotation = np.zeros((len(design), len(kept)))
    rotation[kept] = np.linalg.inv(upper) * signs

    to_basis = rotation.T / scale
    columns = from_chunks((len(kept), len(row_weights)), lambda chunk: to_basis @ centred(chunk))
    if not isinstance(design, Chunked):
        for chunk in chunks_of(design):
            design[: len(kept), chunk] = columns[:, chunk]
        columns = design[: len(kept)]
    redundant = np.flatnonzero(~rotation.any(axis=1))
    loadings = (directions * signs).T @ triangle
    return Basis(columns, centre, scale, rotation, loadings, redundant, independent_rows)


def _independent_columns(triangle: Floats) -> list[int]:
    """Going left to right, the columns that earlier ones do not explain."""
    rows, count = triangle.shape
    if rows == count and np.abs(np.diag(triangle)).min() > REDUNDANT:
        return list(range(count))
    kept: list[int] = []
    directions = np.zeros((rows, 0))
    for index, column in enumerate(triangle.T):
        for _ in range(2):  # the second sweep removes the rounding of the first
            column = column - directions @ (directions.T @ column)
        length = np.linalg.norm(column)
        if length > REDUNDANT:
            kept.append(index)
            directions = np.column_stack([directions, column / length])
    return kept
