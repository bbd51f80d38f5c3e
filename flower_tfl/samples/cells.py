"""The groups of patients that a model's terms tell apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.samples.sample import Sample
from flower_tfl.study.factors import Factor, Term


@dataclass(frozen=True)
class Crosstab:
    """Rows by every level of some columns, the reference too. cell (m,); counts (cells,)."""

    labels: dict[str, tuple[str, ...]]
    cell: Integers
    counts: Floats

    def levels(self, index: int) -> dict[str, str]:
        places = np.unravel_index(index, [len(labels) for labels in self.labels.values()])
        pairs = zip(self.labels.items(), places, strict=True)
        return {column: labels[place] for (column, labels), place in pairs}

    def names(self, which: Mask) -> list[str]:
        return [
            ":".join(f"{column}[{level}]" for column, level in self.levels(int(index)).items())
            for index in np.flatnonzero(which)
        ]


def is_categorical(sample: Sample, factor: Factor) -> bool:
    """Declared under [levels], or holding nothing but 0 and 1."""
    if factor.column in sample.study.levels:
        return True
    values = sample.columns[factor.column]
    return factor.is_plain and values[0] in (0, 1) and bool(((values == 0) | (values == 1)).all())


def crosstab(sample: Sample, columns: list[str]) -> Crosstab:
    labels = {column: sample.study.levels_of(column) for column in columns}
    cell, size = np.zeros(len(sample.shares), dtype=np.intp), 1
    for column, levels in labels.items():
        cell = cell * len(levels) + sample.columns[column].astype(np.intp)
        size *= len(levels)
    return Crosstab(labels, cell, np.bincount(cell, sample.counts, size).astype(float))


def grouped(
    sample: Sample, index: Integers, labels: tuple[str, ...], by_arm: bool = False
) -> Crosstab:
    """The table of any grouping of the rows."""
    table = crosstab(sample, [sample.study.treatment] * by_arm)
    cell = table.cell * len(labels) + index
    counts = np.bincount(cell, sample.counts, len(table.counts) * len(labels))
    return Crosstab(table.labels | {"": labels}, cell, counts.astype(float))


def crosstabs(sample: Sample, terms: tuple[Term, ...]) -> Iterator[tuple[Term, Crosstab]]:
    """For each term with a categorical factor, the table of those factors."""
    for term in terms:
        if columns := [factor.column for factor in term if is_categorical(sample, factor)]:
            yield term, crosstab(sample, columns)
