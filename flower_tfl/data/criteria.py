"""Whether each cell of a column meets a criterion of eligibility, under every exchange.

`judge` gives a verdict for each part of a criterion. Ranges and days are compared as amounts, and
values and prefixes as codes.
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np

from flower_tfl.data.readers.dates import as_year
from flower_tfl.data.readers.decode import (
    Decoded,
    Decoder,
    Vocabulary,
    as_text,
    recoding_for_a_range,
    rows_with,
    with_constants,
)
from flower_tfl.data.readers.raw import MAY_BE_THOUSANDS, SHEET_ERROR, Cells, Value, as_number
from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.eligibility import (
    Bound,
    Explicit,
    Listed,
    as_explicit,
    is_range,
    value_text,
    with_merged_parts,
)
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

_WHOLE = re.compile(r"([+-]?[0-9]{1,256})(?:[.,]0{1,2})?")
_LIKE_A_CODE = re.compile(r"[+-]?0[0-9].*|.*[0-9][eE][0-9]+")
"""Text that parses as a number, and that no program writes for one: 0389, 12E3."""
_LAST_SECOND = re.compile(r"(?<=[:.]59[:.]59)[.,:][0-9]+")


@dataclass(frozen=True)
class Held:
    """One of a column's distinct values, after the site's codes.

    matches  the listed values that it is, or the prefixes that it has
    """

    value: Value
    rows: int
    matches: tuple[Listed, ...]


@dataclass(frozen=True, eq=False)
class Verdict:
    """What one part of a criterion makes of each row. A row in none of the masks meets it.

    unread   the cell is not blank, and cannot be compared
    amounts  the cells as numbers and decimal years, if they were compared so
    held     otherwise the distinct values, but for blanks and those that are unread
    """

    part: Literal["range", "in", "not_in", "starts_with"]
    blank: Mask
    fails: Mask
    unread: Mask
    amounts: Decoded | None = None
    held: Sequence[Held] = ()

    @property
    def meets(self) -> Mask:
        return ~(self.blank | self.fails | self.unread)


def judge(
    study: Study, column: str, cells: Cells, decoder: Decoder, layout: Layout
) -> list[Verdict]:
    """A verdict for each part of the column's criterion. Raises InputError for its value labels."""
    criterion = study.eligibility[column]
    explicit = as_explicit(criterion)
    verdicts = []
    if is_range(criterion) or explicit.bounds:
        verdicts.append(_judge_range(study, column, cells, decoder, layout))
    if explicit.prefixes:
        verdicts.append(_judge_prefixes(explicit.prefixes, cells, decoder, layout, column))
    if explicit.kept:
        verdicts.append(_judge_values(study, column, explicit.kept, cells, decoder, layout))
    if explicit.barred:
        among = _judge_values(study, column, explicit.barred, cells, decoder, layout)
        verdicts.append(replace(among, part="not_in", fails=among.meets))
    return verdicts


# Ranges and days


def _judge_range(
    study: Study, column: str, cells: Cells, decoder: Decoder, layout: Layout
) -> Verdict:
    """The rows outside the bounds fail. A bound that is a date stands for its whole day."""
    criterion = study.eligibility[column]
    explicit = as_explicit(criterion)
    amounts = _amounts(study, column, cells, decoder, layout)
    least = -math.inf if explicit.least is None else _first_moment(explicit.least)
    greatest: float | Floats = math.inf
    if explicit.greatest is not None:
        greatest = _last_moment(explicit.greatest)
    if isinstance(criterion, Explicit) and amounts.dates is not None:
        greatest = np.where(amounts.dates, _last_moment(_as_end_of_year(explicit)), greatest)
    is_outside = (amounts.values < least) | (amounts.values > greatest)
    wants_dates = any(isinstance(bound, date) for bound in explicit.bounds)
    return _judge_amounts("range", amounts, is_outside, wants_dates)


def _judge_amounts(
    part: Literal["range", "in"], amounts: Decoded, fails: Mask, wants_dates: bool
) -> Verdict:
    """The verdict of a comparison of amounts, which `fails` some rows.

    Numbers among dates, or dates among numbers, are on another scale than the bounds, and so count
    as unread.
    """
    is_read = ~np.isnan(amounts.values)
    unread = amounts.stray.copy()
    if amounts.unsettled:
        unread |= amounts.unsettled[0]
    if wants_dates:
        unread |= is_read if amounts.dates is None else is_read & ~amounts.dates
    elif amounts.dates is not None and amounts.numbers is not None:
        unread |= min(amounts.dates, amounts.numbers, key=np.count_nonzero)
    return Verdict(part, ~is_read & ~unread, fails & is_read & ~unread, unread, amounts)


def _amounts(study: Study, column: str, cells: Cells, decoder: Decoder, layout: Layout) -> Decoded:
    """The cells as numbers and decimal years. `dates` includes those that codes make dates."""
    criterion = study.eligibility[column]
    recode = recoding_for_a_range(study, layout, column)
    bounds = [bound for bound in as_explicit(criterion).bounds if not isinstance(bound, date)]
    cells = with_constants(cells, [*map(as_number, [*decoder.marks.by_text, *recode]), *bounds])
    if not isinstance(criterion, Explicit):
        return decoder.amounts(cells, recode)
    amounts = decoder.amounts(replace(cells, values=[*map(_in_its_day, cells.values)]), recode)
    dated = Vocabulary((code for code in recode if as_year(recode[code])), decoder.decimal)
    if not dated.by_text or cells.codes is None:
        return amounts
    dates = rows_with(cells, set(filter(dated.has, cells.values)))
    return replace(amounts, dates=dates if amounts.dates is None else dates | amounts.dates)


def _in_its_day(value: Value) -> Value:
    """A time without the fraction of a minute's last second.

    Times are rounded to the second, which would move 23:59:59.9 to the next day.
    """
    return _LAST_SECOND.sub("", value) if isinstance(value, str) else value


def _first_moment(bound: Bound) -> float:
    return _decimal_year(bound, "00:00:00") if isinstance(bound, date) else bound


def _last_moment(bound: Bound) -> float:
    return _decimal_year(bound, "23:59:59") if isinstance(bound, date) else bound


def _decimal_year(day: date, clock: str) -> float:
    year = as_year(f"{day.isoformat()} {clock}")
    assert year is not None
    return year


def _as_end_of_year(criterion: Explicit) -> Bound:
    """The upper bound as it applies among dates, where `to = 2020` includes all of that year."""
    greatest = math.inf if criterion.greatest is None else criterion.greatest
    if isinstance(greatest, int) and date.min.year <= greatest <= date.max.year:
        return date(greatest, 12, 31)
    return greatest


def _judge_days(days: Iterable[date], amounts: Decoded) -> Verdict:
    """The rows that are on none of the days fail."""
    ordered = sorted(days)
    starts = np.array([_first_moment(day) for day in ordered])
    ends = np.array([_last_moment(day) for day in ordered])
    latest_begun = np.searchsorted(starts, amounts.values, side="right") - 1
    is_on_a_day = (latest_begun >= 0) & (amounts.values <= ends[latest_begun])
    return _judge_amounts("in", amounts, ~is_on_a_day, wants_dates=True)


# Values and prefixes


def exact_number(value: Value, decimal: str = ".") -> float | None:
    """A cell's number, with every digit of a long identifier; None if it is not plainly one.

    A column of codes does not settle a file's decimal mark, so either mark will do.
    """
    if not isinstance(value, str):
        return value
    text = as_text(value)
    integer = _WHOLE.fullmatch(text)
    if integer:
        return int(integer[1])
    number = as_number(text, decimal)
    if number is None and not MAY_BE_THOUSANDS.fullmatch(text):
        return as_number(text, "," if decimal == "." else ".")
    return number


def is_plain_number(text: str) -> bool:
    """Whether it is the shortest text for a number: `389` and `2.5`, but not `0389` or `2.50`."""
    number = exact_number(text)
    return text.casefold() in ("true", "false") or (number is not None and as_text(number) == text)


class ValueList:
    """Finds a cell among listed values. Text is compared as text, and all else by number.

    A listed number is any cell with that number. Listed text is also a cell that the file keeps as
    that number, since the file has no spelling for it.

    respelt  listed text that is also its number as programs write it: `1.0` or `TRUE` for `1`
    padded   those of them, with decimals, that may also have more zeros: `2.50` for `2.5`
    """

    def __init__(
        self,
        listed: Iterable[Listed],
        decimal: str,
        respelt: Collection[Listed] = (),
        padded: Collection[Listed] = (),
    ) -> None:
        self.decimal = decimal
        self.respelt = set(respelt)
        self.padded = set(padded)
        self.by_text: dict[str, list[Listed]] = {}
        self.by_number: dict[float, list[Listed]] = {}
        for value in listed:
            text = value_text(value)
            if isinstance(value, str):
                self.by_text.setdefault(_folded(text), []).append(value)
            number = exact_number(text)
            if number is not None:
                self.by_number.setdefault(number, []).append(value)

    def find(self, value: Value) -> tuple[Listed, ...]:
        """The listed values that a cell is."""
        text = as_text(value)
        alike = self.by_text.get(_folded(text), [])
        if text in alike:
            return (text,)
        if alike or not self.by_number:
            return tuple(alike)
        number = exact_number(value, self.decimal)
        equal = [] if number is None else self.by_number.get(number, [])
        return tuple(listed for listed in equal if self._is_spelling(value, listed))

    def _is_spelling(self, value: Value, listed: Listed) -> bool:
        """Whether a cell is a way to write a listed value, given that they have the same number."""
        if not isinstance(value, str) or not isinstance(listed, str):
            return True
        text = as_text(value)
        if listed not in self.respelt or _LIKE_A_CODE.fullmatch(text):
            return False
        has_more_zeros = "." in listed and text.endswith("0")
        return not has_more_zeros or listed in self.padded


def _folded(text: str) -> str:
    """A key that is the same for texts that differ only in letter case, or are one moment."""
    year = as_year(text)
    return text.casefold() if year is None else f"\0{year}"


def _judge_values(
    study: Study,
    column: str,
    named: Sequence[Listed],
    cells: Cells,
    decoder: Decoder,
    layout: Layout,
) -> Verdict:
    """The rows that have none of the values fail."""
    days = [value for value in named if isinstance(value, date)]
    if days:
        return _judge_days(days, _amounts(study, column, cells, decoder, layout))
    codes = study.codes.get(column, {})
    listed = with_merged_parts(named, codes)
    site_codes = layout.codes.get(column, {})
    constants = [*decoder.marks.by_text, *site_codes, *map(value_text, listed)]
    cells = with_constants(cells, map(as_number, constants))

    # A list, a level and a code are always text, so their "1" may have been typed as a number.
    is_typed = isinstance(study.eligibility[column], Explicit) and not _has_levels(study, column)
    untyped = listed[len(named) :] if is_typed else listed
    respelt = {text for text in untyped if isinstance(text, str) and is_plain_number(text)}
    # A column that has 250.1 beside 250.10 holds codes. Under the private exchange, any may.
    padded = set() if decoder.reads_cells_alone else respelt - set(map(as_text, cells.values))
    values = ValueList(listed, decoder.decimal, respelt, padded)
    grouped = _with_thousands_marks(cells, listed, decoder, site_codes)
    if decoder.reading.decimal is not None:
        cells = replace(cells, values=[grouped.get(value, value) for value in cells.values])
    verdict = _judge_matches("in", values, cells, decoder, site_codes)
    if decoder.reading.decimal is not None or not grouped:
        return verdict
    is_uncertain = rows_with(cells, grouped) & verdict.fails
    held = [entry for entry in verdict.held if entry.matches or entry.value not in grouped]
    fails = verdict.fails & ~is_uncertain
    return replace(verdict, fails=fails, unread=verdict.unread | is_uncertain, held=held)


def _with_thousands_marks(
    cells: Cells, listed: Iterable[Listed], decoder: Decoder, site_codes: Mapping[str, str]
) -> dict[Value, float]:
    """The cells such as `201,826` that are a listed number, if their mark is for thousands."""
    numbers = {value for value in listed if isinstance(value, int | float)}
    grouped: dict[Value, float] = {}
    if not numbers:
        return grouped
    for value in cells.values:
        text = as_text(value)
        if not isinstance(value, str) or not MAY_BE_THOUSANDS.fullmatch(text):
            continue
        if decoder.decimal in text or text in site_codes:
            continue
        number = float(re.sub("[.,]", "", text))
        if number in numbers:
            grouped[value] = number
    return grouped


def _has_levels(study: Study, column: str) -> bool:
    return column in study.levels or column == study.treatment


class _Prefixes:
    """Finds how a cell begins, in any letter case."""

    def __init__(self, prefixes: Iterable[str]) -> None:
        self.by_text = {prefix.casefold(): prefix for prefix in prefixes}
        self.lengths = sorted(set(map(len, self.by_text)))

    def find(self, value: Value) -> tuple[Listed, ...]:
        text = as_text(value).casefold()
        beginnings = (text[:length] for length in self.lengths if length <= len(text))
        return tuple(self.by_text[start] for start in beginnings if start in self.by_text)


def _judge_prefixes(
    prefixes: Sequence[str], cells: Cells, decoder: Decoder, layout: Layout, column: str
) -> Verdict:
    """The rows that begin with none of the prefixes fail."""
    site_codes = layout.codes.get(column, {})
    constants = [*decoder.marks.by_text, *site_codes, *prefixes]
    cells = with_constants(cells, map(as_number, constants))
    cells = replace(cells, values=[*map(_as_it_was_typed, cells.values)])
    return _judge_matches("starts_with", _Prefixes(prefixes), cells, decoder, site_codes)


def _as_it_was_typed(value: Value) -> Value:
    """A single-precision number as the shortest decimal that gives it.

    Single precision makes 250.00999 of the code 250.01, which then begins otherwise.
    """
    if isinstance(value, float) and abs(value) < 2**16 and float(np.float32(value)) == value:
        return float(str(np.float32(value)))
    return value


def _judge_matches(
    part: Literal["in", "starts_with"],
    listed: ValueList | _Prefixes,
    cells: Cells,
    decoder: Decoder,
    site_codes: Mapping[str, str],
) -> Verdict:
    """Look up each distinct value once, and give each row the verdict on its value."""
    assert cells.codes is not None
    site = _SiteCodes(site_codes, decoder.decimal)
    labels = cells.labels if _reads_labels(listed, cells.labels, site) else {}
    counts = np.bincount(cells.codes, minlength=len(cells.values))
    blank = np.zeros(len(counts), dtype=bool)
    fails = np.zeros(len(counts), dtype=bool)
    unread = np.zeros(len(counts), dtype=bool)
    held = []
    for place in np.flatnonzero(counts).tolist():
        cell = cells.values[place]
        value = site.meaning(labels.get(cell, cell))
        matches = listed.find(value)
        is_listed = bool(matches) and part == "in"  # which a missing-value mark can be
        if not is_listed and decoder.is_missing(value):
            blank[place] = True
        elif not is_listed and SHEET_ERROR.fullmatch(as_text(value)):
            unread[place] = True
        else:
            fails[place] = not matches
            held.append(Held(value, int(counts[place]), matches))
    return Verdict(part, blank[cells.codes], fails[cells.codes], unread[cells.codes], held=held)


class _SiteCodes:
    """A site's own codes for one column. A key such as `0389` is text, and `389` a number."""

    def __init__(self, codes: Mapping[str, str], decimal: str) -> None:
        self.codes = codes
        self.numbers = {exact_number(key): key for key in codes if is_plain_number(key)}
        self.keys = ValueList(codes, decimal)

    def meaning(self, value: Value) -> Value:
        """What the site's codes make of a value. One that they do not name stays as it is."""
        if not self.codes:
            return value
        keys = self.keys.find(value)
        if keys:
            return self.codes[str(keys[0])]
        key = self.numbers.get(exact_number(value, self.keys.decimal))
        return value if key is None else self.codes[key]


def _reads_labels(
    listed: ValueList | _Prefixes, labels: Mapping[Value, str], site: _SiteCodes
) -> bool:
    """Whether the criterion names a column's value labels, and not its codes.

    The table of labels is part of the header, so no row has a say in this.
    """
    by_code = [listed.find(site.meaning(code)) for code in labels]
    by_label = [listed.find(site.meaning(label)) for label in labels.values()]
    codes_named = len(set().union(*by_code))
    labels_named = len(set().union(*by_label))
    if codes_named == labels_named > 0 and [*map(bool, by_code)] != [*map(bool, by_label)]:
        raise InputError(
            "its codes and its value labels both fit the criterion, and disagree. If the codes "
            "are right, remove the labels; if the labels are, save them in place of the codes."
        )
    return labels_named > codes_named
