"""One column's cells turned into numbers, level positions or identifiers. Nothing is guessed.

In order: constants in columns of low precision; the `Decoder`; and the codes that it applies.
"""

import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from flower_tfl.data.readers.dates import as_year, read_dates, read_durations, unsettled_durations
from flower_tfl.data.readers.raw import MISSING_MARKS, Cells, Storage, Unsettled, Value, as_number
from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.study.eligibility import names_values
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import Layout, Reading

# A study's constants, found in a column that holds its numbers with fewer digits.
#
# In single precision 99.9 is 99.9000015, which equals no code, level or bound. Only such cells
# change: every other value stays as the file has it.


def with_constants(cells: Cells, constants: Iterable[float | None]) -> Cells:
    """The cells, with each constant in place of what storing it made of it."""
    exact = {number for number in constants if number is not None and math.isfinite(number)}
    origins: dict[float, set[float]] = {}
    for constant in exact:
        for stored in _stored_forms(constant, cells.storage) - exact:
            origins.setdefault(stored, set()).add(constant)
    meant = {
        stored: candidates.pop() for stored, candidates in origins.items() if len(candidates) == 1
    }
    if not meant:
        return cells
    numbers = cells.numbers
    if numbers is not None:
        for stored, constant in meant.items():
            numbers = np.where(numbers == stored, constant, numbers)
    spelt: dict[Value, float] = {}
    for stored, constant in meant.items():
        spelt[stored] = spelt[repr(stored)] = constant
    return replace(
        cells,
        numbers=numbers,
        values=[spelt.get(value, value) for value in cells.values],
        labels={spelt.get(value, value): label for value, label in cells.labels.items()},
    )


def _stored_forms(number: float, storage: Storage | None) -> set[float]:
    """What a number may have become, in a column that is stored in this way."""
    with np.errstate(over="ignore"):
        single = float(np.float32(number))
        half = float(np.float16(number))
    match storage:
        case ("float", size):
            forms = {single if size == 4 else half}
        case ("sas", size):
            forms = {_cut(number, size)}
        case ("transport", size):  # SAS adds a byte when it writes a short column to this format
            forms = {_cut_hexadecimal(number, size), _cut(number, size - 1)}
        case _:  # perhaps single once, and widened since: nobody measures 99.90000152587891
            forms = {single} if abs(number) < 2**16 and not single.is_integer() else set()
    return {form for form in forms if math.isfinite(form)}


def _cut(number: float, size: int) -> float:
    """SAS keeps the first bytes of a double."""
    fraction, exponent = math.frexp(number)
    bits = 8 * size - 11
    return math.ldexp(math.trunc(math.ldexp(fraction, bits)), exponent - bits)


def _cut_hexadecimal(number: float, size: int) -> float:
    """The first bytes of IBM's format: one for a power of 16, and the rest for a fraction."""
    shift = 8 * (size - 1) - 4 * math.ceil(math.frexp(number)[1] / 4)
    return math.ldexp(math.trunc(math.ldexp(number, shift)), -shift)


# Decoding a column.

_STRAY = -math.inf
"""Stands for a cell that fits nothing, until the column is complete."""


@dataclass(frozen=True)
class Decoded:
    """A column as numbers, with the cells that could not be read: its strays.

    values (n,) are NaN where missing or stray. `strays` are the stray cells as they were typed.

    dates      the rows that hold a date, if any does
    numbers    beside dates, the rows that hold a number
    unsettled  the rows whose date or duration is uncertain, and why. They must be refused: their
               values only stand in, so that the column's other faults can be found
    """

    values: Floats
    stray: Mask
    strays: tuple[str, ...]
    dates: Mask | None = None
    numbers: Mask | None = None
    unsettled: tuple[Mask, Unsettled] | None = None


def as_text(value: Value) -> str:
    """A cell as tidy text, with a number in its shortest form."""
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None else tidy_text(str(value))


def _folded(value: Value) -> str:
    """A key that is the same for cells that differ only in letter case, or are one date."""
    year = as_year(value)
    return as_text(value).casefold() if year is None else f"date {year}"


class Vocabulary:
    """Finds a cell among some labels: by its text, or else by its number (1.0 is 1 is TRUE).

    A number that two labels share finds neither, unless they are `synonyms`.
    """

    def __init__(self, labels: Iterable[str], decimal: str, synonyms: bool = False) -> None:
        self.decimal = decimal
        self.by_text = {label: index for index, label in enumerate(labels)}
        numbers = [as_number(label) for label in self.by_text]
        self.by_number = {
            number: index
            for number, index in zip(numbers, self.by_text.values(), strict=True)
            if number is not None and (synonyms or numbers.count(number) == 1)
        }

    def has(self, value: Value) -> bool:
        return bool(self.by_text) and self.find(value) is not None

    def find(self, value: Value) -> int | None:
        """The position of the label that a cell is, or None."""
        text = as_text(value)
        if text in self.by_text:
            return self.by_text[text]
        number = as_number(value, self.decimal) if self.by_number else None
        if number is None and self.by_number and re.fullmatch(r"-?[0-9]+[.,]0{1,2}", text):
            number = float(text.replace(",", "."))
        return None if number is None else self.by_number.get(number)


@dataclass(frozen=True)
class Decoder:
    """How a site spells things. `marks` are its further missing-value marks.

    reads_cells_alone  no cell has a say in what another means, as the private exchange requires
    """

    decimal: str
    marks: Vocabulary
    reading: Reading = field(default_factory=Reading)
    reads_cells_alone: ClassVar[bool] = False

    def is_missing(self, value: Value) -> bool:
        return as_text(value).casefold() in MISSING_MARKS or self.marks.has(value)

    def levels(self, cells: Cells, levels: Sequence[str], recode: Mapping[str, str]) -> Decoded:
        """Positions among `levels`. A declared level is never a missing-value mark.

        A column with value labels is read by its codes or by its labels, whichever the levels
        name. If both fit and they disagree, it is refused.
        """
        assert cells.codes is not None
        vocabulary = Vocabulary(levels, self.decimal)

        def position(value: Value) -> float:
            index = vocabulary.find(value)
            if index is not None:
                return index
            return math.nan if self.is_missing(value) else _STRAY

        readings = [
            self._read(values, recode, position, levels) for values in self._spellings(cells)
        ]
        best = self._best(cells, readings)
        return _finish(readings[best][cells.codes], cells, self._spellings(cells)[best])

    def amounts(self, cells: Cells, recode: Mapping[str, str]) -> Decoded:
        """Numbers, durations, and dates as decimal years.

        Value labels count only if `recode` names them. Some of a file's rows keep all its distinct
        values, so a column's order of dates is that of the whole file.
        """
        numbers = cells.numbers
        if numbers is not None and self.marks.by_number:
            numbers = np.where(np.isin(numbers, list(self.marks.by_number)), np.nan, numbers)
        if cells.codes is None:
            assert numbers is not None
            return _finish(numbers, cells, ())
        keys = Vocabulary(recode, self.decimal)
        unit = self.reading.duration_unit
        # What the site's own codes make of a cell is meant, whether it is a date or a number.
        uncoded = [
            value for value in cells.values if not (keys.has(value) or self.marks.has(value))
        ]
        dates = read_dates(uncoded, self.reading.date_order, self.reading.two_digit_years_from)
        years = dict.fromkeys(dates.unsettled.values if dates.unsettled else (), 0.5) | dates.years
        durations = read_durations(
            (value for value in uncoded if value not in years), unit or "days"
        )
        amount = self._amount(recode, years, durations)

        spellings = self._spellings(cells) if recode else [cells.values]
        readings = [np.append(self._read(values, recode, amount), math.nan) for values in spellings]
        named = [sum(map(keys.has, values)) for values in spellings]
        values = readings[named.index(max(named))][cells.codes]
        if numbers is not None:
            values = np.where(cells.codes < 0, numbers, values)
        decoded = _finish(values, cells, cells.values)
        if not years and not durations:
            return decoded
        read = ~np.isnan(decoded.values) & (rows_with(cells, set(uncoded)) | (cells.codes < 0))
        is_date = read & rows_with(cells, years)
        if years:
            decoded = replace(decoded, dates=is_date, numbers=read & ~is_date)
        is_number = read & ~is_date & ~rows_with(cells, durations)
        ambiguity = dates.unsettled or unsettled_durations(durations, unit, bool(is_number.any()))
        if ambiguity:
            rows = rows_with(cells, ambiguity.values)
            if rows.any():
                return replace(decoded, unsettled=(rows, ambiguity))
        return decoded

    def _amount(
        self,
        recode: Mapping[str, str],
        years: Mapping[Value, float],
        durations: Mapping[Value, float],
    ) -> Callable[[Value], float]:
        """What a cell means, in a column with these dates and durations."""
        marked = {as_year(mark) for mark in self.marks.by_text}
        coded = {as_year(code) for code in recode}

        def amount(value: Value) -> float:
            if value in durations:
                return math.nan if durations[value] in self.marks.by_number else durations[value]
            year = years[value] if value in years else as_year(value)
            if year is not None:
                # A code in another spelling is left over for `_read` to match.
                if year in coded and year not in marked and value not in recode.values():
                    return _STRAY
                return math.nan if year in marked else year
            if self.is_missing(value) or as_text(value) == "None":
                return math.nan
            number = as_number(value, self.decimal, grouped=self.reading.decimal is not None)
            return _STRAY if number is None else number

        return amount

    def identifiers(self, cells: Cells, labelled: bool = False) -> tuple[Integers, list[str]]:
        """Each row's place in a list of distinct names; -1 where missing."""
        assert cells.codes is not None
        names: dict[str, int] = {}
        places = []
        for value in self._spellings(cells)[-1 if labelled else 0]:
            if self.is_missing(value):
                places.append(-1)
            else:
                name = re.sub(r"^(-?[0-9]+)[.,]0$", r"\1", as_text(value))  # 7.0 is 7
                places.append(names.setdefault(name, len(names)))
        return np.array(places, dtype=np.intp)[cells.codes], list(names)

    def _spellings(self, cells: Cells) -> list[Sequence[Value]]:
        """The distinct values as codes and then, if the column has value labels, as those."""
        if not cells.labels:
            return [cells.values]
        return [cells.values, [cells.labels.get(value, value) for value in cells.values]]

    def _read(
        self,
        values: Sequence[Value],
        recode: Mapping[str, str],
        meaning: Callable[[Value], float],
        levels: Sequence[str] = (),
    ) -> Floats:
        """Each value's meaning. One that has none may be a known word or date, spelt otherwise."""

        def meanings(cells: Sequence[Value]) -> Floats:
            return np.array([*map(meaning, self._recoded(cells, recode, not levels))], dtype=float)

        decoded = meanings(values)
        strays = np.flatnonzero(decoded == _STRAY)
        if not len(strays):
            return decoded

        alike: dict[str, list[str]] = {}
        for word in (*levels, *recode, *self.marks.by_text):
            alike.setdefault(_folded(word), []).append(word)
        unambiguous = {}
        for key, words in alike.items():
            options = np.unique(meanings(words))
            if len(options) == 1:
                unambiguous[key] = options[0]
        decoded[strays] = [unambiguous.get(_folded(values[row]), _STRAY) for row in strays.tolist()]
        return decoded

    def _recoded(
        self, values: Sequence[Value], recode: Mapping[str, str], to_number: bool = False
    ) -> Sequence[Value]:
        """The values after the codes. With `to_number`, a meaning that is a number becomes one."""
        if not recode:
            return values
        keys = Vocabulary(recode, self.decimal)
        meanings = list(recode.values())

        def recoded(value: Value) -> Value:
            index = keys.find(value)
            if index is None:
                return value
            number = as_number(meanings[index]) if to_number else None
            return meanings[index] if number is None else number

        return [recoded(value) for value in values]

    def _best(self, cells: Cells, readings: list[Floats]) -> int:
        """Which reading, by codes or by labels, leaves fewer strays."""
        if len(readings) == 1:
            return 0
        by_code, by_label = (reading[np.unique(cells.codes)] for reading in readings)  # type: ignore[arg-type]
        strays = [int((reading == _STRAY).sum()) for reading in (by_code, by_label)]
        if not any(strays) and not np.array_equal(by_code, by_label, equal_nan=True):
            raise InputError(
                "its codes and its value labels both fit the study's levels, and disagree. "
                "If the codes are right, remove the labels; if the labels are, save them in "
                "place of the codes."
            )
        return strays.index(min(strays))


def rows_with(cells: Cells, values: Container[Value]) -> Mask:
    """The rows that hold one of these values."""
    held: Mask = np.array([*(value in values for value in cells.values), False])[cells.codes]
    return held


def _finish(values: Floats, cells: Cells, spelling: Sequence[Value]) -> Decoded:
    """A column in which infinite values, which mark strays, are set apart and become NaN."""
    stray = np.isinf(values)
    if not stray.any():
        return Decoded(values, stray, ())
    codes = np.full(len(values), -1) if cells.codes is None else cells.codes
    typed = [as_text(spelling[code]) for code in np.unique(codes[stray]) if code >= 0]
    if (codes[stray] < 0).any():
        typed.append("inf")
    return Decoded(np.where(stray, np.nan, values), stray, tuple(typed))


# A site's own codes and the study's, as one mapping.


def recoding(study: Study, layout: Layout, column: str) -> Mapping[str, str]:
    """A column's codes: the site's, and then the study's."""
    return _in_turn(study, layout, column, study.codes.get(column, {}))


def recoding_for_a_range(study: Study, layout: Layout, column: str) -> Mapping[str, str]:
    """The codes that apply before a range of eligibility is tested.

    Eligibility comes before the study's codes. Only those of them that say how to read a cell are
    needed first: a number for text such as ">89", or a code for an unknown value.
    """
    marks = {mark.casefold() for mark in study.missing_values} | MISSING_MARKS
    readings = {
        code: meaning
        for code, meaning in study.codes.get(column, {}).items()
        if meaning.casefold() in marks or (_is_amount(meaning) and not _is_amount(code))
    }
    return _in_turn(study, layout, column, readings)


def _is_amount(text: str) -> bool:
    return as_number(text) is not None or as_year(text) is not None


def _in_turn(
    study: Study, layout: Layout, column: str, shared: Mapping[str, str]
) -> Mapping[str, str]:
    """One mapping that has the effect of the site's codes followed by the `shared` ones."""
    site_codes = layout.codes.get(column, {})
    if not shared:
        return site_codes
    codes = Vocabulary(shared, ".")
    meanings = list(shared.values())
    taken = Vocabulary(site_codes, ".")
    folded = {code.casefold(): meaning for code, meaning in shared.items()}
    levels = study.levels.get(column, ())

    def in_turn(value: str) -> str:
        index = codes.find(value)
        if index is not None:
            return meanings[index]
        return value if value in levels else folded.get(value.casefold(), value)

    untouched = {code: meaning for code, meaning in shared.items() if not taken.has(code)}
    return untouched | {code: in_turn(value) for code, value in site_codes.items()}


def coded_columns(study: Study, layout: Layout) -> set[str]:
    """The columns whose cells are read as codes, and not as amounts."""
    listed = (name for name, criterion in study.eligibility.items() if names_values(criterion))
    return {*study.levels, *study.codes, *layout.codes, *listed}
