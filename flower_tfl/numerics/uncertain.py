"""An estimate together with what is known of its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask, finite_rows
from flower_tfl.numerics.inference import WaldTest, wald_test

UNBOUNDED = 10**9


def cluster_freedom(clusters: int | None) -> int:
    """However many replicates there are, a covariance rests on the clusters behind them."""
    return UNBOUNDED if clusters is None else clusters - 1


def pooled_freedom(weights: Sequence[float], freedoms: Sequence[int]) -> int:
    """Welch and Satterthwaite's, for a precision-weighted mean with these weights."""
    if min(freedoms) >= UNBOUNDED:
        return UNBOUNDED
    found = np.sum(np.abs(weights)) ** 2 / np.sum(np.square(weights) / freedoms)
    return min(round(found), sum(freedoms))


@final
@dataclass(frozen=True, eq=False)
class Uncertain:
    """A vector in the data (row 0 of `draws`) and in each replicate; a lost one is a row of NaN.

    Row b always goes with the target's replicate b, so sums and differences keep their covariance.

    unseen        covariance that the replicates do not show, independent of all else
    most_freedom  a bound on the covariance's degrees of freedom, other than the replicates' number
    """

    draws: Floats
    unseen: Floats | None = None
    most_freedom: int = UNBOUNDED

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
    def freedom(self) -> int:
        return min(self.replicates - self.lost - 1, self.most_freedom)

    @property
    def cluster_df(self) -> int | None:
        """The degrees of freedom of a t interval; None without clusters, for a normal one."""
        return self.most_freedom if self.most_freedom < UNBOUNDED else None

    @cached_property
    def covariance(self) -> Floats:
        """Ask `has_interval` first."""
        kept = self.draws[1:][self.present[1:]]
        centred = kept - kept.mean(axis=0)
        seen: Floats = centred.T @ centred / (len(kept) - 1)
        return seen if self.unseen is None else seen + self.unseen

    def test(self, floor: float) -> WaldTest:
        """That it is 0, in the directions whose variance is above `floor`."""
        return wald_test(self.value, self.covariance, floor, self.freedom)

    def __add__(self, other: "Uncertain") -> "Uncertain":
        parts = [one.unseen for one in (self, other) if one.unseen is not None]
        unseen = np.sum(parts, axis=0) if parts else None
        return Uncertain(
            self.draws + other.draws, unseen, min(self.most_freedom, other.most_freedom)
        )

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        return self + Uncertain(-other.draws, other.unseen, other.most_freedom)

    def __matmul__(self, matrix: Floats) -> "Uncertain":
        unseen = None if self.unseen is None else matrix.T @ self.unseen @ matrix
        return Uncertain(self.draws @ matrix, unseen, self.most_freedom)
