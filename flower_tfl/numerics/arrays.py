"""Array types, sums over rows in pieces that stay in the cache, and weighted quantiles.

Throughout the package a design is stored one *column* per array row, as (columns, rows), and
weights as (replicates, rows), so that the long axis is always the contiguous one. The heavy sums
use `dot`, because `@` keeps the interpreter's lock when its result is small.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flower_tfl.numerics.threads import MOST_THREADS, parallel_map

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

CHUNK_ROWS = 2048
TILE_CELLS = 120_000

MANY_ROWS = 1200
"""Over more rows than this, rounding in single precision averages out in a replicate's sums."""

KEPT_CELLS = 2**21
"""Up to this many values, one that is needed twice is kept rather than worked out again."""

THREADED_ROWS = 10_000
THREADED_CELLS = 500_000
"""A pass goes to threads if it has more rows, and more replicates × rows, than these."""


def keep_heap() -> None:
    """Have the allocator reuse the memory of working arrays.

    glibc hands freed memory back to the system, and faults it in again for the next array, until
    it has seen one larger block freed. This block is never touched, so it costs nothing.
    """
    np.empty(30 * 2**20, dtype=np.uint8)


def slices(length: int, size: int) -> list[slice]:
    """Cut range(length) into near-equal slices of at most `size`."""
    count = -(-length // max(size, 1))
    if count == 1:
        return [slice(0, length)]
    return [slice(i * length // count, (i + 1) * length // count) for i in range(count)]


def row_chunks(replicates: int, rows: int) -> list[slice]:
    """Cut the rows into chunks, which are longer when there are few replicates."""
    return slices(rows, max(CHUNK_ROWS, TILE_CELLS // max(replicates, 48)))


def replicate_groups(replicates: int, chunk: slice) -> list[slice]:
    """Cut the replicates so that each group, on this chunk of rows, is a cache-sized tile."""
    return slices(replicates, TILE_CELLS // (chunk.stop - chunk.start))


def sum_over_rows(
    term: Callable[[slice], Floats], shape: tuple[int, ...], chunks: Sequence[slice] = ()
) -> Floats:
    """Σ term(chunk) over the rows of a (replicates, rows) array; on threads, if that is large.

    `term` returns a new array, and may also fill its own chunk of another. The chunks, by default
    `row_chunks`, are summed in fixed parts, so the result is the same on any number of threads.
    """
    replicates, rows = shape
    chunks = chunks or row_chunks(replicates, rows)

    def total_of(part: slice) -> Floats:
        first, *others = chunks[part]
        total = term(first)
        for chunk in others:
            total += term(chunk)
        return total

    if rows <= THREADED_ROWS or replicates * rows <= THREADED_CELLS:
        return total_of(slice(None))
    parts = slices(len(chunks), -(-len(chunks) // (3 * MOST_THREADS)))
    return reduce(np.add, parallel_map(total_of, parts, pays=True))


def padded_height(count: int) -> int:
    """The number of columns to pad a design to, with zeros, before a product.

    BLAS takes columns eight at a time, and is slower over five to seven than over eight.
    """
    remainder = count % 8
    return count + 8 - remainder if remainder > 4 else count


def summing_with(columns: Floats) -> Callable[[Floats], Floats]:
    """Gives values (b, n) ↦ Σ_i values[b, i] · columns[:, i]."""
    count, rows = columns.shape
    extra = padded_height(count) - count
    if extra:
        columns = np.concatenate([columns, np.zeros((extra, rows), columns.dtype)])
    return lambda values: values.dot(columns.T)[:, :count]


def weighted_totals(weights: Floats, columns: Floats, values: Floats) -> Floats:
    """Σ_i weights[b, i] · values[i] · columns[:, i], without a product of the design's size."""

    def term(chunk: slice) -> Floats:
        totals = np.empty((len(weights), len(columns)))
        if len(weights) < len(columns):
            totals[:] = (weights[:, chunk] * values[chunk]).dot(columns[:, chunk].copy().T)
            return totals
        summed = summing_with(columns[:, chunk] * values[chunk])
        for group in replicate_groups(len(weights), chunk):
            totals[group] = summed(weights[group, chunk])
        return totals

    return sum_over_rows(term, weights.shape)


def finite_rows(values: Floats) -> Mask:
    """Which replicates are present. A masked replicate is a row of NaN."""
    finite = np.isfinite(values)
    if finite.all():  # far quicker than reducing along a short axis
        return np.ones(values.shape[:-1], dtype=bool)
    return np.asarray(finite.all(axis=-1))


def masked(values: Floats, keep: Mask) -> Floats:
    """A copy of values (b, k), with a row of NaN for each replicate that is not kept."""
    return np.where(keep[:, None], values, np.nan)


# Quantiles of a weighted sample.


MOST_REPEATS = 100
CONTINUUM = 2**30


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """NumPy's default quantiles, of the smallest sample that has this distribution.

    So a whole-number weight is the same as repeating a row, and the weights' scale does not matter.
    """
    distinct, index = np.unique(values[weights > 0], return_inverse=True)
    totals = np.bincount(index, weights[weights > 0]).astype(float)
    ends = np.cumsum(_smallest_counts(totals))
    position = (ends[-1] - 1) * levels
    ranks = np.floor(position + 1e-9)
    below, above = (
        distinct[np.minimum(np.searchsorted(ends, rank, side="right"), len(ends) - 1)]
        for rank in (ranks, ranks + 1)
    )
    return np.asarray(below + (above - below) * np.maximum(position - ranks, 0))


def _smallest_counts(weights: Floats) -> Floats:
    """Whole numbers in proportion to the weights; very large ones, if no small ones are."""
    for least in range(1, MOST_REPEATS + 1):
        counts = weights * (least / weights.min())
        if np.abs(counts - counts.round()).max() < 1e-4:
            return np.asarray(counts.round())
    return np.asarray(np.round(weights * (CONTINUUM / weights.sum())))
