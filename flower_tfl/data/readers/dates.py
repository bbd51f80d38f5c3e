"""Dates as decimal years, and durations as numbers, however they are written.

In order: the spellings of one date; the order that a column's dates are in; and durations.
"""

import calendar
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, time
from functools import cache

from flower_tfl.data.readers.raw import Unsettled, Value
from flower_tfl.study.site_file import DateOrder, DurationUnit

# The ways in which one date is written, and what it would mean in each order.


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
_DAY = r"(?:st|nd|rd|th|er)?"
_NAME = r"[^\W\d_]{3,}"
_YEAR = r"\d{4}|\d\d"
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
    """One cell's date, with all that its spelling leaves open.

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
    """Whether it is a date, even one such as 2021-03 or 31/02/2021 that cannot be read."""
    return _LIKE_A_DATE.fullmatch(text) is not None or parse_date(text) is not None


def parse_date(value: Value, first_year: int | None = None) -> WrittenDate | None:
    """A cell's date, or None if it is none in any order. A time with a zone is taken in UTC.

    Without `first_year`, a two-digit year is good only for telling which orders fit.
    """
    if not isinstance(value, str):
        return None
    if _PLAIN_ISO.fullmatch(value):  # as typed dates come, perhaps by the million
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(value)
            return WrittenDate({"ymd": _decimal_year(moment)}, False, False, "-", moment.day)
    text = " ".join(value.casefold().split())
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    clock = _clock(match)
    if clock is None:
        return None
    fields = _fields(match)
    start = first_year or 2000
    years = dict[DateOrder, float]()
    days = []
    for order, (year, month, day) in fields.items():
        if len(year) not in (2, 4) or len(day) > 2:
            continue
        full = int(year) if len(year) == 4 else start + (int(year) - start) % 100
        with suppress(ValueError, OverflowError):
            years[order] = _decimal_year(datetime.combine(datetime(full, month, int(day)), clock))
            days.append(int(day))
    if not years:
        return None
    short = len(match["a"]) < 4 and len(match["c"]) < 4
    separator = match.groupdict().get("gap", "")
    return WrittenDate(years, len(fields) > 1, short, separator, days[0])


def _fields(match: re.Match[str]) -> dict[DateOrder, tuple[str, int, str]]:
    """The year, the month and the day, in each order that the spelling leaves open."""
    a, b, c = match.group("a", "b", "c")
    month = int(b) if b.isdecimal() else _months().get(b, 0)
    if len(a) == 4:
        return {"ymd": (a, month, c)}
    if b.isdecimal():
        return {"dmy": (c, month, a), "mdy": (c, int(a), b), "ymd": (a, month, c)}
    if len(c) == 4:
        return {"ymd": (c, month, a)}
    name_first = match.start("b") < match.start("a")
    year_last = (c, month, a)
    return {"dmy": year_last, "mdy": year_last, "ymd": year_last if name_first else (a, month, c)}


@cache
def _months() -> dict[str, int]:
    """Each name, and each abbreviation of three letters or more that fits only one month."""
    candidates: dict[str, set[int]] = {}
    for month, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                candidates.setdefault(name[:length], set()).add(month)
    return {name: months.pop() for name, months in candidates.items() if len(months) == 1}


def _clock(match: re.Match[str]) -> time | None:
    """A date's time of day, which is midnight if it has none. None if it is no real time."""
    if match["hour"] is None:
        return time()
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = f"{match['second'] or '00'}.{match['fraction'] or '0'}"
    with suppress(ValueError):
        return time.fromisoformat(f"{hour:02}:{match['minute']}:{seconds}{match['zone'] or ''}")
    return None


def _decimal_year(moment: datetime) -> float:
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    seconds = round((moment - datetime(moment.year, 1, 1)).total_seconds())
    return moment.year + seconds / (86_400 * (365 + calendar.isleap(moment.year)))


# Dates as decimal years. Every format's typed dates arrive here as ISO text.
#
# A date such as 03/04/2021 is read only in an order that its column proves or the site declares.


HOW_TO_GIVE = "Write them year first, as 2021-03-31, or save the column with a date type."

_ORDERS: dict[DateOrder, str] = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_Written = Mapping[Value, WrittenDate]


@dataclass(frozen=True)
class ColumnDates:
    """`years` has the cells that are certain, and `unsettled` the other dates."""

    years: dict[Value, float] = field(default_factory=dict)
    unsettled: Unsettled | None = None


def as_year(value: Value) -> float | None:
    """2021.5 for noon on 2 July 2021, to the second; None unless it can be only one date."""
    date = parse_date(value)
    if date is None or date.short_year:
        return None
    years = set(date.years.values())
    return years.pop() if len(years) == 1 else None


def read_dates(
    values: Iterable[Value], order: DateOrder | None = None, first_year: int | None = None
) -> ColumnDates:
    """The dates among a column's distinct values.

    Two-digit years lie in the hundred years from `first_year`.
    """
    years = dict[Value, float]()
    needing_order = dict[Value, WrittenDate]()
    days = set[int]()
    for value in values:
        date = parse_date(value, first_year)
        if date is None:
            continue
        if date.needs_order:
            needing_order[value] = date
        else:
            years[value] = date.years["ymd"]
            days.add(date.day)
    if not needing_order:
        return _unless_counts_of_days(years)
    orders = [order] if order else _orders_that_fit(needing_order)
    obstacle = (
        _misfit(needing_order, order)
        or _half_converted(needing_order, days)
        or _undeclared(needing_order, order, first_year)
    )
    if obstacle:
        return ColumnDates(years, Unsettled(frozenset(needing_order), *obstacle))
    return ColumnDates(
        years | {value: date.years[orders[0]] for value, date in needing_order.items()}
    )


def _unless_counts_of_days(years: dict[Value, float]) -> ColumnDates:
    """These dates as certain, unless all are of about 1900.

    A spreadsheet's dates are days since 1900, so a duration in a date's format lies there.
    """
    if len(years) < 2 or not all(1899 < year < 1910 for year in years.values()):
        return ColumnDates(years)
    problem = f"holds only dates of about 1900, such as {next(iter(years))!r}"
    remedy = (
        "A spreadsheet makes such dates of numbers of days, in cells with the format of a date or "
        "a time. Format the column as numbers. If they are real dates, give them as years."
    )
    return ColumnDates({}, Unsettled(frozenset(years), problem, remedy))


def _orders_that_fit(dates: _Written) -> list[DateOrder]:
    return [order for order in _ORDERS if all(order in date.years for date in dates.values())]


def _misfit(dates: _Written, order: DateOrder | None) -> tuple[str, str] | None:
    """The problem and its remedy, if the dates fit no one order, or not the declared one."""
    if order is None:
        if _orders_that_fit(dates):
            return None
        example = min(dates, key=lambda value: len(dates[value].years))
        fits = next(iter(dates[example].years))
        other = next(value for value, date in dates.items() if fits not in date.years)
        return f"holds dates in more than one order, such as {example!r} and {other!r}", HOW_TO_GIVE
    for value, date in dates.items():
        if order not in date.years:
            problem = f"holds dates that are not {_ORDERS[order]}, such as {value!r}"
            return problem, f'Correct the cells, or date_order = "{order}" in the site file.'
    return None


def _half_converted(left: _Written, other_days: set[int]) -> tuple[str, str] | None:
    """The problem and its remedy, if a spreadsheet seems to have converted only some dates.

    One that expects the other order converts those that it can, and wrongly. `other_days` are the
    days of the month of the column's dates that show their order.
    """
    if not other_days or max(other_days) > 12:
        return None
    if any("dmy" in date.years and "mdy" in date.years for date in left.values()):
        return None
    return (
        f"holds dates written as {next(iter(left))!r} where the day is over 12, and otherwise "
        "where it is not",
        "A spreadsheet may have swapped the day and the month in the others. Export the column "
        "again from its source, with every date year first, as 2021-03-31.",
    )


def _undeclared(
    dates: _Written, order: DateOrder | None, first: int | None
) -> tuple[str, str] | None:
    """The problem and its remedy, if the site has yet to declare the order or the century."""
    unknown = []
    keys = []
    ambiguity = _in_two_orders(dates) if order is None else None
    if ambiguity:
        value, orders = ambiguity
        unknown.append(f"{value!r} could be {' or '.join(_ORDERS[option] for option in orders)}")
        choices = " or ".join(f'"{option}" ({_ORDERS[option]})' for option in orders)
        keys.append(f"date_order = {choices}")
    short = [value for value, date in dates.items() if date.short_year]
    if short and first is None:
        unknown.append(f"{short[0]!r} has no century")
        keys.append(
            "two_digit_years_from to the earliest year that a date can have "
            "(with 1950, 50 is 1950 and 49 is 2049)"
        )
    if not keys:
        return None
    return (
        f"holds dates that cannot be read for certain: {', and '.join(unknown)}",
        f"Under [read] in the site file, set {', and '.join(keys)}. Or write them year first, "
        "as 2021-03-31.",
    )


def _in_two_orders(dates: _Written) -> tuple[Value, list[DateOrder]] | None:
    """A date that could be read in more than one order, and those orders.

    Dates with other separators may be from another system, so they settle nothing.
    """
    for separator in dict.fromkeys(date.separator for date in dates.values()):
        alike = {value: date for value, date in dates.items() if date.separator == separator}
        orders = _orders_that_fit(alike)
        for value, date in alike.items():
            readings = {date.years[order]: order for order in reversed(orders)}
            if len(readings) > 1:
                return value, sorted(readings.values())
    return None


# Durations as numbers, in the unit that the site declares. Typed ones arrive here as text.


SECONDS: dict[DurationUnit, float] = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 7 * 86_400,
    "months": 365.25 / 12 * 86_400,
    "years": 365.25 * 86_400,
}

_DURATION = re.compile(
    r"(?:(-?\d{1,9}) days?(?:,? \+?(?=\d)|$))?(?:(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?))?"
)


def read_durations(values: Iterable[Value], unit: DurationUnit) -> dict[Value, float]:
    """The durations among the values, as pandas and Python write them: `3 days 02:00:00`."""
    durations: dict[Value, float] = {}
    for value in values:
        match = _DURATION.fullmatch(value.strip()) if isinstance(value, str) else None
        if match and match[0]:
            days, hours, minutes, seconds = map(float, match.groups("0"))
            durations[value] = (((days * 24 + hours) * 60 + minutes) * 60 + seconds) / SECONDS[unit]
    return durations


def unsettled_durations(
    durations: Iterable[Value], unit: DurationUnit | None, among_numbers: bool
) -> Unsettled | None:
    """Why a column's durations cannot be read, if they lie among numbers or have no unit."""
    values = list(durations)
    if not values or (unit is not None and not among_numbers):
        return None
    if among_numbers:
        problem = f"holds durations, such as {values[0]!r}, among its numbers"
        return Unsettled(frozenset(values), problem, "Write the numbers alone, all in one unit.")
    return Unsettled(
        frozenset(values),
        f"holds durations, such as {values[0]!r}, and a study's numbers have no unit",
        "Give them as numbers, in the unit that the study and the other sites use. Or name that "
        'unit under [read] in the site file, as in duration_unit = "days".',
    )
