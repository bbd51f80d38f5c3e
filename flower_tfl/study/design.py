"""Terms turned into named design columns, from the study alone and never from a site's data."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Literal, get_args

import numpy as np

from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats
from flower_tfl.study.formula import Factor, Term, distinct_terms

Role = Literal["structural", "propensity", "outcome", "tilting", "follow_up"]
ROLES: tuple[Role, ...] = get_args(Role)
SITE_ROLES: tuple[Role, ...] = ("propensity", "outcome", "follow_up")

MISSING = "(missing)"

Columns = Mapping[str, np.ndarray]
"""A site's values by column name: numbers, or positions in the column's list of levels."""


@dataclass(frozen=True)
class Part:
    """One factor of a design column: a level's indicator, or one of the factor's own columns.

    `index` is the level's or the column's position, or −1 for the flag of a missing value.
    """

    factor: Factor
    index: int
    is_level: bool

    @property
    def flag(self) -> "Part":
        """The part that is 1 where the factor's column is missing."""
        return Part(self.factor, -1, True)

    @property
    def is_flag(self) -> bool:
        return self.index < 0


Fill = Callable[[Part, bool], float]
"""A part's value where its column is missing, given whether it makes a design column alone."""


@dataclass(frozen=True)
class Model:
    """A model's design: its terms, and the columns that they expand to.

    Column j is called `names[j]`, and is the product of `parts[j]`.
    """

    terms: tuple[Term, ...]
    names: tuple[str, ...]
    parts: tuple[tuple[Part, ...], ...]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The data columns that the model uses, in order of first use."""
        return tuple(dict.fromkeys(factor.column for term in self.terms for factor in term))

    @cached_property
    def term_of(self) -> dict[str, Term]:
        """Each column's term, by the column's name."""
        pairs = zip(self.names, self.parts, strict=True)
        return {name: tuple(part.factor for part in parts) for name, parts in pairs}

    def without(self, names: Collection[str]) -> "Model":
        """The model without the named columns, and without any term that then has none."""
        kept = [index for index, name in enumerate(self.names) if name not in names]
        if len(kept) == len(self.names):
            return self
        remaining = {self.term_of[self.names[index]] for index in kept}
        return Model(
            tuple(term for term in self.terms if term in remaining),
            tuple(self.names[index] for index in kept),
            tuple(self.parts[index] for index in kept),
        )

    def matrix(self, columns: Columns, rows: int, fill: Fill | None = None) -> Floats:
        """The design (p, n) for a site's values, with the intercept first.

        `fill` gives what stands in for a missing value. Without it, no value may be missing.
        """
        design = np.empty((len(self.names), rows))
        evaluated: dict[Factor, Floats] = {}

        def value(part: Part, alone: bool) -> np.ndarray:
            raw = columns[part.factor.column]
            if part.is_level:
                values = np.isnan(raw) if part.is_flag else raw == part.index
            elif part.factor.is_plain:
                values = raw
            else:
                if part.factor not in evaluated:
                    evaluated[part.factor] = part.factor.evaluate(raw)
                values = evaluated[part.factor][part.index]
            if fill:
                missing = np.isnan(raw)
                if missing.any():
                    return np.where(missing, fill(part, alone), values)
            return values

        for column, parts in zip(design, self.parts, strict=True):
            column[:] = value(parts[0], len(parts) == 1) if parts else 1
            for part in parts[1:]:
                column *= value(part, False)
        return design


@lru_cache(maxsize=256)
def compile_model(
    terms: tuple[Term, ...],
    treatment: str,
    levels: tuple[tuple[str, tuple[str, ...]], ...],
    most_columns: int,
    every_level: bool = False,
    flags: tuple[str, ...] = (),
) -> Model:
    """Order terms by degree with the treatment first, and code their levels as R does.

    A factor leaves out its reference level if the term without that factor is in the model too.
    `every_level` keeps them all, for describing a population rather than fitting it. A factor made
    from one of the columns `flags` has one more column, for a missing value.
    """
    arm = Factor(treatment)
    treatment_first = [
        tuple(sorted(term, key=lambda factor: factor != arm)) for term in distinct_terms(terms)
    ]
    ordered = sorted(treatment_first, key=lambda term: (len(term), arm not in term))
    present: set[frozenset[Factor]] = {frozenset(term) for term in ordered} | {frozenset()}
    labels = {column: names for column, names in levels if column != treatment or len(names) > 2}

    def columns_of(term: Term, factor: Factor) -> list[tuple[str, Part]]:
        """The name and the part of each column that a factor has within a term."""
        if factor.column in labels:
            has_margin = frozenset(term) - {factor} in present
            first = 1 if has_margin and not every_level else 0
            names = list(enumerate(labels[factor.column]))[first:]
            return [(f"{factor.column}[{name}]", Part(factor, i, True)) for i, name in names]
        if factor.spline is None:
            return [(factor.label, Part(factor, 0, False))]
        pieces = range(factor.spline.width)
        return [(f"{factor.label}[{i + 1}]", Part(factor, i, False)) for i in pieces]

    def flag_of(factor: Factor) -> list[tuple[str, Part]]:
        if factor.column not in flags:
            return []
        return [(f"{factor.label}[{MISSING}]", Part(factor, -1, True))]

    options = [[columns_of(term, factor) + flag_of(factor) for factor in term] for term in ordered]
    width = 1 + sum(math.prod(map(len, term)) for term in options)
    if width > most_columns:
        columns_used = {factor.column for term in ordered for factor in term}
        can_merge = any(len(labels.get(name, ())) > 2 for name in columns_used)
        merge = ", or merge levels" if can_merge else ""
        raise InputError(
            f"the model has {width:,} design columns, and the limit is {most_columns}. "
            f"Use fewer terms{merge}."
        )
    columns = [column for term in options for column in product(*term)]
    names = [":".join(name for name, _ in column) for column in columns]
    intercept = "(Intercept)" if "Intercept" in names else "Intercept"
    parts = [tuple(part for _, part in column) for column in columns]
    return Model(tuple(ordered), (intercept, *names), ((), *parts))
