"""Uncertainty as replicates.

In order: the bootstrap's weights; normal draws, for when only a covariance is known; Wald tests and
critical values; and `Uncertain`, an estimate with its replicates.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import final

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from flower_tfl.numerics.arrays import (
    KEPT_CELLS,
    Floats,
    Integers,
    Mask,
    finite_rows,
    keep_heap,
    slices,
)

# Bootstrap replicates as rows of case weights. No table is ever resampled.


BLOCK_CELLS = 2**24
"""Most weights in a block, so that memory does not grow with B × n."""


@dataclass(frozen=True, eq=False)
class Merged:
    """Identical rows, to be treated as one.

    `first` (m,) is the position of one row of each kind, and `kind` (n,) is each row's kind.
    """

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
        _, first, kind = np.unique(
            kind * len(values) + codes, return_index=True, return_inverse=True
        )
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
        """Blocks that are small enough to keep, since a target uses its replicates many times."""
        return {}

    def _drawn(
        self, merged: Merged | None, length: int, size: int
    ) -> Iterator[tuple[slice, Floats]]:
        """Draw the weights afresh, in blocks of at most `size` replicates and `length` rows."""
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
                has_fixed_total = self.cluster is None and not self.bayesian
                total = self.rows if has_fixed_total else drawn.sum(axis=1, keepdims=True)
                np.multiply(drawn, 1 / total, out=weights[part], dtype=self.precision)
            weights.flags.writeable = False
            yield slice(block.start + 1, block.stop + 1), weights
            del weights  # before the next block is made


def _resample(generator: np.random.Generator, replicates: int, units: int) -> Floats:
    """(replicates, units): how often each unit is drawn.

    From raw bits, which are quicker than `integers` and the same in every NumPy version.
    Scaling 32 bits to a unit makes their probabilities differ by at most units / 2³².
    """
    bits = generator.bit_generator.random_raw((replicates, -(-units // 2)))
    bits = bits.astype("<u8", copy=False)
    picks = bits.view("<u4")[:, :units].astype(np.int64)
    picks *= units
    picks >>= 32
    picks += units * np.arange(replicates)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)  # type: ignore[return-value]


# Replicates drawn from a normal distribution, where only a covariance is known.


def generator_for(seed: int, name: str) -> np.random.Generator:
    """A generator that depends only on the seed and the name, so that each name has its own."""
    digest = hashlib.sha256(f"{seed}\0{name}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def square_root(covariance: Floats, standard: Floats) -> Floats:
    """S with S'S = covariance, taken in the coordinates to which `standard` leads."""
    values, vectors = np.linalg.eigh(standard @ covariance @ standard.T)
    root: Floats = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ np.linalg.inv(standard).T
    return root


def standard_normals(generator: np.random.Generator, count: int, size: int) -> Floats:
    """(count, size) normal draws, with mean 0 and, if count > size, exactly unit covariance."""
    z = generator.standard_normal((count, size))
    z -= z.mean(axis=0)
    if count <= size:
        return z
    root: Floats = np.linalg.cholesky(z.T @ z / (count - 1))
    return z @ np.linalg.inv(root).T


# Wald tests and critical values.


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df: int
    p_value: float


def wald_test(estimate: Floats, covariance: Floats, floor: float, covariance_df: int) -> WaldTest:
    """Hotelling's test of estimate = 0, over the directions whose variance is above `floor`.

    `covariance_df` is the covariance's replicates less one. A chi-square would take that covariance
    as known, and reject too often when there are many terms.
    """
    values, vectors = np.linalg.eigh(covariance)
    varies = values > floor
    statistic = float((((estimate @ vectors) ** 2)[varies] / values[varies]).sum())
    df = int(varies.sum())
    if not df:
        return WaldTest(statistic, df, 1.0)
    denominator_df = max(covariance_df - df + 1, 1)
    f_statistic = statistic * denominator_df / (covariance_df * df)
    return WaldTest(statistic, df, float(fdtrc(df, denominator_df, f_statistic)))


def two_sided_p(estimate: float, std_error: float, df: int | None = None) -> float:
    """The p-value of estimate = 0, by Student's t, or without `df` by the normal distribution."""
    if std_error == 0:
        return float(estimate == 0)
    if df is None:
        return math.erfc(abs(estimate) / std_error / math.sqrt(2))
    return float(2 * stdtr(df, -abs(estimate) / std_error))


def critical_value(level: float, df: int | None = None) -> float:
    """The half-width of a two-sided interval, in standard errors: t, or without `df` normal."""
    tail = (1 - level) / 2
    return -NormalDist().inv_cdf(tail) if df is None else -float(stdtrit(df, tail))


def simultaneous_critical_value(covariance: Floats, level: float, df: int | None = None) -> float:
    """The `level` quantile of max |Z|, or max |t|, from 200,000 fixed draws: good to about 0.3%."""
    spread = np.sqrt(np.diag(covariance))
    varies = spread > 0
    if varies.sum() < 2:
        return critical_value(level, df)
    correlation = covariance[np.ix_(varies, varies)] / np.outer(spread[varies], spread[varies])
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.where(values > 1e-10, values, 0)) @ vectors.T
    generator = np.random.default_rng(0)
    batches = (generator.standard_normal((len(root), 20_000)) for _ in range(10))
    largest = np.concatenate([np.abs(root @ normals).max(axis=0) for normals in batches])
    if df is not None:
        largest /= np.sqrt(generator.chisquare(df, len(largest)) / df)
    return max(float(np.quantile(largest, level)), critical_value(level, df))


# An estimate together with what is known of its error.


UNBOUNDED = 10**9
"""Degrees of freedom that stand for no limit."""


def df_of_clusters(clusters: int | None) -> int:
    """The most degrees of freedom that the clusters allow, however many replicates there are."""
    return UNBOUNDED if clusters is None else clusters - 1


def pooled_df(weights: Sequence[float], dfs: Sequence[int]) -> int:
    """Welch–Satterthwaite degrees of freedom of a precision-weighted mean with these weights."""
    if min(dfs) >= UNBOUNDED:
        return UNBOUNDED
    df = np.sum(np.abs(weights)) ** 2 / np.sum(np.square(weights) / dfs)
    return min(round(df), sum(dfs))


@final
@dataclass(frozen=True, eq=False)
class Uncertain:
    """A vector in the data (row 0 of `draws`) and in each replicate; a lost one is a row of NaN.

    Row b always goes with the target's replicate b, so sums and differences keep their covariance.

    extra_covariance  covariance that the replicates do not show, independent of all else
    max_df  a bound on the covariance's degrees of freedom, other than the replicates' number
    """

    draws: Floats
    extra_covariance: Floats | None = None
    max_df: int = UNBOUNDED

    @property
    def value(self) -> Floats:
        value: Floats = self.draws[0]
        return value

    @cached_property
    def present(self) -> Mask:
        """(1 + B,): whether the estimate, and each replicate, could be worked out."""
        return finite_rows(self.draws)

    @property
    def exists(self) -> bool:
        return bool(self.present[0])

    @property
    def replicates(self) -> int:
        return len(self.draws) - 1

    @cached_property
    def lost(self) -> int:
        """The number of replicates that are masked."""
        return int((~self.present[1:]).sum())

    @property
    def has_interval(self) -> bool:
        """It exists, and at least half of the replicates remain, and at least two."""
        return self.exists and self.replicates - self.lost >= max(2, self.replicates / 2)

    @property
    def df(self) -> int:
        return min(self.replicates - self.lost - 1, self.max_df)

    @property
    def cluster_df(self) -> int | None:
        """The degrees of freedom of a t interval; None without clusters, for a normal one."""
        return self.max_df if self.max_df < UNBOUNDED else None

    @cached_property
    def covariance(self) -> Floats:
        """Of the replicates that remain, plus `extra_covariance`. Ask `has_interval` first."""
        kept = self.draws[1:][self.present[1:]]
        centred = kept - kept.mean(axis=0)
        sampled: Floats = centred.T @ centred / (len(kept) - 1)
        return sampled if self.extra_covariance is None else sampled + self.extra_covariance

    def test(self, floor: float) -> WaldTest:
        """Test that the vector is 0, in the directions whose variance is above `floor`."""
        return wald_test(self.value, self.covariance, floor, self.df)

    def __add__(self, other: "Uncertain") -> "Uncertain":
        parts = [
            term.extra_covariance for term in (self, other) if term.extra_covariance is not None
        ]
        extra_covariance = np.sum(parts, axis=0) if parts else None
        return Uncertain(self.draws + other.draws, extra_covariance, min(self.max_df, other.max_df))

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        return self + Uncertain(-other.draws, other.extra_covariance, other.max_df)

    def __matmul__(self, matrix: Floats) -> "Uncertain":
        extra_covariance = (
            None if self.extra_covariance is None else matrix.T @ self.extra_covariance @ matrix
        )
        return Uncertain(self.draws @ matrix, extra_covariance, self.max_df)
