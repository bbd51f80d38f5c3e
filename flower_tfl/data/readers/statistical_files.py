"""SAS, Stata and SPSS files."""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from flower_tfl.data.readers.frames import as_durations, as_times, cells_of, typed_table
from flower_tfl.data.readers.raw import (
    Cells,
    RawTable,
    Storage,
    Wanted,
    check_size,
    locate,
    spare_identifiers,
)
from flower_tfl.study.site_file import Reading, RowByRow

_DATE_FORMAT = (
    r"%-?t?d.*|(?:[AEJS]?DATE|QYR|MOYR|WKYR|JULIAN|MONYY|YYMON|NLDATE"
    r"|(?:WEEK|WORD)DAT[EX]|(?:[BE]|IS)8601DA|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?)"
    r"[0-9.]*"
)
_DATETIME_FORMAT = (
    r"%-?t[cC].*"
    r"|(?:DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|YMDHMS|EURDFDT"
    r"|(?:[BE]|IS)8601[DL][NTXZ](?<!LZ))[0-9.]*"
)
"""Stata, SAS and SPSS mark a date by its display format."""

_SAS_DATE_FORMAT = (
    r"(?:YEAR|QTRR?|MONTH|MONNAME|DAY|JULDAY|DOWNAME|WEEKDAY|WEEK[UVW]|YYQR[CDNPS]?|NLDATE[A-Z]+"
    r"|EURDF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO)[0-9.]*"
)
"""These show a part of a date, and the column holds all of it. In SPSS, MONTH is only a month."""

_DURATION_FORMAT = (
    r"%-?t[cC](?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._])+"
    r"|(?:[DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(?:E|AP)|(?:[BE]|IS)8601(?:T[MXZ]|LZ))[0-9.]*"
)


def read_statistical(path: Path, kind: str, wanted: Wanted, reading: Reading) -> RawTable:
    """Read a file with pyreadstat's `read_<kind>`. Declared missing codes arrive as missing."""
    import pyreadstat

    # pyreadstat knows only some formats of dates, and gives up on a file for one odd date.
    read = partial(
        getattr(pyreadstat, f"read_{kind}"),
        str(path),
        encoding=reading.encoding,
        disable_datetime_conversion=True,
    )
    metadata = read(metadataonly=True)[1]
    check_size(metadata.number_rows or 0, columns=len(wanted))
    header = metadata.column_names
    places = list(locate(wanted, header).values())
    used = [header[index] for index in places + spare_identifiers(header, places)] or header[:1]
    try:
        frame = read(usecols=used)[0]
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if not isinstance(reading, RowByRow):
            raise
        encoding = reading.encoding or metadata.file_encoding or _usual_encoding(path, kind)
        frame = pd.DataFrame({name: _with_any_bytes(read, header, name, encoding) for name in used})

    def column(index: int, is_codes: bool) -> Cells:
        name = header[index]
        series = frame[name]
        if metadata.readstat_variable_types[name] != "string":
            series = _as_shown(series, metadata.original_variable_types.get(name) or "", kind)
        labels = metadata.variable_value_labels.get(name, {})
        storage = _storage(metadata, name, kind)
        return replace(cells_of(series, is_codes), labels=labels, storage=storage)

    return typed_table(str(path), header, column, len(frame), wanted, reading)


def _usual_encoding(path: Path, kind: str) -> str:
    """The encoding of a file that names none. Stata has written UTF-8 since its format 118."""
    with path.open("rb") as file:
        release = re.search(rb"<release>([0-9]+)", file.read(40))
    return "cp1252" if kind == "dta" and (not release or int(release[1]) < 118) else "utf-8"


def _with_any_bytes(
    read: Callable[..., Any], header: Sequence[str], name: str, encoding: str
) -> "pd.Series[Any]":
    """One column, in which a byte that fits no character spoils only its own cell."""
    from pyreadstat import ReadstatError

    def decoded(cell: str) -> str:
        # As pyreadstat does, this drops a last character that the column's width has cut.
        return codecs.getincrementaldecoder(encoding)("backslashreplace").decode(
            cell.encode("latin-1")
        )

    try:
        series: pd.Series[Any] = read(usecols=[name])[0][name]
    except (UnicodeDecodeError, ReadstatError):
        as_bytes = partial(read, encoding="latin1")  # which has a character for every byte
        name = as_bytes(metadataonly=True)[1].column_names[header.index(name)]
        series = as_bytes(usecols=[name])[0][name].map(decoded, na_action="ignore")
    return series


def _as_shown(counts: "pd.Series[Any]", shown_as: str, kind: str) -> "pd.Series[Any]":
    """A column of numbers as dates or durations, if its display format says that they are."""
    origin = datetime(1582, 10, 14) if kind == "sav" else datetime(1960, 1, 1)
    tick = timedelta(milliseconds=1) if kind == "dta" else timedelta(seconds=1)
    is_sas = kind in ("sas7bdat", "xport")
    if re.fullmatch(_DURATION_FORMAT, shown_as):
        return as_durations(counts, tick.total_seconds())
    if re.fullmatch(_DATETIME_FORMAT, shown_as):
        return as_times(counts, lambda count: origin + count * tick)
    is_sas_date = is_sas and re.fullmatch(_SAS_DATE_FORMAT, shown_as)
    if is_sas_date or re.fullmatch(_DATE_FORMAT, shown_as):
        step = tick if kind == "sav" else timedelta(days=1)
        return as_times(counts, lambda count: (origin + count * step).date())
    period = re.match("%-?t([wmqh])", shown_as)
    if period:
        return as_times(counts, partial(_first_day, period[1]))
    return counts


def _first_day(unit: str, count: float) -> date:
    """The first day of one of Stata's weeks, months, quarters or half-years, from 1960."""
    each_year = {"w": 52, "m": 12, "q": 4, "h": 2}[unit]
    years, part = divmod(int(count), each_year)
    if unit == "w":
        return date(1960 + years, 1, 1) + timedelta(weeks=part)
    return date(1960 + years, 1 + part * 12 // each_year, 1)


def _storage(metadata: Any, name: str, kind: str) -> Storage | None:
    """How the file keeps a column's numbers, if that is in fewer than 8 bytes."""
    stored_as = metadata.readstat_variable_types[name]
    size = metadata.variable_storage_width[name]
    if stored_as == "float":
        return "float", 4
    if stored_as == "double" and 2 <= size < 8 and kind in ("sas7bdat", "xport"):
        return "sas" if kind == "sas7bdat" else "transport", size
    return None
