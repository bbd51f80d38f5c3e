"""Rows of text, from a text file or a sheet, turned into columns: the part that both share.

In order: gathering the columns; telling rows of data from notes; the private exchange's reader; and
splitting text into rows.
"""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import IO

import numpy as np

from flower_tfl.data.readers.raw import (
    Cells,
    RawTable,
    Value,
    Wanted,
    as_number,
    as_numbers,
    check_size,
    find_decimal,
    locate,
    spare_identifiers,
)
from flower_tfl.data.table import Detail, Note, note, tally
from flower_tfl.errors import InputError, counted
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import Reading

Line = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

CHUNK_CELLS = 400_000


def header_score(cells: Sequence[str], wanted: Wanted) -> tuple[int, int]:
    """How much a row looks like the header: the wanted names in it, or else its filled cells."""
    names = {tidy_text(cell).casefold() for cell in cells}
    matches = sum(tidy_text(name).casefold() in names for name in wanted)
    return matches, 0 if matches else len(names - {""})


class Growing:
    """An array that is extended in place, so that a large one is never held twice."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self._bytes = bytearray()

    def extend(self, values: np.ndarray) -> None:
        self._bytes += np.ascontiguousarray(values, self._kind).data

    def array(self) -> np.ndarray:
        return np.frombuffer(self._bytes, self._kind)


class _ColumnBuilder:
    """Gathers one column a chunk at a time, so that a large file is never held as text."""

    def __init__(self, is_codes: bool) -> None:
        self.is_codes = is_codes
        self.values = dict[Value, int]()
        self.codes = Growing(np.int32)
        self.numbers = Growing(np.float64)
        self.uncoded = 0  # rows of numbers alone, whose codes are made only if a word follows

    def add_numbers(self, numbers: Floats) -> None:
        self.numbers.extend(numbers)
        self.uncoded += len(numbers)

    def add(
        self,
        texts: Sequence[str],
        decimal: str,
        grouped: bool,
        rows: Integers | slice = slice(None),
    ) -> None:
        """Add a chunk of rows. `rows` says which of the texts each of them holds."""
        if self.is_codes:
            places = [self.values.setdefault(text, len(self.values)) for text in texts]
            return self._add_codes(np.array(places)[rows])
        joined = "".join(texts)
        plain = joined.isascii() and "_" not in joined and (decimal == "." or "." not in joined)
        if plain and decimal == ".":
            with suppress(ValueError):
                return self.add_numbers(np.fromiter(map(float, texts), float, len(texts))[rows])
        numbers = []
        codes = np.full(len(texts), -1, dtype=np.int32)
        for row, text in enumerate(texts):
            try:
                number: float | None = float(text.replace(decimal, ".") if plain else "not plain")
            except ValueError:
                number = None if text in self.values else as_number(text, decimal, grouped)
            if number is None:
                codes[row] = self.values.setdefault(text, len(self.values))
            numbers.append(number)
        self.numbers.extend(np.array(numbers, dtype=float)[rows])
        self._add_codes(codes[rows])

    def _add_codes(self, codes: Integers) -> None:
        self.codes.extend(np.append(np.full(self.uncoded, -1), codes))
        self.uncoded = 0

    def finish(self) -> Cells:
        if not self.is_codes and not self.values:
            return Cells(None, [], self.numbers.array())
        self._add_codes(np.zeros(0, dtype=int))
        numbers = None if self.is_codes else self.numbers.array()
        return Cells(self.codes.array(), list(self.values), numbers)


class Gathered:
    """The wanted columns of the rows below a header, so far.

    With `row_names`, each row starts with a cell that has no name above it, as R writes them.
    """

    def __init__(
        self,
        header: list[str],
        wanted: Wanted,
        reading: Reading,
        decimal: str | None,
        row_names: bool = False,
    ) -> None:
        self.header = ["", *header] if row_names else header
        self.wanted = wanted
        self.decimal = decimal
        self.grouped = reading.decimal is not None
        self.located = locate(wanted, self.header)
        self.columns = {name: _ColumnBuilder(wanted[name]) for name in self.located}
        spare = spare_identifiers(self.header, self.located.values())
        self.spare = {index: Growing(np.float64) for index in spare}
        self.lines = Growing(np.int64)
        self.rows = 0
        took = "Each row has one more cell than the header: took the first for a row name."
        self.notes = [note(took)] if row_names else []

    def add_lines(self, numbers: Integers) -> None:
        self.lines.extend(numbers)
        self.rows += len(numbers)
        check_size(self.rows)

    @property
    def chunk_rows(self) -> int:
        return max(1, CHUNK_CELLS // max(len(self.header), 1))

    def data_rows(self, body: Iterable[Line], unit: str) -> Iterator[Line]:
        """The rows of data among the lines below the header.

        If a column is missing, this may not be the header at all. That is then the thing to report,
        so rows that do not fit are passed over.
        """
        if len(self.located) < len(self.wanted):
            return _fitting(self.header, body)
        return _data_rows(self.header, body, unit, self.notes)

    def add_rows(
        self,
        rows: Iterator[Line],
        point_may_group: bool = False,
        step: Callable[[], None] = lambda: None,
    ) -> None:
        """Add rows that are known to fit the header, reading each cell with care."""
        located = self.located
        while chunk := list(islice(rows, self.chunk_rows)):
            self.add_lines(np.array([number for number, _ in chunk]))
            texts = {name: [cells[index] for _, cells in chunk] for name, index in located.items()}
            for index, kept in self.spare.items():
                kept.extend(as_numbers([cells[index] for _, cells in chunk]))
            amounts = [texts[name] for name in located if not self.wanted[name]]
            self.decimal = self.decimal or find_decimal(amounts, point_may_group)
            for name, column in self.columns.items():
                column.add(texts[name], self.decimal or ".", self.grouped)
            step()

    def table(self, place: str, unit: str, point_may_group: bool = False) -> RawTable:
        return RawTable(
            place,
            tuple(self.header),
            {name: column.finish() for name, column in self.columns.items()},
            self.lines.array(),
            unit,
            self.decimal or ("," if point_may_group else "."),
            tuple(self.notes),
            {self.header[index].strip(): kept.array() for index, kept in self.spare.items()},
        )


# Telling rows of data from empty rows and notes.


def is_empty(cells: Sequence[str]) -> bool:
    return not any(cell.strip(" \t\r\n\xa0\x1a\ufeff") for cell in cells)


def holds_data(cells: list[str], width: int) -> bool:
    return not is_empty(cells) and not _is_note(cells, width)


def _fitting(header: list[str], body: Iterable[Line]) -> Iterator[Line]:
    return (line for line in body if len(line[1]) == len(header) and not is_empty(line[1]))


def _data_rows(
    header: list[str], body: Iterable[Line], unit: str, notes: list[Note]
) -> Iterator[Line]:
    """Skip empty rows and notes below the table; refuse a row whose cells may have shifted."""
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    possible_notes: list[Line] = []
    for number, cells in body:
        if not cells or (not cells[0].strip(" \t\xa0\x1a\ufeff") and is_empty(cells)):
            continue
        if _is_note(cells, width):
            possible_notes.append((number, cells))
            continue
        for line, row in (*possible_notes, (number, cells)):
            if len(row) < width or (len(row) > len(header) and not is_empty(row[len(header) :])):
                raise InputError(
                    f"{unit} {line:,} has {counted(len(row), 'cell')} and the header has {width}, "
                    "so values may be under the wrong names. Complete the row, or put quotes "
                    "around any cell that holds the delimiter."
                )
            yield line, row
        possible_notes.clear()
    if possible_notes:
        start = Detail(f", from {unit} {possible_notes[0][0]:,},")
        count = tally(len(possible_notes), unit)
        notes.append(
            note("Took ", count, " below the table", start, " for notes and not for data.")
        )


def _is_note(cells: list[str], width: int) -> bool:
    """A row that is nearly empty and holds words alone."""
    if len(cells) - cells.count("") > min(2, width // 2):
        return False
    return all(len(cell) > 2 and as_number(cell) is None for cell in cells if cell)


# Rows of text for the private exchange. No row changes how another is read, or stops the reading.
#
# The header is found without the study's names, or a request could search the rows for a patient.


DELIMITERS = ",;\t|"

NO_HEADER = (
    'it has no header of two names or more. If spaces separate its cells, set delimiter = " " '
    "under [read] in the site file."
)


def is_header(cells: list[str]) -> bool:
    """Whether a row has two names or more, and is no comment."""
    return sum(bool(cell.strip()) for cell in cells) >= 2 and not cells[0].startswith("#")


def read_each_line(text: Iterable[str], place: str, wanted: Wanted, reading: Reading) -> RawTable:
    """Read a text table in which a row is one line, so that no open quote swallows the next."""
    lines = enumerate(text, 1)
    for _, line in lines:
        splits = {
            candidate: _cells(line, candidate) for candidate in reading.delimiter or DELIMITERS
        }
        delimiter, header = max(splits.items(), key=lambda pair: len(pair[1]))
        if is_header(header):
            decimal = reading.decimal or ("," if delimiter == ";" else ".")
            body = ((number, _cells(line, delimiter)) for number, line in lines)
            return gather_rows(Gathered(header, wanted, reading, decimal), place, body, "line")
    raise InputError(NO_HEADER)


def _cells(line: str, delimiter: str) -> list[str]:
    """One line's cells. A line that cannot be split is one cell."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return [line]


def gather_rows(into: Gathered, place: str, body: Iterable[Line], unit: str) -> RawTable:
    """The table of the rows that fit the header, with a note of any that do not."""
    width = max(index for index, name in enumerate(into.header) if name.strip()) + 1
    unfit: list[int] = []

    def fitting() -> Iterator[Line]:
        for number, cells in body:
            if is_empty(cells):
                continue
            if len(cells) >= width and is_empty(cells[len(into.header) :]):
                yield number, cells
            else:
                unfit.append(number)

    into.add_rows(fitting())
    raw = into.table(place, unit)
    if not unfit:
        return raw
    text = (
        f"Dropped {counted(len(unfit), unit)} (first at {unit} {unfit[0]:,}) without one cell for "
        "each name in the header. Under the private exchange no cell may hold a line break, and "
        "every column needs a name."
    )
    return replace(raw, notes=(*raw.notes, note(text)))


# The part of a text file that is still to be read, by the line or by the block.


class UnreadText:
    """The rest of a text file, which can be taken by the row or by the block.

    `line` counts the lines taken so far. Whoever keeps a block adds its lines to that.
    """

    def __init__(self, start: str, rest: IO[str], line: int) -> None:
        self._start = io.StringIO(start, newline="")
        self._rest = rest
        self.line = line

    def rows(self, delimiter: str) -> Iterator[Line]:
        return split_rows(self._lines(), delimiter, self.line)

    def _lines(self) -> Iterator[str]:
        while line := self._start.readline() or self._rest.readline():
            self.line += 1
            yield line

    def block(self, size: int) -> str:
        """Whole lines, of about that many characters."""
        text = self._start.read(size)
        text += self._rest.read(size - len(text))
        return text + (self._start.readline() or self._rest.readline())

    def put_back(self, text: str) -> None:
        self._start = io.StringIO(text + self._start.read(), newline="")

    def peek(self, size: int) -> str:
        text = self.block(size)
        self.put_back(text)
        return text


def split_rows(text: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Line]:
    """Lines of text as numbered rows, below `skipped` earlier lines.

    It is strict about quotes: a lenient reader lets one stray quote swallow whole rows.
    """
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    last = 0
    try:
        for cells in reader:
            yield skipped + last + 1, cells
            last = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"line {skipped + last + 1:,} has a quote that is not closed where its cell ends "
            f'({error}). Remove it, or write a quote inside a quoted cell as "".'
        ) from None
