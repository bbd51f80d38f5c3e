"""All that a private fit can ask of a site's rows. `privacy/private/noisy_sums.py` answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.study.design import Columns, Model


@dataclass(frozen=True, eq=False)
class Rows:
    """Some patients' rows, each patient's together. Arrays are (quantities, rows).

    starts  where each patient's rows begin; None if every row is a patient
    """

    columns: Columns
    size: int
    starts: Integers | None = None
    _designs: dict[Model, Floats] = field(default_factory=dict)

    def design(self, model: Model) -> Floats:
        if model not in self._designs:
            self._designs[model] = model.matrix(self.columns, self.size)
        return self._designs[model]

    def by_patient(self, values: Floats) -> Floats:
        """(q, patients): the sums over each patient's rows."""
        return values if self.starts is None else np.add.reduceat(values, self.starts, axis=1)

    @cached_property
    def rows_of_patient(self) -> Integers:
        """(rows,): how many its patient has."""
        if self.starts is None:
            return np.ones(self.size, dtype=np.intp)
        counts = np.diff(self.starts, append=self.size)
        return np.repeat(counts, counts)


PatientVectors = Callable[[Rows], Floats]
"""(q, patients). A patient's vector may depend on their own rows, and on nobody else's.

That must hold to the last bit, since a study's formulas can magnify rounding without limit. BLAS,
`einsum` and `sum` choose their order of addition by the number of rows and by a row's place among
them. So whatever is summed within a row goes through the three functions below.
"""


def sum_by_row(values: Floats) -> Floats:
    """(rows,): the sum of each row's quantities, added first to last."""
    total = np.zeros(values.shape[1])
    for quantity in values:
        total += quantity
    return total


def product_by_row(coefficients: Floats, values: Floats) -> Floats:
    """`coefficients @ values` for a vector or a matrix of coefficients, added first to last."""
    if coefficients.ndim == 1:
        return sum_by_row(coefficients[:, None] * values)
    products = np.zeros((len(coefficients), values.shape[1]))
    for product, own in zip(products, coefficients, strict=True):
        used = np.flatnonzero(own)  # a standardising matrix is triangular
        product[:] = sum_by_row(own[used, None] * values[used])
    return products


def lengths(vectors: Floats) -> Floats:
    """(rows,): the Euclidean length of each row's vector."""
    return np.sqrt(sum_by_row(vectors * vectors))


class NoisySums(Protocol):
    """`share` is of the message's budget, and `left` is the share that is still unspent."""

    @property
    def has_repeated_rows(self) -> bool:
        """Whether the site's policy names a `patient_id`, whatever the rows hold."""

    @property
    def left(self) -> float: ...

    def noisy_sum(self, vectors: PatientVectors, bound: float, share: float) -> Floats: ...

    def noise_sd(self, bound: float, share: float) -> float:
        """Of each entry of such a sum."""
