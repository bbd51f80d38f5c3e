"""Typed tables: pandas and Polars frames, Parquet files, and the rows of a query.

The readers of R's, SAS's, Stata's and SPSS's files build on `typed_table` and `cells_of` too.
"""

import decimal
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from itertools import compress
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from flower_tfl.data.readers.database import Query, running
from flower_tfl.data.readers.grid import Growing
from flower_tfl.data.readers.raw import (
    Cells,
    RawTable,
    Storage,
    Value,
    Wanted,
    as_number,
    as_numbers,
    check_size,
    find_decimal,
    locate,
    spare_identifiers,
)
from flower_tfl.data.table import canonical_order, note
from flower_tfl.limits import EXACT_IN_A_DOUBLE
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.progress import ProgressLine
from flower_tfl.study.site_file import Reading, RowByRow


def is_frame(data: object) -> bool:
    return isinstance(data, pd.DataFrame) or (
        type(data).__module__.startswith("polars") and hasattr(data, "lazy")
    )


def read_frame(frame: Any, place: str, wanted: Wanted, reading: Reading) -> RawTable:
    """The wanted columns of a pandas or Polars data frame."""
    if isinstance(frame, pd.DataFrame):
        header = [str(name) for name in frame.columns]
        columns = [series for _, series in frame.items()]
        return typed_table(
            place, header, lambda i, codes: cells_of(columns[i], codes), len(frame), wanted, reading
        )
    table = frame.lazy().collect()

    def column(index: int, is_codes: bool) -> Cells:
        series = table.to_series(index)
        if series.dtype.is_temporal():
            return _arrow_cells(series.to_arrow())
        if series.dtype.is_float():
            return cells_of(pd.Series(series.to_numpy()), is_codes)
        return cells_of(pd.Series(series.to_list(), dtype=object), is_codes)

    return typed_table(place, table.columns, column, table.height, wanted, reading)


def read_parquet(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """The wanted columns of a Parquet file, read one at a time."""
    from pyarrow import system_memory_pool, types
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as file, ProgressLine() as progress:
        header = file.schema_arrow.names
        check_size(file.metadata.num_rows, columns=len(wanted))

        def column(index: int, is_codes: bool) -> Cells:
            progress(f"Reading {path}, column", index + 1, len(header))
            values = file.read([header[index]], use_threads=False).column(0)
            kinds = (types.is_temporal, types.is_string, types.is_large_string)
            if any(is_kind(values.type) for is_kind in kinds):
                return _arrow_cells(values)
            series = values.to_pandas(system_memory_pool(), integer_object_nulls=True)
            return cells_of(series, is_codes)

        return typed_table(str(path), header, column, file.metadata.num_rows, wanted, reading)


# From typed columns to raw cells.


def as_durations(counts: "pd.Series[Any]", seconds_each: float) -> "pd.Series[Any]":
    """Counts of a unit of time, as the text of durations."""
    return as_times(counts, lambda count: timedelta(seconds=count * seconds_each))


def as_times(counts: "pd.Series[Any]", meaning: Callable[[float], object]) -> "pd.Series[Any]":
    """The date or duration that each number stands for, as text.

    One that no calendar holds, such as a code of 999999 among months, is missing. An infinite one
    stays so.
    """

    def text_of(count: float) -> str | None:
        try:
            return str(count if math.isinf(count) else meaning(count))
        except (OverflowError, ValueError):
            return None

    codes, distinct = pd.factorize(counts.astype(float))
    texts = np.array([*map(text_of, distinct.tolist()), None], dtype=object)
    return pd.Series(texts[codes], dtype=object)


def typed_table(
    place: str,
    header: Sequence[str],
    column: Callable[[int, bool], Cells],
    rows: int,
    wanted: Wanted,
    reading: Reading,
) -> RawTable:
    """The raw table of any typed data. `column(index, is_codes)` reads one column's cells."""
    check_size(rows)
    cells = {name: column(index, wanted[name]) for name, index in locate(wanted, header).items()}
    texts = [
        [value for value in cells[name].values if isinstance(value, str)]
        for name in cells
        if not wanted[name]
    ]
    if isinstance(reading, RowByRow):  # no cell may settle the decimal mark
        texts = []
    mark = reading.decimal or find_decimal(texts, point_may_group=False) or "."
    spare = {
        header[index]: _identifiers(column, index)
        for index in spare_identifiers(header, locate(wanted, header).values())
    }
    notes = tuple(
        note(
            f"Column {name!r} holds codes or identifiers as floating-point numbers, which keep "
            "only 15 digits, so longer ones may have become alike. One blank is enough for pandas "
            'to store a column so. Read it from its source as text, or with dtype="Int64".'
        )
        for name in cells
        if wanted[name] and any(map(_has_lost_digits, cells[name].values))
    )
    lines = np.arange(1, rows + 1)
    return RawTable(place, tuple(header), cells, lines, "row", mark, notes, spare)


def _identifiers(column: Callable[[int, bool], Cells], index: int) -> Floats:
    cells = column(index, False)
    if cells.numbers is not None:
        if not (np.abs(cells.numbers) >= 2**53).any():
            return cells.numbers
        cells = column(index, True)  # too long for a double to tell apart
    return as_numbers(cells.values)[cells.codes]


def cells_of(series: "pd.Series[Any]", is_codes: bool) -> Cells:
    """A pandas column's cells.

    A cell has the same value in a column of any type, since pandas picks that by all its cells.
    """
    size = getattr(series.dtype, "itemsize", 8) if series.dtype.kind == "f" else 8
    storage: Storage | None = ("float", size) if size < 8 else None
    is_plain = isinstance(series.dtype, np.dtype)
    if size == 2:  # pandas cannot factorize these
        series = series.astype(float)
    if not is_codes and series.dtype.kind in "biuf":
        amounts = series.to_numpy(float) if is_plain else series.to_numpy(float, na_value=np.nan)
        return Cells(None, numbers=amounts, storage=storage)
    is_arrow_text = isinstance(series.dtype, pd.StringDtype) and series.dtype.storage != "python"
    if is_arrow_text or (series.dtype.kind in "mM" and not is_plain):
        import pyarrow

        return _arrow_cells(pyarrow.array(series))
    if series.dtype.kind == "O" and not isinstance(series.dtype, pd.CategoricalDtype):
        distinct = DistinctValues()
        return Cells(distinct.codes_of(series.tolist()), distinct.values)
    codes, uniques = pd.factorize(series)
    values = [*map(as_value, uniques), None]
    is_ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered
    order = [as_value(level) for level in series.cat.categories] if is_ordered else []
    return Cells(np.where(codes < 0, len(uniques), codes), values, storage=storage, order=order)


def _arrow_cells(column: Any) -> Cells:
    """The cells of an Arrow column of dates, durations or text.

    Each is converted alone, since one odd cell would otherwise stop all the others.
    """
    import pyarrow
    from pyarrow import compute

    def value_of(scalar: Any) -> Value:
        try:
            return as_value(scalar.as_py())
        except (OverflowError, ValueError):  # a date or a duration beyond Python's own
            return None

    if not pyarrow.types.is_temporal(column.type):
        column = column.cast(pyarrow.large_binary())  # since its bytes may not be UTF-8
    distinct = compute.unique(column)
    codes = np.asarray(compute.index_in(column, distinct), dtype=np.intp)
    return Cells(codes, [value_of(scalar) for scalar in distinct])


class DistinctValues:
    """Numbers the values of cells of mixed types, in order of appearance.

    Python takes True for 1, and pandas ends a text at its first NUL. Either way, the first of two
    such cells would decide what the other means.
    """

    def __init__(self) -> None:
        self._codes: dict[Value | tuple[float], int] = {}

    @property
    def values(self) -> list[Value]:
        return [key[0] if isinstance(key, tuple) else key for key in self._codes]

    def codes_of(self, cells: Iterable[Any]) -> Integers:
        codes = self._codes
        keys = (cell if type(cell) is str else self._key(cell) for cell in cells)
        return np.array([codes.setdefault(key, len(codes)) for key in keys], dtype=np.intp)

    @staticmethod
    def _key(cell: object) -> Value | tuple[float]:
        """A cell's key. A large float is kept apart from the integer that it equals."""
        if type(cell) is int and cell.bit_length() <= 64:  # the usual case, and so made quick
            return cell
        value = as_value(cell)
        return (value,) if _has_lost_digits(value) else value


def _has_lost_digits(value: Value) -> TypeGuard[float]:
    return isinstance(value, float) and EXACT_IN_A_DOUBLE <= abs(value) < math.inf


def as_value(cell: object) -> Value:
    """Any library's cell as a `Value`: None if missing, and text if a list or the like."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, float):
        return None if math.isnan(cell) else float(cell)
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, np.timedelta64 | np.datetime64) and np.isnat(cell):
        return None
    if isinstance(cell, np.timedelta64):  # which counts as an integer, often of nanoseconds
        return str(cell.astype("timedelta64[us]").item())
    if isinstance(cell, int | numbers.Real | decimal.Decimal):
        return _as_number(cell)
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def _as_number(number: Any) -> Value:
    """A number as a float, or as an int if it is an exact one, which a float might round."""
    try:
        rounded = float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf
    except ValueError:  # a signalling NaN
        return None
    if math.isnan(rounded):
        return None
    is_exact = isinstance(number, int | numbers.Integral | decimal.Decimal)
    return int(number) if is_exact and math.isfinite(rounded) and number == int(number) else rounded


# The rows of a query, as columns. SQL promises no order, so they are given one.


_NUMBERS = {int, float, Decimal, bool, type(None)}


class _Column:
    """Gathers one column of a query. In SQLite each cell has its own type, so is read alone."""

    def __init__(self, is_codes: bool) -> None:
        self.is_codes = is_codes
        self.distinct = DistinctValues()
        self.codes = Growing(np.int32)
        self.numbers = Growing(np.float64)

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
        """The column's cells, with its values in an order that does not depend on the rows'."""
        numbers = None if self.is_codes else self.numbers.array()
        values = self.distinct.values
        if not self.is_codes and not values:
            return Cells(None, numbers=numbers)
        order = sorted(range(len(values)), key=lambda place: repr(values[place]))
        ranks = np.append(np.argsort(order), -1).astype(np.int32)
        return Cells(ranks[self.codes.array()], [values[place] for place in order], numbers)


def read_query(query: Query, wanted: Wanted, reading: Reading) -> RawTable:
    """Run a query, and sort its rows by value. `lines` says where each was in the result."""
    rows = 0
    with running(query) as (header, chunks), ProgressLine() as progress:
        located = locate(wanted, header)
        columns = {index: _Column(wanted[name]) for name, index in located.items()}
        spare = {index: Growing(np.float64) for index in spare_identifiers(header, columns)}
        for chunk in chunks:
            rows += len(chunk)
            check_size(rows, columns=len(columns))
            by_column = list(zip(*chunk, strict=True))
            for index, column in columns.items():
                column.add(by_column[index])
            for index, kept in spare.items():
                kept.extend(_queried_identifiers(by_column[index]))
            progress(f"Reading {query}, rows", rows)
    cells = {index: columns.pop(index).finish() for index in list(columns)}
    keys = [key for read in cells.values() for key in (read.codes, read.numbers) if key is not None]
    order, _ = canonical_order({f"{place:06}": key for place, key in enumerate(keys)}, rows, None)
    del keys
    cells |= {index: Cells(None, numbers=spare.pop(index).array()) for index in list(spare)}
    for index in cells:
        cells[index] = cells[index].take(order)
    raw = typed_table(str(query), header, lambda index, _: cells[index], rows, wanted, reading)
    return replace(raw, lines=order + 1)


def _queried_identifiers(cells: Sequence[Any]) -> Floats:
    if {int}.issuperset(map(type, cells)) and max(map(abs, cells)) < 2**53:
        return np.array(cells, dtype=float)
    return as_numbers([as_value(cell) for cell in cells])
