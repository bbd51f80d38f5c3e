"""Noisy means over a site's patients, however many rows each has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.private.interface import NoisySums, Rows
from flower_tfl.numerics.arrays import Floats

RowVectors = Callable[[Rows], Floats]
"""(q, rows). A row's vector may depend on that row alone."""

ROW_COUNTS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128])
SHARE_FOR_ROW_COUNTS = 0.04


@dataclass(frozen=True)
class NoisyMeans:
    """A row counts as 1 / `full_rows` of a patient, or less if its patient has more rows than that.

    So a patient's vector is no longer than the longest of their rows'. `patients` is the noisy
    count in those terms.
    """

    sums: NoisySums
    full_rows: int = 1
    patients: float = 1

    def of_patients(self, rows: Rows, values: Floats) -> Floats:
        if rows.starts is None:
            return values
        return rows.by_patient(values / np.maximum(rows.rows_of_patient, self.full_rows))

    def mean(self, vectors: RowVectors, bound: float, share: float) -> Floats:
        total = self.sums.noisy_sum(
            lambda rows: self.of_patients(rows, vectors(rows)), bound, share
        )
        return total / self.patients

    def noise_sd(self, bound: float, share: float) -> float:
        return self.sums.noise_sd(bound, share) / self.patients


def count_patients(sums: NoisySums, share: float) -> NoisyMeans:
    means = NoisyMeans(sums, _usual_rows(sums) if sums.has_repeated_rows else 1)
    (count,) = means.mean(lambda rows: np.ones((1, rows.size)), 1, share)
    return replace(means, patients=max(float(count), 1))


def _usual_rows(sums: NoisySums) -> int:
    """The rows of a patient, up to which nine in ten of all rows lie, from a noisy histogram."""

    def in_bins(rows: Rows) -> Floats:
        bins = np.searchsorted(ROW_COUNTS[:-1], rows.rows_of_patient)
        return rows.by_patient(indicators(bins, len(ROW_COUNTS)) / rows.rows_of_patient)

    counts = sums.noisy_sum(in_bins, 1, SHARE_FOR_ROW_COUNTS)
    is_seen = counts > 3 * sums.noise_sd(1, SHARE_FOR_ROW_COUNTS) + 0.5
    total = np.cumsum(counts * is_seen * ROW_COUNTS)
    return int(ROW_COUNTS[np.searchsorted(total, 0.9 * total[-1])])


def indicators(levels: np.ndarray, count: int) -> Floats:
    """(count, rows)"""
    return np.asarray(levels == np.arange(count)[:, None], dtype=float)


def outer_products(vectors: Floats) -> Floats:
    """The lower triangle of each v v', scaled so that its length is that of v, squared."""
    first, second = np.tril_indices(len(vectors))
    scale = np.where(first == second, 1, math.sqrt(2))[:, None]
    return np.asarray(vectors[first] * vectors[second] * scale)


def from_triangle(entries: Floats) -> Floats:
    """The symmetric matrix for a sum of `outer_products`."""
    size = math.isqrt(2 * len(entries))
    first, second = np.tril_indices(size)
    matrix = np.zeros((size, size))
    scaled = entries / np.where(first == second, 1, math.sqrt(2))
    matrix[first, second] = matrix[second, first] = scaled
    return matrix
