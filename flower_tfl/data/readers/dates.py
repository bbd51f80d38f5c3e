"""Dates as decimal years. Every format's typed dates arrive here as ISO text.

A date such as 03/04/2021 is read only in an order that its column proves or the site declares.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flower_tfl.data.readers.date_spellings import WrittenDate, parse_date
from flower_tfl.data.readers.raw import Unsettled, Value
from flower_tfl.study.site_file import DateOrder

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
    if (date := parse_date(value)) is None or date.short_year:
        return None
    years = set(date.years.values())
    return years.pop() if len(years) == 1 else None


def read_dates(
    values: Iterable[Value], order: DateOrder | None = None, first_year: int | None = None
) -> ColumnDates:
    """The dates among a column's distinct values.

    Two-digit years lie in the hundred years from `first_year`.
    """
    years, rest, days = dict[Value, float](), dict[Value, WrittenDate](), set[int]()
    for value in values:
        if (date := parse_date(value, first_year)) is None:
            continue
        if date.needs_order:
            rest[value] = date
        else:
            years[value] = date.years["ymd"]
            days.add(date.day)
    if not rest:
        return _unless_counts_of_days(years)
    orders = [order] if order else _orders_that_fit(rest)
    obstacle = _misfit(rest, order) or _half_converted(rest, days) or _open(rest, order, first_year)
    if obstacle:
        return ColumnDates(years, Unsettled(frozenset(rest), *obstacle))
    return ColumnDates(years | {value: date.years[orders[0]] for value, date in rest.items()})


def _unless_counts_of_days(years: dict[Value, float]) -> ColumnDates:
    """A spreadsheet's dates are days since 1900, so a duration in a date's format lies there."""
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
    if order is None:
        if _orders_that_fit(dates):
            return None
        one = min(dates, key=lambda value: len(dates[value].years))
        fits = next(iter(dates[one].years))
        other = next(value for value, date in dates.items() if fits not in date.years)
        return f"holds dates in more than one order, such as {one!r} and {other!r}", HOW_TO_GIVE
    for value, date in dates.items():
        if order not in date.years:
            problem = f"holds dates that are not {_ORDERS[order]}, such as {value!r}"
            return problem, f'Correct the cells, or date_order = "{order}" in the site file.'
    return None


def _half_converted(left: _Written, other_days: set[int]) -> tuple[str, str] | None:
    """A spreadsheet that expects the other order converts the dates that it can, and wrongly.

    `other_days` are the days of the month of the column's dates that show their order.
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


def _open(dates: _Written, order: DateOrder | None, first: int | None) -> tuple[str, str] | None:
    """What the site has yet to declare."""
    unknown, keys = [], []
    if order is None and (ambiguity := _in_two_orders(dates)):
        value, orders = ambiguity
        unknown.append(f"{value!r} could be {' or '.join(_ORDERS[one] for one in orders)}")
        choices = " or ".join(f'"{one}" ({_ORDERS[one]})' for one in orders)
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
    """Dates with other separators may be from another system, so they settle nothing."""
    for separator in dict.fromkeys(date.separator for date in dates.values()):
        alike = {value: date for value, date in dates.items() if date.separator == separator}
        orders = _orders_that_fit(alike)
        for value, date in alike.items():
            readings = {date.years[order]: order for order in reversed(orders)}
            if len(readings) > 1:
                return value, sorted(readings.values())
    return None
