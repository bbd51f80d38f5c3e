"""Rows of text for the private exchange. No row changes how another is read, or stops the reading.

The header is found without the study's names, or a request could search the rows for a patient.
"""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import replace

from flower_tfl.data.readers.grid import Gathered, Line, is_empty
from flower_tfl.data.readers.raw import RawTable, Wanted
from flower_tfl.data.table import note
from flower_tfl.errors import InputError, counted
from flower_tfl.study.site_file import Reading

DELIMITERS = ",;\t|"

NO_HEADER = (
    'it has no header of two names or more. If spaces separate its cells, set delimiter = " " '
    "under [read] in the site file."
)


def is_header(cells: list[str]) -> bool:
    return sum(bool(cell.strip()) for cell in cells) >= 2 and not cells[0].startswith("#")


def read_each_line(text: Iterable[str], place: str, wanted: Wanted, reading: Reading) -> RawTable:
    """A row is one line, so that an open quote cannot swallow the next."""
    lines = enumerate(text, 1)
    for _, line in lines:
        splits = {one: _cells(line, one) for one in reading.delimiter or DELIMITERS}
        delimiter, header = max(splits.items(), key=lambda pair: len(pair[1]))
        if is_header(header):
            decimal = reading.decimal or ("," if delimiter == ";" else ".")
            body = ((number, _cells(line, delimiter)) for number, line in lines)
            return gather_rows(Gathered(header, wanted, reading, decimal), place, body, "line")
    raise InputError(NO_HEADER)


def _cells(line: str, delimiter: str) -> list[str]:
    """A line that cannot be split is one cell."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return [line]


def gather_rows(into: Gathered, place: str, body: Iterable[Line], unit: str) -> RawTable:
    """Without the rows that do not fit the header, and with a note of them."""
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
    said = (
        f"Dropped {counted(len(unfit), unit)} (first at {unit} {unfit[0]:,}) without one cell for "
        "each name in the header. Under the private exchange no cell may hold a line break, and "
        "every column needs a name."
    )
    return replace(raw, notes=(*raw.notes, note(said)))
