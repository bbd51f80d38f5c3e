"""SAS, Stata and SPSS files."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from flower_tfl.data.readers.frames import as_durations, cells_of, typed_table
from flower_tfl.data.readers.identifiers import spare_identifiers
from flower_tfl.data.readers.raw import Cells, RawTable, Storage, Wanted, locate
from flower_tfl.data.readers.size import check_size
from flower_tfl.study.site_file import Reading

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
