"""Warnings on a criterion of eligibility that compares amounts: a range of numbers, or dates.

As in `eligibility_warnings`, which gathers these, no cell may make any of this raise, and the
criteria that it offers come from the study alone.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np

from flower_tfl.data.checks.bad_values import shown
from flower_tfl.data.checks.problems import toml_key
from flower_tfl.data.criteria import Verdict
from flower_tfl.data.readers.dates import HOW_TO_GIVE, as_year
from flower_tfl.data.readers.decode import as_text, recoding_for_a_range
from flower_tfl.data.readers.raw import SHEET_ERROR, Cells, as_number
from flower_tfl.data.table import Detail, Note, note
from flower_tfl.errors import quoted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.eligibility import (
    Explicit,
    as_explicit,
    is_range,
)
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

FAR = 5
"""The factor between a bound and the nearest value that suggests another unit."""

MOST_OFFERED = 12
"""A longer list is not written out again in a warning."""

_YEARS = (1850, 2150)
_NAMES_A_CODE = re.compile(
    r"(?:^|_)(?:ids?|codes?|concept|dx|diag|diagnosis|icd\d*|snomed|drg|cpt|itemid|type|category)"
    r"\d*(?:_|$)"
)
_NAMES_AN_AMOUNT = re.compile(
    r"(?:^|_)(?:age|years?|yr|date|days?|weeks?|months?|time|n|num|count|score)(?:_|$)"
)
_NAMES_A_DATE = re.compile(r"(?<!candi)(?<!vali)date(?!d)|datum|(?:^|_)(?:dt|dob|dttm)(?:_|$)")
_ZONE = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})[T ][0-9:.]+ ?[+-][0-9]{2}(?::?[0-9]{2})?")
_DATES_AS_NUMBERS = (
    # The least and the greatest, what they are, and how SQLite makes a date of one.
    (3_000, 29_220, "days since 1970, as R keeps dates, or since 1960, as SAS and Stata do",
     "date({} * 86400, 'unixepoch') for days since 1970"),
    (29_221, 55_000, "a spreadsheet's counts of days", "date({} + 2415018.5)"),
    (185_001, 215_012, "dates as YYYYMM", ""),
    (2_400_000, 2_500_000, "Julian days", "date({})"),
    (1850_01_01, 2150_12_31, "dates as YYYYMMDD", ""),
    (1e8, 3e9, "seconds since 1970 or 1960", "date({}, 'unixepoch') for seconds since 1970"),
    (1e11, 3e12, "milliseconds since 1970 or 1960", ""),
)  # fmt: skip


def criterion_line(column: str, criterion: Explicit) -> str:
    """A criterion as a line of the study file, with a long list cut to `[...]`."""
    for key, part in criterion.parts.items():
        if isinstance(part, tuple) and len(part) > MOST_OFFERED:
            return f"{toml_key(column)} = {{ {key} = [...] }}"
    return f"{toml_key(column)} = {criterion}"


# Two numbers that may not be meant as a range


def range_notes(study: Study, column: str, bounds: tuple[float, float]) -> Iterator[Note]:
    """Notes on a range that is written as a list of two numbers, from the study alone."""
    if _are_two_codes(column, bounds):
        yield _two_codes_note(column, bounds)
    yield from _recoded_range_notes(study, column)


def _could_be_codes(bounds: tuple[float, float]) -> bool:
    """Whether a range has two whole ends, with a value between them."""
    low, high = bounds
    return low >= 0 and low + 1 < high < 1e20 and low.is_integer() and high.is_integer()


def _are_two_codes(column: str, bounds: tuple[float, float]) -> bool:
    """Whether a range's two ends are more likely two codes.

    The signs are the column's name, or numbers that are large and neither round nor years or dates.
    """
    if not _could_be_codes(bounds):
        return False
    if _NAMES_AN_AMOUNT.search(_as_words(column)):
        return False
    if _NAMES_A_CODE.search(_as_words(column)):
        return True
    if are_years(bounds) or 1850_01_01 <= bounds[0] <= bounds[1] <= 2150_12_31:
        return False
    return all(end >= 1000 and end % 50 not in (0, 1, 49) for end in bounds)


def _holds_codes(cells: Cells, values: Floats, bounds: tuple[float, float]) -> bool:
    """Whether both ends are values, with labels or among a few scattered whole numbers."""
    low, high = bounds
    within = values[(values >= low) & (values <= high)]
    distinct = np.unique(within)
    if len(distinct) < 3 or distinct[0] != low or distinct[-1] != high or (distinct % 1).any():
        return False
    is_scattered = len(distinct) < min((high - low) / 3, len(within) / 5)
    return bool(cells.labels) or (is_scattered and bool((distinct % 5).any()))


def _two_codes_note(column: str, bounds: tuple[float, float]) -> Note:
    as_range = as_explicit(bounds)
    as_values = criterion_line(column, Explicit(kept=tuple(as_range.bounds)))
    if bounds[1] >= 2**53:  # the list has lost their last digits
        as_values = f"{toml_key(column)} = {{ in = [...] }}"
    return note(
        f"The criterion on {column!r} is two numbers, so it is a range, and keeps every value "
        f"between them. If they are two codes, write {as_values}. If the range is meant, write "
        f"{criterion_line(column, as_range)}."
    )


def _recoded_range_notes(study: Study, column: str) -> Iterator[Note]:
    """A note if one of the study's codes moves a value across a bound of the range.

    Older sites test a range after the codes, and so would keep other patients.
    """
    criterion = study.eligibility[column]
    assert is_range(criterion)
    low, high = criterion

    def is_within(text: str) -> bool:
        number = as_number(text) if as_year(text) is None else as_year(text)
        return number is not None and low <= number <= high

    applied_first = recoding_for_a_range(study, Layout(), column)
    codes = study.codes.get(column, {})
    later = [code for code in codes if code not in applied_first]
    if any(is_within(code) != is_within(codes[code]) for code in later):
        yield note(
            f"The range on {column!r} is tested before the study's [codes] change that column. A "
            "site with a version before 0.4.0 would test it afterwards, and keep other patients. "
            f"Write {criterion_line(column, as_explicit(criterion))}, which such a site declines."
        )


def _as_words(name: str) -> str:
    """`index_date` for `indexDate` and `Index date`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|\W+", "_", name).casefold()


# What a site's numbers and dates show


def amount_notes(
    study: Study, column: str, local_name: str, cells: Cells, verdict: Verdict
) -> Iterator[Note]:
    """Notes on a column that was compared with its criterion as numbers or dates."""
    assert verdict.amounts is not None
    criterion = study.eligibility[column]
    explicit = as_explicit(criterion)
    is_read = ~(verdict.blank | verdict.unread)
    values = verdict.amounts.values[is_read]
    if not len(values):
        return
    if verdict.amounts.dates is not None and verdict.amounts.dates[is_read].any():
        if is_range(criterion):
            yield from _last_year_notes(column, explicit)
        else:
            yield from _time_zone_notes(local_name, cells)
        if are_years(explicit.bounds) or verdict.part != "range":
            return
    elif are_years(explicit.bounds) and _are_dates_as_numbers(local_name, values):
        yield _years_against_numbers_note(column, local_name, explicit, values)
        return
    if verdict.part == "range" and _is_far(explicit, values) and not verdict.fails.any():
        yield note(
            f"No value of column {local_name!r} comes near a bound of its criterion, which so "
            "excludes nobody",
            Detail(f" (it holds {amounts_held(verdict)})"),
            ". Check that the column is in the study's units.",
        )
    if (
        is_range(criterion)
        and _could_be_codes(criterion)
        and not _are_two_codes(column, criterion)
        and _holds_codes(cells, values, criterion)
    ):
        yield _two_codes_note(column, criterion)


def amounts_held(verdict: Verdict) -> str:
    """The span of a column's numbers or dates, for a note."""
    assert verdict.amounts is not None
    is_read = ~(verdict.blank | verdict.unread)
    values = verdict.amounts.values[is_read]
    if not len(values):
        return "no value that can be read"
    if verdict.amounts.dates is not None and verdict.amounts.dates[is_read].all():
        return f"dates from {day_of(values.min())} to {day_of(values.max())}"
    return f"numbers from {as_text(float(values.min()))} to {as_text(float(values.max()))}"


def _is_far(bounds: Explicit, values: Floats) -> bool:
    """Whether no bound is of the values' size. A bound of 0 is the same in any unit."""
    sizes = [abs(bound) for bound in bounds.bounds if not isinstance(bound, date) and bound]
    smallest = float(np.abs(values).min())
    largest = float(np.abs(values).max())
    return bool(sizes) and all(size * FAR < smallest or size > largest * FAR for size in sizes)


def _last_year_notes(column: str, bounds: Explicit) -> Iterator[Note]:
    """A note that a list of two years, on a column of dates, leaves out most of the last."""
    if not are_years(bounds.bounds) or not isinstance(bounds.greatest, int):
        return
    period = as_period(bounds)
    shorter = replace(period, greatest=date(bounds.greatest - 1, 12, 31))
    text = (
        f"The range on {column!r} is in decimal years, so of {bounds.greatest} it keeps only the "
        f"first instant. For all of that year, write {criterion_line(column, period)}."
    )
    if bounds.least != bounds.greatest:
        text += f" To end before it, write {criterion_line(column, shorter)}."
    yield note(text)


def _time_zone_notes(local_name: str, cells: Cells) -> Iterator[Note]:
    """A note if some time is on another day in UTC than in its own zone."""
    zoned = (value for value in cells.values if isinstance(value, str) and _ZONE.fullmatch(value))
    for text in zoned:
        year = as_year(text)
        if year and str(day_of(year)) != text[:10]:
            yield note(
                f"Column {local_name!r} has times with a zone, and the criterion's days are taken "
                "in UTC. For the local calendar's days, export the column without its zone."
            )
            return


def are_years(bounds: Iterable[object]) -> bool:
    """Whether there are bounds, and each is a number that could be a year."""
    low, high = _YEARS
    years = [isinstance(bound, int | float) and low <= bound <= high for bound in bounds]
    return bool(years) and all(years)


def day_of(decimal_year: float) -> date:
    """The day in which a decimal year falls."""
    within = min(max(decimal_year, date.min.year), date.max.year + 1)
    year = min(int(within), date.max.year)
    length = 86_400 * date(year, 12, 31).timetuple().tm_yday
    seconds = min(round((within - year) * length), length - 1)
    return (datetime(year, 1, 1) + timedelta(seconds=seconds)).date()


def as_period(years: Explicit) -> Explicit:
    """Bounds in years as dates, with a whole last year."""
    first = last = None
    if isinstance(years.least, int | float):
        first = day_of(years.least)
    if isinstance(years.greatest, int):
        last = date(years.greatest, 12, 31)
    elif isinstance(years.greatest, float):
        last = day_of(years.greatest)
    return Explicit(first, last)


# Dates that are stored as numbers


def has_numbers_for_dates(study: Study, column: str, local_name: str, verdict: Verdict) -> bool:
    """Whether a range of years meets numbers that are dates, by their name and by their size.

    With only one of those signs, `criterion_notes` warns.
    """
    if verdict.amounts is None or verdict.amounts.dates is not None:
        return False
    values = verdict.amounts.values[~(verdict.blank | verdict.unread)]
    return (
        len(values) > 0
        and are_years(as_explicit(study.eligibility[column]).bounds)
        and any(_NAMES_A_DATE.search(_as_words(name)) for name in (column, local_name))
        and _kind_of_dates(values) is not None
    )


def _kind_of_dates(values: Floats) -> tuple[str, str] | None:
    """What numbers that stand for dates seem to count, and SQLite's way to convert them."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    for least, greatest, kind, in_sqlite in _DATES_AS_NUMBERS:
        if least <= low and high <= greatest:
            return kind, in_sqlite
    return None


def _are_dates_as_numbers(name: str, values: Floats) -> bool:
    """Whether numbers that are not years seem to be dates, by their name or their size."""
    if are_years([float(np.quantile(values, 0.5, method="nearest"))]):
        return False
    if _NAMES_A_DATE.search(_as_words(name)):
        return True
    # Birth weights in grams, or costs, may have a bound of 2000 too; but then some lie near it.
    return _kind_of_dates(values) is not None and bool(np.mean(values < 1.5 * _YEARS[1]) < 0.05)


def _how_to_give_dates(local_name: str, values: Floats) -> tuple[str, str]:
    """What the numbers seem to be, and the way out."""
    kind, in_sqlite = _kind_of_dates(values) or ("dates as counts of days or the like", "")
    remedy = f"If so, export them as dates. {HOW_TO_GIVE}"
    if in_sqlite:
        remedy += (
            f" In a query of SQLite, select {in_sqlite.format(local_name)}, under the same name."
        )
    return kind, remedy


def _years_against_numbers_note(
    column: str, local_name: str, years: Explicit, values: Floats
) -> Note:
    """A note that bounds in years meet a column of dates that are stored as other numbers."""
    kind, remedy = _how_to_give_dates(local_name, values)
    return note(
        f"The criterion on {column!r} seems to be in years, but column {local_name!r} holds other "
        "numbers",
        Detail(f" ({shown(values)})"),
        f", which seem to be {kind}. The wrong patients are then chosen. {remedy} With "
        f"{criterion_line(column, as_period(years))}, no site can take numbers for dates.",
    )


# Cells that cannot be compared


def why_unread(
    study: Study, column: str, local_name: str, cells: Cells, verdict: Verdict, rows: Mask
) -> tuple[str, str]:
    """What the column holds in those rows, and the way out."""
    amounts = verdict.amounts
    if amounts is None:
        written = _as_written(cells, rows)
        if SHEET_ERROR.search(written):
            remedy = (
                "Correct the formula, or unmerge the cells. If a value is unknown, leave it blank."
            )
            return f"holds the spreadsheet error {written}", remedy
        remedy = (
            'Save the numbers without thousands marks, or set decimal = "." or "," under [read] in '
            "the site file."
        )
        return f"holds {written}, in which the mark could be for thousands or decimals", remedy
    if amounts.unsettled:
        return amounts.unsettled[1].problem, amounts.unsettled[1].remedy
    explicit = as_explicit(study.eligibility[column])
    named = [*explicit.bounds] if verdict.part == "range" else [*explicit.kept, *explicit.barred]
    wants_dates = any(isinstance(value, date) for value in named)
    strays = rows & amounts.stray
    if strays.any():
        written = _as_written(cells, strays)
        if wants_dates:
            remedy = (
                f"{HOW_TO_GIVE} Or map a word to a date under [codes] in the site file, or set "
                "date_order under [read] there."
            )
            return f"holds {written}, not a date that can be read for certain", remedy
        remedy = (
            "Correct the cells, or map them to numbers under [codes]. If the column is "
            f'categorical, list the values to keep: {toml_key(column)} = {{ in = ["a", "b"] }}.'
        )
        return f"holds {written}, not a number", remedy
    if not wants_dates and amounts.dates is not None:
        return "mixes dates and numbers", f"Correct the cells. If they are dates: {HOW_TO_GIVE}"
    numbers = amounts.values[rows]
    scale = "on dates" if wants_dates else "in years"
    problem = f"holds {shown(numbers)}, and the criterion is {scale}"
    if are_years([float(numbers.min()), float(numbers.max())]):
        return problem, f"{HOW_TO_GIVE} If only years are known, give the criterion in years."
    kind, remedy = _how_to_give_dates(local_name, numbers)
    return problem, f"The numbers seem to be {kind}. {remedy}"


def _as_written(cells: Cells, rows: Mask) -> str:
    """The distinct cells of these rows as the file has them, for a message."""
    codes = [] if cells.codes is None else np.unique(cells.codes[rows]).tolist()
    return quoted([as_text(cells.values[code]) for code in codes if code >= 0] or ["inf"])
