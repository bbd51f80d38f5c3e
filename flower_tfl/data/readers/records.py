"""The rows of a query, as columns. SQL promises no order, so they are given one."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np

from flower_tfl.data.order import canonical_order
from flower_tfl.data.readers.database import Query, running
from flower_tfl.data.readers.frames import DistinctValues, as_value, typed_table
from flower_tfl.data.readers.grid import Growing
from flower_tfl.data.readers.identifiers import as_numbers, spare_identifiers
from flower_tfl.data.readers.raw import Cells, RawTable, Wanted, locate
from flower_tfl.data.readers.size import check_size
from flower_tfl.data.readers.spelling import as_number
from flower_tfl.numerics.arrays import Floats
from flower_tfl.progress import ProgressLine
from flower_tfl.study.site_file import Reading

_NUMBERS = {int, float, Decimal, bool, type(None)}


class _Column:
    """In SQLite each cell has a type of its own, so a cell's meaning depends on it alone."""

    def __init__(self, is_codes: bool) -> None:
        self.is_codes = is_codes
        self.distinct = DistinctValues()
        self.codes, self.numbers = Growing(np.int32), Growing(np.float64)

    def add(self, cells: Sequence[Any]) -> None:
        if self.is_codes:
            return self.codes.extend(self.distinct.codes_of(cells))
        codes = np.full(len(cells), -1)
        if not _NUMBERS.issuperset(map(type, cells)):
            is_word = [type(cell) not in _NUMBERS for cell in cells]
            codes[is_word] = self.distinct.codes_of(compress(cells, is_word))
            cells = [None if word else cell for cell, word in zip(cells, is_word, strict=True)]
        self.codes.extend(codes)
        try:
            self.numbers.extend(np.array(cells, dtype=float))
        except OverflowError:  # JSON's whole numbers have no limit
            self.numbers.extend(np.array([as_number(as_value(cell)) for cell in cells], float))

    def finish(self) -> Cells:
        """With its values in an order that does not depend on the rows'."""
        numbers = None if self.is_codes else self.numbers.array()
        values = self.distinct.values
        if not self.is_codes and not values:
            return Cells(None, numbers=numbers)
        order = sorted(range(len(values)), key=lambda place: repr(values[place]))
        ranks = np.append(np.argsort(order), -1).astype(np.int32)
        return Cells(ranks[self.codes.array()], [values[place] for place in order], numbers)


def read_query(query: Query, wanted: Wanted, reading: Reading) -> RawTable:
    """`lines` says where each row was in the query's result."""
    rows = 0
    with running(query) as (header, chunks), ProgressLine() as progress:
        found = locate(wanted, header)
        columns = {index: _Column(wanted[name]) for name, index in found.items()}
        spare = {index: Growing(np.float64) for index in spare_identifiers(header, columns)}
        for chunk in chunks:
            check_size(rows := rows + len(chunk), columns=len(columns))
            by_column = list(zip(*chunk, strict=True))
            for index, column in columns.items():
                column.add(by_column[index])
            for index, kept in spare.items():
                kept.extend(_identifiers(by_column[index]))
            progress(f"Reading {query}, rows", rows)
    cells = {index: columns.pop(index).finish() for index in list(columns)}
    keys = [key for one in cells.values() for key in (one.codes, one.numbers) if key is not None]
    order, _ = canonical_order({f"{place:06}": key for place, key in enumerate(keys)}, rows, None)
    del keys
    cells |= {index: Cells(None, numbers=spare.pop(index).array()) for index in list(spare)}
    for index in cells:
        cells[index] = cells[index].take(order)
    raw = typed_table(str(query), header, lambda index, _: cells[index], rows, wanted, reading)
    return replace(raw, lines=order + 1)


def _identifiers(cells: Sequence[Any]) -> Floats:
    if {int}.issuperset(map(type, cells)) and max(map(abs, cells)) < 2**53:
        return np.array(cells, dtype=float)
    return as_numbers([as_value(cell) for cell in cells])
