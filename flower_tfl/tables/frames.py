"""Typed tables: pandas and Polars frames, and Parquet, SAS, Stata and SPSS files."""

import decimal
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flower_tfl.study.site_file import Reading
from flower_tfl.tables.raw import Cells, RawTable, Value, Wanted, locate
from flower_tfl.tables.spelling import find_decimal


def is_frame(data: object) -> bool:
    return isinstance(data, pd.DataFrame) or (
        type(data).__module__.startswith("polars") and hasattr(data, "lazy")
    )


def read_frame(frame: Any, place: str, wanted: Wanted, reading: Reading) -> RawTable:
    if isinstance(frame, pd.DataFrame):
        header = [str(name) for name in frame.columns]
        columns = [series for _, series in frame.items()]
        return _typed(place, header, columns.__getitem__, len(frame), wanted, reading)
    table = frame.lazy().collect()

    def column(index: int) -> "pd.Series[Any]":
        series = table.to_series(index)
        return pd.Series(
            series.to_numpy() if series.dtype.is_float() else series.to_list(),
            dtype=None if series.dtype.is_float() else object,
        )

    return _typed(place, table.columns, column, table.height, wanted, reading)


def read_parquet(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as file:
        header = file.schema_arrow.names

        def column(index: int) -> Any:
            return file.read([header[index]]).column(0).to_pandas(integer_object_nulls=True)

        return _typed(str(path), header, column, file.metadata.num_rows, wanted, reading)


def read_statistical(path: Path, kind: str, wanted: Wanted, reading: Reading) -> RawTable:
    """`kind` ends the name of pyreadstat's reader. Declared missing codes arrive as missing."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    options = {} if reading.encoding is None else {"encoding": reading.encoding}
    header = read(str(path), metadataonly=True, **options)[1].column_names
    used = [header[index] for index in locate(wanted, header).values()] or header[:1]
    frame, about = read(str(path), usecols=used, **options)
    labels = {header.index(name): found for name, found in about.variable_value_labels.items()}
    return _typed(
        str(path), header, lambda i: frame[header[i]], len(frame), wanted, reading, labels
    )


def _typed(
    place: str,
    header: Sequence[str],
    column: Callable[[int], "pd.Series[Any]"],
    rows: int,
    wanted: Wanted,
    reading: Reading,
    labels: Mapping[int, Mapping[Value, str]] | None = None,
) -> RawTable:
    cells = {
        name: replace(_cells(column(index), wanted[name]), labels=(labels or {}).get(index, {}))
        for name, index in locate(wanted, header).items()
    }
    texts = [
        [value for value in cells[name].values if isinstance(value, str)]
        for name in cells
        if not wanted[name]
    ]
    mark = reading.decimal or find_decimal(texts, doubt_points=False) or "."
    return RawTable(place, tuple(header), cells, np.arange(1, rows + 1), decimal=mark)


def _cells(series: "pd.Series[Any]", is_codes: bool) -> Cells:
    if not is_codes and series.dtype.kind in "biuf":
        plain = isinstance(series.dtype, np.dtype)
        amounts = series.to_numpy(float) if plain else series.to_numpy(float, na_value=np.nan)
        return Cells(None, numbers=amounts)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists and the like, to be refused as values
        codes, distinct = pd.factorize(series.map(str))
    values = [*map(_value, distinct), None]
    return Cells(np.where(codes < 0, len(distinct), codes), values)


def _value(cell: object) -> Value:
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, numbers.Integral):
        return int(cell)
    if isinstance(cell, numbers.Real | decimal.Decimal):
        return None if np.isnan(float(cell)) else float(cell)
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
