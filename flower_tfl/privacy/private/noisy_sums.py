"""The proof of the private exchange is `PrivateRows.noisy_sum`. All else is post-processing.

Adding or removing a patient moves a sum by one vector, whose length is at most GRID. Discrete
Gaussian noise with an SD of GRID / √(2ρ) makes that ρ-zCDP (Canonne, Kamath and Steinke, 2020),
and the ρ of sums add up, however each was chosen from the earlier ones (Bun and Steinke, 2016).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.private.interface import PatientVectors, Rows, lengths
from flower_tfl.numerics.arrays import Floats, Integers

Noise = Callable[[Integers, float], Integers]
"""Adds noise with a given SD to each of some whole numbers."""

GRID = 2**24
"""Vectors are summed as whole numbers, so a sum has no rounding that other patients could move."""

LONGEST = 0.999 * GRID
"""The rest is a margin for the rounding within a vector, and in the shares."""

BLOCK_ROWS, KEPT_ROWS = 4096, 200_000


class PrivateRows:
    """A site's rows, which answer only noisy sums, until they have spent `rho`."""

    def __init__(self, table: Table, rho: float, noise: Noise) -> None:
        self._table, self._rho, self._noise = _in_order_of_patient(table), rho, noise
        self._kept = list(_blocks(self._table)) if table.rows <= KEPT_ROWS else []
        self.has_repeated_rows = table.cluster is not None
        self.left = 1.0

    def noisy_sum(self, vectors: PatientVectors, bound: float, share: float) -> Floats:
        """The sum of the patients' vectors, each cut to the length `bound`, with noise."""
        if not 0 < share <= self.left + 1e-9:
            raise ValueError(f"a sum asked for {share} of the budget, and {self.left} is left")
        self.left -= share
        totals = []
        for rows in self._kept or _blocks(self._table):
            with np.errstate(all="ignore"):
                v = vectors(rows) / bound
                length = lengths(v)
                cut = np.where(np.isfinite(length), v * (LONGEST / np.maximum(length, 1)), 0)
            totals.append(cut.astype(np.int64).sum(axis=1))  # rounds towards 0
        noisy = self._noise(np.sum(totals, axis=0), GRID / math.sqrt(2 * share * self._rho))
        return np.asarray(noisy * (bound / LONGEST))

    def noise_sd(self, bound: float, share: float) -> float:
        return bound * GRID / LONGEST / math.sqrt(2 * share * self._rho)


def _in_order_of_patient(table: Table) -> Table:
    if table.cluster is None:
        return table
    order = np.argsort(table.cluster, kind="stable")
    columns = {name: values[order] for name, values in table.columns.items()}
    return Table(table.place, columns, table.rows, cluster=table.cluster[order])


def _blocks(table: Table) -> Iterator[Rows]:
    """Of whole patients. There is one even if the table is empty."""
    patient, start = table.cluster, 0
    while True:
        stop, starts = min(start + BLOCK_ROWS, table.rows), None
        if patient is not None and stop:
            stop = int(np.searchsorted(patient, patient[stop - 1], side="right"))
            starts = np.flatnonzero(np.diff(patient[start:stop], prepend=-1))
        columns = {name: values[start:stop] for name, values in table.columns.items()}
        yield Rows(columns, stop - start, starts)
        if (start := stop) == table.rows:
            return
