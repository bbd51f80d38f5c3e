"""Typed tables: pandas and Polars frames, and Parquet, SAS, Stata and SPSS files."""

import decimal
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta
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

_DATE_FORMATS = {
    "extra_date_formats": r"%-?t?d.*|(?:[AEJS]?DATE|QYR|MOYR|WKYR|JULIAN|MONYY|YYMON|NLDATE"
    r"|(?:WEEK|WORD)DAT[EX]|(?:[BE]|IS)8601DA|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?)"
    r"[0-9.]*",
    "extra_datetime_formats": r"%-?t[cC].*"
    r"|(?:DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|YMDHMS|EURDFDT"
    r"|(?:[BE]|IS)8601[DL][NTXZ](?<!LZ))[0-9.]*",
}
"""Stata, SAS and SPSS mark a date by its display format, and pyreadstat knows only some."""

_SAS_DATE_FORMAT = (
    r"(?:YEAR|QTRR?|MONTH|MONNAME|DAY|JULDAY|DOWNAME|WEEKDAY|WEEK[UVW]|YYQR[CDNPS]?|NLDATE[A-Z]+"
    r"|EURDF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO)[0-9.]*"
)
"""These show a part of a date, and the column holds all of it. In SPSS, MONTH is only a month."""

_DURATION_FORMAT = (
    r"%-?t[cC](?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._])+"
    r"|(?:[DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(?:E|AP)|(?:[BE]|IS)8601(?:T[MXZ]|LZ))[0-9.]*"
)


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


def read_statistical(path: Path, kind: str, wanted: Wanted, reading: Reading) -> RawTable:
    """`kind` ends the name of pyreadstat's reader. Declared missing codes arrive as missing."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, Any] = {} if reading.encoding is None else {"encoding": reading.encoding}
    about = read(str(path), metadataonly=True, **options)[1]
    check_size(about.number_rows or 0, columns=len(wanted))
    header, formats = about.column_names, about.original_variable_types
    timed = [name for name in header if re.fullmatch(_DURATION_FORMAT, formats.get(name) or "")]
    dated = _date_formats([one for name, one in formats.items() if one and name not in timed], kind)
    places = list(locate(wanted, header).values())
    used = [header[index] for index in places + spare_identifiers(header, places)] or header[:1]
    frame, about = read(str(path), usecols=used, **options, **dated)
    if timed := [name for name in timed if name in used]:
        # pyreadstat makes times of day of some, which loses their whole days.
        counts, _ = read(str(path), usecols=timed, disable_datetime_conversion=True, **options)
        for name in timed:
            frame[name] = as_durations(counts[name], 0.001 if kind == "dta" else 1)

    def column(index: int, is_codes: bool) -> Cells:
        name = header[index]
        labels, storage = about.variable_value_labels.get(name, {}), _storage(about, name, kind)
        series = _periods_as_dates(frame[name], formats.get(name) or "")
        return replace(cells_of(series, is_codes), labels=labels, storage=storage)

    return typed_table(str(path), header, column, len(frame), wanted, reading)


def _date_formats(formats: Sequence[str], kind: str) -> dict[str, list[str]]:
    patterns = dict(_DATE_FORMATS)
    if kind in ("sas7bdat", "xport"):
        patterns["extra_date_formats"] += f"|{_SAS_DATE_FORMAT}"
    return {
        option: [one for one in formats if re.fullmatch(pattern, one)]
        for option, pattern in patterns.items()
    }


def as_durations(counts: "pd.Series[Any]", seconds_each: float) -> "pd.Series[Any]":
    def duration(count: float) -> str:
        return str(timedelta(seconds=count * seconds_each) if np.isfinite(count) else count)

    return counts.astype(float).map(duration, na_action="ignore")


def _periods_as_dates(series: "pd.Series[Any]", shown_as: str) -> "pd.Series[Any]":
    """Stata counts weeks, months, quarters or half-years from 1960. Each is its first day."""
    if not (unit := re.match("%-?t([wmqh])", shown_as)):
        return series

    def first_day(count: float) -> date:
        each_year = {"w": 52, "m": 12, "q": 4, "h": 2}[unit[1]]
        years, part = divmod(int(count), each_year)
        if unit[1] == "w":
            return date(1960 + years, 1, 1) + timedelta(weeks=part)
        return date(1960 + years, 1 + part * 12 // each_year, 1)

    return series.map(first_day, na_action="ignore")


def _storage(about: Any, name: str, kind: str) -> Storage | None:
    held, size = about.readstat_variable_types[name], about.variable_storage_width[name]
    if held == "float":
        return "float", 4
    if held == "double" and 2 <= size < 8 and kind in ("sas7bdat", "xport"):
        return "sas" if kind == "sas7bdat" else "transport", size
    return None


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
