"""Missing covariates, by indicators.

On the wire, a column made from a missing value is 0, and a flag says so. A site fits a design
that spans the same or less: it fills with its own mean, and gives a flag a coefficient only where
enough patients carry it. `to_sent` turns the one into the other, so that a source's ψ predicts
for the target's rows, whatever either of them lacks.
"""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import final

import numpy as np

from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import Chunked, chunks_of
from flower_tfl.study.design import Columns, Fill, Model, Part


def as_sent(part: Part, alone: bool) -> float:
    return float(part.is_flag)


def as_unknown(part: Part, alone: bool) -> float:
    return math.nan


@final
@dataclass(frozen=True, eq=False)
class MissingIndicators:
    """
    flagged  the columns whose flag has a coefficient here, in groups that are missing together
    lacking  those with no value here, or too few to use
    """

    columns: Columns
    shares: Floats
    flagged: tuple[tuple[str, ...], ...]
    lacking: tuple[str, ...]
    _means: dict[Part, float] = field(default_factory=dict)

    def fill_for(self, model: Model) -> Fill:
        """Flags that are identical here are fitted as one, in the place of the first."""
        fitted = {first for first, *_ in self._identical_flags(model)}

        def fill(part: Part, alone: bool) -> float:
            return float(alone and part in fitted) if part.is_flag else self._mean(part)

        return fill

    def _identical_flags(self, model: Model) -> list[list[Part]]:
        flags = [parts[0] for parts in model.parts if len(parts) == 1 and parts[0].is_flag]
        groups = [[one for one in flags if one.factor.column in group] for group in self.flagged]
        return [group for group in groups if group]

    def _mean(self, part: Part) -> float:
        if part not in self._means:
            own = Model((), ("",), ((part,),)).matrix(self.columns, len(self.shares), as_unknown)
            self._means[part] = float(seen_means(own, self.shares[None])[0, 0])
        return self._means[part]

    def to_sent(self, model: Model) -> Floats:
        """C (p, p): the site's design is C times the design as sent, so its ψ is sent as ψ C."""
        place = {parts: index for index, parts in enumerate(model.parts)}
        C = np.zeros((len(place), len(place)))
        for row, parts in zip(C, model.parts, strict=True):
            if any(part.is_flag or part.factor.column in self.lacking for part in parts):
                continue
            for choice in product(*([(one, 1.0), (one.flag, self._mean(one))] for one in parts)):
                if (key := tuple(part for part, _ in choice)) in place:
                    row[place[key]] += math.prod(size for _, size in choice)
        for flags in self._identical_flags(model):  # shared equally, whatever their order
            C[place[flags[0],], [place[flag,] for flag in flags]] = 1 / len(flags)
        return C


def seen_means(design: Floats, weights: Floats) -> Floats:
    """(b, p): each column's mean among the rows that have it; 0 if none does."""
    if not isinstance(design, Chunked) and not np.isnan(design).any():
        return weights @ design.T
    totals, seen = np.zeros((2, len(weights), len(design)))
    for rows in chunks_of(design):
        missing = np.isnan(part := design[:, rows])
        totals += weights[:, rows] @ np.where(missing, 0, part).T
        seen += weights[:, rows] @ ~missing.T
    return np.asarray(totals / np.maximum(seen, 1e-300))
