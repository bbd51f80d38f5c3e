"""The groups of patients that a model's terms tell apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.study.design import MISSING, Model
from flower_tfl.study.formula import Factor, Term

AT_THE_HORIZON = ("free of events", "event", "censored early", "competing event")


@dataclass(frozen=True)
class Crosstab:
    """Rows by every level of some columns, the reference too. cell (m,); counts (cells,).

    A column with missing values has a last level for them.
    """

    labels: dict[str, tuple[str, ...]]
    cell: Integers
    counts: Floats

    @property
    def is_missing(self) -> Mask:
        """(cells,): those of patients who lack a value."""
        places = np.indices([len(labels) for labels in self.labels.values()]).reshape(
            -1, len(self.counts)
        )
        lacking = [
            np.array(labels)[place] == MISSING
            for labels, place in zip(self.labels.values(), places, strict=True)
        ]
        return reduce(np.logical_or, lacking, np.zeros(len(self.counts), dtype=bool))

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
    study = sample.study
    if factor.column in study.levels or (factor.column == study.outcome and study.horizon):
        return True
    values = sample.columns[factor.column]
    if not factor.is_plain or not (values[0] in (0, 1) or np.isnan(values[0])):
        return False
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def crosstab(sample: Sample, columns: list[str]) -> Crosstab:
    labels, cell, size = {}, np.zeros(len(sample.counts), dtype=np.intp), 1
    for column in columns:
        levels, values = _levels(sample, column)
        if (missing := np.isnan(values)).any():
            levels, values = (*levels, MISSING), np.where(missing, len(levels), values)
        labels[column], cell = levels, cell * len(levels) + values.astype(np.intp)
        size *= len(levels)
    return Crosstab(labels, cell, np.bincount(cell, sample.counts, size).astype(float))


def _levels(sample: Sample, column: str) -> tuple[tuple[str, ...], Floats]:
    """A time to an event is tabulated by how things stand at the horizon."""
    study, values = sample.study, sample.columns[column]
    if column != study.outcome or study.horizon is None:
        return study.levels_of(column), values
    early = sample.columns[str(study.time)] <= study.horizon
    status = np.select(
        [~sample.outcomes.known, early & (values == 1), early & (values > 1)], [2, 1, 3]
    )
    return AT_THE_HORIZON[: 3 + (len(study.levels_of(column)) > 2)], status.astype(float)


def grouped(
    sample: Sample, index: Integers, labels: tuple[str, ...], by_arm: bool = False
) -> Crosstab:
    """The table of any grouping of the rows."""
    table = crosstab(sample, [sample.study.treatment] if by_arm else [])
    cell = table.cell * len(labels) + index
    counts = np.bincount(cell, sample.counts, len(table.counts) * len(labels))
    return Crosstab(table.labels | {"": labels}, cell, counts.astype(float))


def crosstabs(sample: Sample, terms: tuple[Term, ...]) -> Iterator[tuple[Term, Crosstab]]:
    """For each term with a categorical factor, the table of those factors."""
    for term in terms:
        if columns := [factor.column for factor in term if is_categorical(sample, factor)]:
            yield term, crosstab(sample, columns)


def structural_tables(sample: Sample, model: Model | None = None) -> list[Crosstab]:
    """The arms crossed with each categorical modifier, or the arms alone if there is none.

    `model` is what a site has left of the structural model.
    """
    treatment = sample.study.treatment
    crossed = {
        tuple(factor.column for factor in term[1:] if is_categorical(sample, factor)): None
        for term in (model or sample.analysis.structural).terms
        if term[0].column == treatment
    }
    finest = [one for one in crossed if not any(set(one) < set(other) for other in crossed)]
    return [crosstab(sample, [treatment, *columns]) for columns in finest]
