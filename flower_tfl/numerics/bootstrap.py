"""Bootstrap replicates as rows of case weights. No table is ever resampled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl.numerics.arrays import KEPT_CELLS, Floats, Integers, keep_heap, slices

BLOCK_CELLS = 2**24
"""Most weights in a block, so that memory does not grow with B × n."""


@dataclass(frozen=True, eq=False)
class Merged:
    """Identical rows as one. first (m,): a row of each kind; kind (n,): each row's kind."""

    first: Integers
    kind: Integers


def merge_rows(columns: Sequence[np.ndarray], rows: int) -> Merged | None:
    """Find the identical rows, unless merging them would save less than a third of the work."""
    mixture = np.zeros(rows)
    for index, column in enumerate(columns, 1):  # identical rows have the same mixture
        mixture += np.fmax(column, -1e6) * math.sin(index)  # which makes a number of NaN
    mixture.sort()
    if 3 * (1 + np.count_nonzero(mixture[1:] > mixture[:-1])) > 2 * rows:
        return None  # the usual case, told quickly
    del mixture
    kind = np.zeros(rows, dtype=np.intp)
    first = np.zeros(1, dtype=np.intp)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        _, first, kind = np.unique(kind * len(values) + codes, True, True)
        if 3 * len(first) > 2 * rows:
            return None
    return Merged(first, kind)


@dataclass(frozen=True)
class Draws:
    """A site's B replicates, which its seed fixes whatever the size of the blocks.

    cluster (n,) numbers each row's cluster from 0; one weight is drawn per cluster.
    """

    seed: int
    replicates: int
    bayesian: bool
    rows: int
    cluster: Integers | None = None
    precision: type = np.float64

    def blocks(self, merged: Merged | None, width: int) -> Iterator[tuple[slice, Floats]]:
        """Replicates 1..B as c / Σc, some at a time, each block with its positions.

        `width` is the number of columns of the widest design that the block will meet.
        """
        length = self.rows if merged is None else len(merged.first)
        size = min(BLOCK_CELLS // max(length, 8 * width**2), self.replicates)
        if length * self.replicates > KEPT_CELLS // 8:
            return self._drawn(merged, length, size)
        if (merged, size) not in self._kept:
            self._kept[merged, size] = list(self._drawn(merged, length, size))
        return iter(self._kept[merged, size])

    @cached_property
    def _kept(self) -> dict[tuple[Merged | None, int], list[tuple[slice, Floats]]]:
        """A target goes through its replicates many times."""
        return {}

    def _drawn(
        self, merged: Merged | None, length: int, size: int
    ) -> Iterator[tuple[slice, Floats]]:
        keep_heap()
        generator = np.random.default_rng(self.seed)
        units = self.rows if self.cluster is None else int(self.cluster.max()) + 1
        for block in slices(self.replicates, size):
            weights = np.empty((block.stop - block.start, length), self.precision)
            for part in slices(len(weights), 2**15 // units):
                shape = (part.stop - part.start, units)
                drawn: Floats
                if self.bayesian:
                    drawn = generator.standard_exponential(shape)
                else:
                    drawn = _resample(generator, *shape)
                if self.cluster is not None:
                    drawn = drawn[:, self.cluster]
                if merged is not None:
                    drawn = np.array([np.bincount(merged.kind, row) for row in drawn])
                fixed = self.cluster is None and not self.bayesian
                total = self.rows if fixed else drawn.sum(axis=1, keepdims=True)
                np.multiply(drawn, 1 / total, out=weights[part], dtype=self.precision)
            weights.flags.writeable = False
            yield slice(block.start + 1, block.stop + 1), weights
            del weights  # before the next block is made


def _resample(generator: np.random.Generator, replicates: int, units: int) -> Floats:
    """(replicates, units): how often each unit is drawn.

    From raw bits, which are quicker than `integers` and the same in every NumPy version.
    Scaling 32 bits to a unit makes their probabilities differ by at most units / 2³².
    """
    bits = generator.bit_generator.random_raw((replicates, -(-units // 2))).astype(
        "<u8", copy=False
    )
    picks = bits.view("<u4")[:, :units].astype(np.int64)
    picks *= units
    picks >>= 32
    picks += units * np.arange(replicates)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)  # type: ignore[return-value]
