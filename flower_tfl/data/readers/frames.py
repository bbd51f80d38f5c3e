"""Typed tables: pandas and Polars frames, Parquet files, and what other readers build on."""

import decimal
import numbers
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flower_tfl.data.readers.identifiers import as_numbers, spare_identifiers
from flower_tfl.data.readers.raw import Cells, RawTable, Storage, Value, Wanted, locate
from flower_tfl.data.readers.size import check_size
from flower_tfl.data.readers.spelling import find_decimal
from flower_tfl.numerics.arrays import Floats
from flower_tfl.progress import ProgressLine
from flower_tfl.study.site_file import Reading, RowByRow


def is_frame(data: object) -> bool:
    return isinstance(data, pd.DataFrame) or (
        type(data).__module__.startswith("polars") and hasattr(data, "lazy")
    )


def read_frame(frame: Any, place: str, wanted: Wanted, reading: Reading) -> RawTable:
    if isinstance(frame, pd.DataFrame):
        header = [str(name) for name in frame.columns]
        columns = [series for _, series in frame.items()]
        return typed_table(
            place, header, lambda i, codes: cells_of(columns[i], codes), len(frame), wanted, reading
        )
    table = frame.lazy().collect()

    def column(index: int, is_codes: bool) -> Cells:
        series = table.to_series(index)
        if series.dtype.is_float():
            return cells_of(pd.Series(series.to_numpy()), is_codes)
        return cells_of(pd.Series(series.to_list(), dtype=object), is_codes)

    return typed_table(place, table.columns, column, table.height, wanted, reading)


def read_parquet(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    from pyarrow import system_memory_pool
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as file, ProgressLine() as progress:
        header = file.schema_arrow.names
        check_size(file.metadata.num_rows, columns=len(wanted))

        def column(index: int, is_codes: bool) -> Cells:
            progress(f"Reading {path}, column", index + 1, len(header))
            values = file.read([header[index]], use_threads=False).column(0)
            series = values.to_pandas(system_memory_pool(), integer_object_nulls=True)
            return cells_of(series, is_codes)

        return typed_table(str(path), header, column, file.metadata.num_rows, wanted, reading)


def as_durations(counts: "pd.Series[Any]", seconds_each: float) -> "pd.Series[Any]":
    def duration(count: float) -> str:
        return str(timedelta(seconds=count * seconds_each) if np.isfinite(count) else count)

    return counts.astype(float).map(duration, na_action="ignore")


def typed_table(
    place: str,
    header: Sequence[str],
    column: Callable[[int, bool], Cells],
    rows: int,
    wanted: Wanted,
    reading: Reading,
) -> RawTable:
    check_size(rows)
    cells = {name: column(index, wanted[name]) for name, index in locate(wanted, header).items()}
    texts = [
        [value for value in cells[name].values if isinstance(value, str)]
        for name in cells
        if not wanted[name]
    ]
    texts = [] if isinstance(reading, RowByRow) else texts
    mark = reading.decimal or find_decimal(texts, point_may_group=False) or "."
    spare = {
        header[index]: _identifiers(column, index)
        for index in spare_identifiers(header, locate(wanted, header).values())
    }
    return RawTable(
        place, tuple(header), cells, np.arange(1, rows + 1), decimal=mark, identifiers=spare
    )


def _identifiers(column: Callable[[int, bool], Cells], index: int) -> Floats:
    cells = column(index, False)
    if cells.numbers is not None:
        if not (np.abs(cells.numbers) >= 2**53).any():
            return cells.numbers
        cells = column(index, True)  # too long for a double to tell apart
    return as_numbers(cells.values)[cells.codes]


def cells_of(series: "pd.Series[Any]", is_codes: bool) -> Cells:
    size = getattr(series.dtype, "itemsize", 8) if series.dtype.kind == "f" else 8
    storage: Storage | None = ("float", size) if size < 8 else None
    if size == 2:  # pandas cannot factorize these
        series = series.astype(float)
    if not is_codes and series.dtype.kind in "biuf":
        plain = isinstance(series.dtype, np.dtype)
        amounts = series.to_numpy(float) if plain else series.to_numpy(float, na_value=np.nan)
        return Cells(None, numbers=amounts, storage=storage)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists and the like, to be refused as values
        codes, distinct = pd.factorize(series.astype(object).map(_hashable))
    values = [*map(as_value, distinct), None]
    return Cells(np.where(codes < 0, len(distinct), codes), values, storage=storage)


def _hashable(cell: object) -> object:
    return cell if cell is None or pd.api.types.is_scalar(cell) else str(cell)


def as_value(cell: object) -> Value:
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, np.timedelta64):  # which counts as an integer, often of nanoseconds
        return str(cell.astype("timedelta64[us]").item())
    if isinstance(cell, numbers.Integral):
        return int(cell)
    if isinstance(cell, decimal.Decimal) and cell.is_finite() and cell == int(cell):
        return int(cell)  # a long identifier, which a float would round
    if isinstance(cell, numbers.Real | decimal.Decimal):
        return None if np.isnan(float(cell)) else float(cell)
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
