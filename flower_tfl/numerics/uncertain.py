"""An estimate together with what is known of its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask, finite_rows
from flower_tfl.numerics.inference import WaldTest, wald_test

UNBOUNDED = 10**9


def df_of_clusters(clusters: int | None) -> int:
    """However many replicates there are, a covariance rests on the clusters behind them."""
    return UNBOUNDED if clusters is None else clusters - 1


def pooled_df(weights: Sequence[float], dfs: Sequence[int]) -> int:
    """Welch and Satterthwaite's, for a precision-weighted mean with these weights."""
    if min(dfs) >= UNBOUNDED:
        return UNBOUNDED
    found = np.sum(np.abs(weights)) ** 2 / np.sum(np.square(weights) / dfs)
    return min(round(found), sum(dfs))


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
        return finite_rows(self.draws)

    @property
    def exists(self) -> bool:
        return bool(self.present[0])

    @property
    def replicates(self) -> int:
        return len(self.draws) - 1

    @cached_property
    def lost(self) -> int:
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
        """Ask `has_interval` first."""
        kept = self.draws[1:][self.present[1:]]
        centred = kept - kept.mean(axis=0)
        seen: Floats = centred.T @ centred / (len(kept) - 1)
        return seen if self.extra_covariance is None else seen + self.extra_covariance

    def test(self, floor: float) -> WaldTest:
        """That it is 0, in the directions whose variance is above `floor`."""
        return wald_test(self.value, self.covariance, floor, self.df)

    def __add__(self, other: "Uncertain") -> "Uncertain":
        parts = [one.extra_covariance for one in (self, other) if one.extra_covariance is not None]
        extra_covariance = np.sum(parts, axis=0) if parts else None
        return Uncertain(self.draws + other.draws, extra_covariance, min(self.max_df, other.max_df))

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        return self + Uncertain(-other.draws, other.extra_covariance, other.max_df)

    def __matmul__(self, matrix: Floats) -> "Uncertain":
        extra_covariance = (
            None if self.extra_covariance is None else matrix.T @ self.extra_covariance @ matrix
        )
        return Uncertain(self.draws @ matrix, extra_covariance, self.max_df)
