"""What every reader gives: the wanted columns' cells, not yet interpreted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from flower_tfl.data.table import Note
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.study.settings import tidy_text

Value = str | int | float | None
"""A cell as the file has it; None is a cell that the file itself marks as missing."""

Storage = tuple[Literal["float", "sas", "transport"], int]
"""How a file keeps a column's numbers, and in how many bytes, if that is fewer than 8."""

Wanted = Mapping[str, bool]
"""Column name -> whether its cells are codes (levels, identifiers) rather than amounts."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i holds values[codes[i]] if codes[i] >= 0, and numbers[i] otherwise.

    Columns of codes are all `values`; columns of amounts are `numbers`, but for odd cells.
    `unreadable` says why a column has no values, as the rest of a sentence that names it.
    `order` has all the levels of an ordered factor, from the first to the last.
    """

    codes: Integers | None
    values: Sequence[Value] = ()
    numbers: Floats | None = None
    labels: Mapping[Value, str] = field(default_factory=dict)
    storage: Storage | None = None
    unreadable: str = ""
    order: Sequence[Value] = ()

    def take(self, rows: Integers) -> "Cells":
        codes = None if self.codes is None else self.codes[rows]
        return replace(
            self, codes=codes, numbers=None if self.numbers is None else self.numbers[rows]
        )


@dataclass(frozen=True)
class Unsettled:
    """A column's dates or durations that cannot be read for certain, why, and the way out."""

    values: frozenset[Value]
    problem: str
    remedy: str


@dataclass(frozen=True, eq=False)
class RawTable:
    """`cells` lacks a wanted column that the header has twice or not at all.

    lines        where each row is in the file, counted in `unit`s
    identifiers  columns that are not wanted, and are named like identifiers
    """

    place: str
    header: tuple[str, ...]
    cells: dict[str, Cells]
    lines: Integers
    unit: str = "row"
    decimal: str = "."
    notes: tuple[Note, ...] = ()
    identifiers: Mapping[str, Floats] = field(default_factory=dict)

    def take(self, rows: Integers, place: str) -> "RawTable":
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        spare = {name: values[rows] for name, values in self.identifiers.items()}
        return replace(
            self, place=place, cells=cells, lines=self.lines[rows], notes=(), identifiers=spare
        )

    def where(self, rows: np.ndarray) -> str:
        """The first row that a mask picks: `line 12`."""
        return f"{self.unit} {self.lines[np.argmax(rows)]:,}"


def positions(name: str, header: Sequence[str]) -> list[int]:
    """Where a name is in a header: as spelt if possible, else whatever its letter case."""
    key, names = tidy_text(name), [tidy_text(entry) for entry in header]
    exact = [index for index, entry in enumerate(header) if entry == name]
    spelt = [index for index, entry in enumerate(names) if entry == key]
    loose = [index for index, entry in enumerate(names) if entry.casefold() == key.casefold()]
    return exact or spelt or loose


def locate(wanted: Wanted, header: Sequence[str]) -> dict[str, int]:
    """The wanted columns that the header has once. No column serves for two names."""
    found = {name: places[0] for name in wanted if len(places := positions(name, header)) == 1}
    taken = list(found.values())
    return {
        name: index
        for name, index in found.items()
        if taken.count(index) == 1 or tidy_text(header[index]) == tidy_text(name)
    }
