"""The ways in which one date is written, and what it would mean in each order."""

import calendar
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time
from functools import cache

from flower_tfl.data.readers.raw import Value
from flower_tfl.study.site_file import DateOrder

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mär mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|\+\d\d:\d\d)?)?")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?:(?:[t:_]|,? (?:at )?)(?P<hour>\d\d?)[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt|(?P<zone>[+-]\d\d(?::?\d\d)?))?)?"
)
_DAY, _NAME, _YEAR = r"(?:st|nd|rd|th|er)?", r"[^\W\d_]{3,}", r"\d{4}|\d\d"
_GAP = r"(?:[-/]| of | de |\.?,? ?)"
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _TIME)
    for date in (
        r"(?P<a>\d{4}|\d\d?)(?P<gap>[-/. ]) ?(?P<b>\d\d?)(?P=gap) ?(?P<c>\d{4}|\d\d?)\.?",
        rf"(?P<a>\d{{4}}|\d\d?){_DAY}{_GAP}(?P<b>{_NAME}){_GAP}(?P<c>\d{{4}}|\d\d?)",
        rf"(?P<b>{_NAME}){_GAP}(?P<a>\d\d?){_DAY}(?:[-/.]|,? |,)(?P<c>{_YEAR})",
        r"(?P<a>\d{4}) ?[年년] ?(?P<b>\d\d?) ?[月월] ?(?P<c>\d\d?) ?[日일]",
    )
]

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_LIKE_A_DATE = re.compile(
    r"(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}年.*|(?:19|20)\d\d[-/][01]\d|[01]?\d/(?:19|20)\d\d"
    rf"|(?:[a-z]+,? )?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}"
    r"(?:(?:st|nd|rd|th)?,? \d{4})?)(?:[ T:,]+\d.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class WrittenDate:
    """
    years        the decimal year in each order that gives a real date
    needs_order  False if the spelling shows the order; `years` then has only "ymd"
    day          of the month, in the first such order
    """

    years: dict[DateOrder, float]
    needs_order: bool
    short_year: bool
    separator: str
    day: int


def is_date(text: str) -> bool:
    """In any spelling, even one such as 2021-03 or 31/02/2021 that cannot be read."""
    return _LIKE_A_DATE.fullmatch(text) is not None or parse_date(text) is not None


def parse_date(value: Value, first_year: int | None = None) -> WrittenDate | None:
    """None if it is no date in any order. A time with a zone is taken in UTC.

    Without `first_year`, a two-digit year is good only for telling which orders fit.
    """
    if not isinstance(value, str):
        return None
    if _PLAIN_ISO.fullmatch(value):  # as typed dates come, perhaps by the million
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(value)
            return WrittenDate({"ymd": _decimal_year(moment)}, False, False, "-", moment.day)
    text = " ".join(value.casefold().split())
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if found is None or (clock := _clock(found)) is None:
        return None
    fields, start = _fields(found), first_year or 2000
    years, days = dict[DateOrder, float](), []
    for order, (year, month, day) in fields.items():
        if len(year) not in (2, 4) or len(day) > 2:
            continue
        full = int(year) if len(year) == 4 else start + (int(year) - start) % 100
        with suppress(ValueError, OverflowError):
            years[order] = _decimal_year(datetime.combine(datetime(full, month, int(day)), clock))
            days.append(int(day))
    if not years:
        return None
    short = len(found["a"]) < 4 and len(found["c"]) < 4
    separator = found.groupdict().get("gap", "")
    return WrittenDate(years, len(fields) > 1, short, separator, days[0])


def _fields(found: re.Match[str]) -> dict[DateOrder, tuple[str, int, str]]:
    """The year, the month and the day, in each order that the spelling leaves open."""
    a, b, c = found.group("a", "b", "c")
    month = int(b) if b.isdecimal() else _months().get(b, 0)
    if len(a) == 4:
        return {"ymd": (a, month, c)}
    if b.isdecimal():
        return {"dmy": (c, month, a), "mdy": (c, int(a), b), "ymd": (a, month, c)}
    if len(c) == 4:
        return {"ymd": (c, month, a)}
    name_first = found.start("b") < found.start("a")
    year_last = (c, month, a)
    return {"dmy": year_last, "mdy": year_last, "ymd": year_last if name_first else (a, month, c)}


@cache
def _months() -> dict[str, int]:
    """Each name, and each abbreviation of three letters or more that fits only one month."""
    found: dict[str, set[int]] = {}
    for month, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                found.setdefault(name[:length], set()).add(month)
    return {name: months.pop() for name, months in found.items() if len(months) == 1}


def _clock(found: re.Match[str]) -> time | None:
    if found["hour"] is None:
        return time()
    hour = int(found["hour"])
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    seconds = f"{found['second'] or '00'}.{found['fraction'] or '0'}"
    with suppress(ValueError):
        return time.fromisoformat(f"{hour:02}:{found['minute']}:{seconds}{found['zone'] or ''}")
    return None


def _decimal_year(moment: datetime) -> float:
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    seconds = round((moment - datetime(moment.year, 1, 1)).total_seconds())
    return moment.year + seconds / (86_400 * (365 + calendar.isleap(moment.year)))
