"""Array types, and cutting work into pieces that stay in the processor's cache.

Throughout the package a design is stored one *column* per array row, as (columns, rows), and
weights as (replicates, rows), so that the long axis is always the contiguous one.
The heavy sums use `dot`, because `@` keeps the interpreter's lock when its result is small.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

CHUNK_ROWS = 2048
TILE_CELLS = 98_000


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
    return slices(rows, max(CHUNK_ROWS, TILE_CELLS // max(replicates, 48)))


def tiles(replicates: int, rows: int) -> Iterator[tuple[slice, slice]]:
    """Cover a (replicates, rows) array with cache-sized tiles."""
    for chunk in row_chunks(replicates, rows):
        for group in slices(replicates, TILE_CELLS // (chunk.stop - chunk.start)):
            yield group, chunk


def weighted_totals(weights: Floats, columns: Floats, values: Floats) -> Floats:
    """Σ_i weights[b, i] · values[i] · columns[:, i], without a product of the design's size."""
    totals = np.zeros((len(weights), len(columns)))
    for chunk in row_chunks(len(weights), len(values)):
        if len(weights) < len(columns):
            totals += (weights[:, chunk] * values[chunk]).dot(columns[:, chunk].copy().T)
            continue
        products = np.multiply(columns[:, chunk], values[chunk], dtype=weights.dtype)
        for group in slices(len(weights), TILE_CELLS // products.shape[1]):
            totals[group] += weights[group, chunk] @ products.T
    return totals


def finite_rows(values: Floats) -> Mask:
    """Which replicates are present. A masked replicate is a row of NaN."""
    present: Mask = np.isfinite(values).all(axis=-1)  # type: ignore[assignment]
    return present


def masked(values: Floats, keep: Mask) -> Floats:
    return np.where(keep[:, None], values, np.nan)
