"""Rows of text, from a text file or a sheet, turned into columns: the part that both share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from flower_tfl.errors import InputError, counted
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import Reading
from flower_tfl.tables.identifiers import as_numbers, spare_identifiers
from flower_tfl.tables.raw import Cells, RawTable, Value, Wanted, locate
from flower_tfl.tables.spelling import as_number, find_decimal
from flower_tfl.tables.table import Detail, Note, note, tally

Line = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

HEADER_SEARCH = 100
CHUNK_CELLS = 400_000


def header_score(cells: Sequence[str], wanted: Wanted) -> tuple[int, int]:
    """The header is the first row with the most wanted names, or else with the most cells."""
    names = {tidy_text(cell).casefold() for cell in cells}
    matches = sum(tidy_text(name).casefold() in names for name in wanted)
    return matches, 0 if matches else len(names - {""})


@dataclass
class _Column:
    """Gathers one column a chunk at a time, so that a large file is never held as text."""

    is_codes: bool
    values: dict[Value, int] = field(default_factory=dict)
    codes: list[Integers] = field(default_factory=list)
    numbers: list[Floats] = field(default_factory=list)

    def add(self, texts: Sequence[str], decimal: str, grouped: bool) -> None:
        codes = np.full(len(texts), -1, dtype=np.int32)
        self.codes.append(codes)
        if self.is_codes:
            codes[:] = [self.values.setdefault(text, len(self.values)) for text in texts]
            return
        joined = "".join(texts)
        plain = joined.isascii() and "_" not in joined and (decimal == "." or "." not in joined)
        if plain and decimal == ".":
            with suppress(ValueError):
                self.numbers.append(np.fromiter(map(float, texts), float, len(texts)))
                return
        numbers = []
        for row, text in enumerate(texts):
            try:
                number: float | None = float(text.replace(decimal, ".") if plain else "odd")
            except ValueError:
                number = None if text in self.values else as_number(text, decimal, grouped)
            if number is None:
                codes[row] = self.values.setdefault(text, len(self.values))
            numbers.append(number)
        self.numbers.append(np.array(numbers, dtype=float))

    def finish(self) -> Cells:
        codes = np.concatenate([np.zeros(0, np.int32), *self.codes])
        numbers = None if self.is_codes else np.concatenate([np.zeros(0), *self.numbers])
        self.codes, self.numbers = [], []
        return Cells(codes if self.is_codes or self.values else None, list(self.values), numbers)


def gather(
    place: str,
    header: list[str],
    body: Iterable[Line],
    wanted: Wanted,
    reading: Reading,
    unit: str,
    decimal: str | None,
    doubt_points: bool = False,
    row_names: bool = False,
) -> RawTable:
    """Collect the wanted columns of the rows below a header.

    With `row_names`, each row starts with a cell that has no name above it, as R writes them.
    """
    header = ["", *header] if row_names else header
    found = locate(wanted, header)
    columns = {name: _Column(wanted[name]) for name in found}
    spare: dict[int, list[Floats]] = {
        index: [np.zeros(0)] for index in spare_identifiers(header, found.values())
    }
    notes = [
        note("Each row has one more cell than the header: took the first for a row name.")
    ] * row_names
    lines: list[Integers] = [np.zeros(0, dtype=int)]
    # With a column missing, this may not be the header at all; that is the thing to report.
    rows = (
        _data_rows(header, body, unit, notes)
        if len(found) == len(wanted)
        else _fitting(header, body)
    )
    while chunk := list(islice(rows, max(1, CHUNK_CELLS // max(len(header), 1)))):
        lines.append(np.array([number for number, _ in chunk]))
        texts = {name: [cells[index] for _, cells in chunk] for name, index in found.items()}
        for index, parts in spare.items():
            parts.append(as_numbers([cells[index] for _, cells in chunk]))
        amounts = [texts[name] for name in found if not wanted[name]]
        decimal = decimal or find_decimal(amounts, doubt_points)
        for name, column in columns.items():
            column.add(texts[name], decimal or ".", grouped=reading.decimal is not None)
    cells = {name: column.finish() for name, column in columns.items()}
    decimal = decimal or ("," if doubt_points else ".")
    identifiers = {header[index].strip(): np.concatenate(parts) for index, parts in spare.items()}
    return RawTable(
        place, tuple(header), cells, np.concatenate(lines), unit, decimal, tuple(notes), identifiers
    )


def _is_empty(cells: Sequence[str]) -> bool:
    return not any(cell.strip(" \t\r\n\xa0\x1a\ufeff") for cell in cells)


def holds_data(cells: list[str], width: int) -> bool:
    return not _is_empty(cells) and not _is_note(cells, width)


def _fitting(header: list[str], body: Iterable[Line]) -> Iterator[Line]:
    return (line for line in body if len(line[1]) == len(header) and not _is_empty(line[1]))


def _data_rows(
    header: list[str], body: Iterable[Line], unit: str, notes: list[Note]
) -> Iterator[Line]:
    """Skip empty rows and notes below the table; refuse a row whose cells may have shifted."""
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    held: list[Line] = []
    for number, cells in body:
        if not cells or (not cells[0].strip(" \t\xa0\x1a\ufeff") and _is_empty(cells)):
            continue
        if _is_note(cells, width):
            held.append((number, cells))
            continue
        for line, row in (*held, (number, cells)):
            if len(row) < width or (len(row) > len(header) and not _is_empty(row[len(header) :])):
                raise InputError(
                    f"{unit} {line:,} has {counted(len(row), 'cell')} and the header has {width}, "
                    "so values may be under the wrong names. Complete the row, or put quotes "
                    "around any cell that holds the delimiter."
                )
            yield line, row
        held.clear()
    if held:
        start = Detail(f", from {unit} {held[0][0]:,},")
        count = tally(len(held), unit)
        notes.append(
            note("Took ", count, " below the table", start, " for notes and not for data.")
        )


def _is_note(cells: list[str], width: int) -> bool:
    """A row that is nearly empty and holds words alone."""
    if len(cells) - cells.count("") > min(2, width // 2):
        return False
    return all(len(cell) > 2 and as_number(cell) is None for cell in cells if cell)
