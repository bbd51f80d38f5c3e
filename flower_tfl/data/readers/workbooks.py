"""Excel and OpenDocument workbooks.

First comes the search of an .xlsx file for what the library hides, and then the reading.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from flower_tfl import limits
from flower_tfl.data.readers.grid import (
    Gathered,
    Line,
    gather_rows,
    header_score,
    holds_data,
    is_header,
)
from flower_tfl.data.readers.raw import MERGED, UNCALCULATED, RawTable, Wanted, locate
from flower_tfl.data.table import Detail, note, tally
from flower_tfl.errors import InputError, close_matches, quoted
from flower_tfl.study.formula import number_text
from flower_tfl.study.site_file import Reading, RowByRow

# What an .xlsx sheet says beside its values, which the workbook library does not pass on.
#
# It gives an error cell, and a formula that was never calculated, as a blank; and a hidden row as
# any other.


_WORTH_PARSING = re.compile(rb"""hidden=["'][1t]|\bht=["']0[."']|\bt=["']e["']|[<:]f[ >/]""")


@dataclass(frozen=True)
class SheetMarks:
    """A sheet's hidden rows, and what to read in place of some `cells`. All count from 0."""

    hidden: set[int] = field(default_factory=set)
    cells: dict[tuple[int, int], str] = field(default_factory=dict)


def read_marks(path: Path, sheet: str) -> SheetMarks:
    """The hidden rows, errors and uncalculated formulas of a sheet. Only .xlsx shows them."""
    if not zipfile.is_zipfile(path):
        return SheetMarks()
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return SheetMarks()
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        part = _part_of(sheet, book, archive)
        if not _WORTH_PARSING.search(archive.read(part)):
            return SheetMarks()
        # A program that cannot calculate may write 0 for each formula, and ask Excel to do it.
        stale = any(
            _is_set(settings.get("fullCalcOnLoad")) for settings in book.findall("{*}calcPr")
        )
        marks = SheetMarks()
        row = -1
        with archive.open(part) as stream:
            for _, element in ElementTree.iterparse(stream):
                if element.tag.rpartition("}")[2] == "row":
                    row = int(element.get("r", row + 2)) - 1
                    _mark_row(marks, row, element, stale)
                    element.clear()
        return marks


def _part_of(sheet: str, book: ElementTree.Element, archive: zipfile.ZipFile) -> str:
    """The name of the archive's member that holds a sheet."""
    entry = next(
        element for element in book.findall("{*}sheets/{*}sheet") if element.get("name") == sheet
    )
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(element.attrib["Target"] for element in links if element.get("Id") == link)
    part = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    return next(name for name in archive.namelist() if name.lower() == part.lower())


def _mark_row(marks: SheetMarks, row: int, element: ElementTree.Element, stale: bool) -> None:
    """Add one row's marks. If the formulas are `stale`, a result of 0 was never calculated."""
    if _is_set(element.get("hidden")) or float(element.get("ht", 1)) == 0:
        marks.hidden.add(row)
    space = element.tag.removesuffix("row")
    column = -1
    for cell in element.findall(f"{space}c"):
        column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
        kind = cell.get("t")
        value = cell.findtext(f"{space}v")
        if kind == "e":
            marks.cells[row, column] = value or UNCALCULATED
        elif cell.find(f"{space}f") is not None:
            blank = value is None or (not value and kind != "str")
            if (blank and kind != "inlineStr") or (stale and value == "0"):
                marks.cells[row, column] = UNCALCULATED


def _is_set(flag: str | None) -> bool:
    return flag in ("1", "true")


def _column(reference: str) -> int:
    """0 for A7, and 26 for AA7."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


# Reading a workbook.

Rows = Sequence[Sequence[object]]


def read_workbook(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """The one sheet that has the wanted columns, or the sheet that the site file names."""
    decimal = reading.decimal or "."
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        worksheets = [info for info in book.sheets_metadata if info.typ == SheetTypeEnum.WorkSheet]
        names = [info.name for info in worksheets]
        if reading.sheet is not None and reading.sheet not in names:
            hint = close_matches(reading.sheet, names)
            raise InputError(f"it has no sheet {reading.sheet!r}. {hint}")
        sheets = {
            name: book.get_sheet_by_name(name)
            for name in (names if reading.sheet is None else [reading.sheet])
        }
    hidden = {info.name for info in worksheets if info.visible != SheetVisibleEnum.Visible}
    grids = {name: _grid(sheet) for name, sheet in sheets.items()}
    is_row_by_row = isinstance(reading, RowByRow)
    if is_row_by_row:
        name, top = _first_header(grids, hidden)
    else:
        name, top = _find_header(grids, hidden, wanted)
    rows = grids[name]
    marks = read_marks(path, name)
    header = _texts(rows[top], decimal)
    used = list(locate(wanted, header).values())
    end = max([len(rows), *(row + 1 for row, column in marks.cells if column in used)])
    merged = {
        (row, column)
        for first, last in sheets[name].merged_cell_ranges or ()
        for column in used
        if first[1] <= column <= last[1]
        for row in range(first[0], min(last[0] + 1, end))
        if (row, column) != first
    }

    def body() -> Iterator[Line]:
        for row in range(top + 1, end):
            cells = _texts(rows[row], decimal) if row < len(rows) else [""] * len(header)
            if marks.cells or merged:
                for column in used:
                    cells[column] = marks.cells.get((row, column), cells[column])
            if merged and holds_data(cells, len(header)):  # a footnote may well be merged
                for column in used:
                    if not cells[column] and (row, column) in merged:
                        cells[column] = MERGED
            yield row + 1, cells

    gathered = Gathered(header, wanted, reading, decimal)
    place = f"{path}, sheet {name!r}"
    if is_row_by_row:
        raw = gather_rows(gathered, place, body(), "row")
    else:
        gathered.add_rows(gathered.data_rows(body(), "row"))
        raw = gathered.table(place, "row")
    notes = list(raw.notes)
    if name in hidden and reading.sheet is None:
        why = "no visible sheet has the study's columns. Check that it is the right one."
        notes.append(note("Read a hidden sheet", Detail(f", {name!r}"), f", since {why}"))
    hidden_rows = np.isin(raw.lines - 1, list(marks.hidden))
    if hidden_rows.any():
        notes.append(
            note(
                "The sheet has ",
                tally(hidden_rows.sum()),
                " hidden or filtered out",
                Detail(f" (first at {raw.where(hidden_rows)})"),
                ", read like any other. To leave them out, delete them from a copy of the file.",
            )
        )
    return replace(raw, notes=tuple(notes))


def _grid(sheet: CalamineSheet) -> Rows:
    """A sheet's rows. One with a duration that is too long for Python is a row of errors."""
    with suppress(OverflowError):
        return sheet.to_python(skip_empty_area=False)
    assert sheet.start is not None and sheet.end is not None
    margin = [""] * sheet.start[1]
    unread = sheet.iter_rows()
    rows: list[Sequence[object]] = []
    for _ in range(sheet.end[0] + 1):
        try:
            rows.append([*margin, *next(unread)])
        except OverflowError:
            rows.append([*margin, *["#NUM!"] * sheet.width])
    return rows


def _texts(row: Sequence[object], decimal: str = ".") -> list[str]:
    return [
        number_text(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)
        for cell in row
    ]


def _first_header(grids: Mapping[str, Rows], hidden: set[str]) -> tuple[str, int]:
    """The first visible sheet, and the row of its first header, whatever names that has."""
    name = min(grids, key=lambda name: name in hidden)
    for index, row in enumerate(grids[name]):
        if is_header(_texts(row)):
            return name, index
    raise InputError(
        f'its sheet {name!r} has no header. Name the right one, as sheet = "..." under [read] in '
        "the site file."
    )


def _find_header(grids: Mapping[str, Rows], hidden: set[str], wanted: Wanted) -> tuple[str, int]:
    """The sheet and the row that best fit the study. A visible sheet wins a tie."""
    scores = {
        name: [header_score(_texts(row), wanted) for row in rows[: limits.HEADER_SEARCH]]
        for name, rows in grids.items()
        if rows
    }
    if not scores:
        raise InputError("it is empty. It needs a header, and a row for each patient.")
    best = max(max(sheet) for sheet in scores.values())
    fitting = [name for name, sheet in scores.items() if best in sheet]
    name, *others = [name for name in fitting if name not in hidden] or fitting
    if others and best[0] == len(wanted):
        raise InputError(
            f"the sheets {quoted([name, *others])} all have the study's columns. Put the site's "
            'rows on one sheet of a new file, or name the right one, as sheet = "..." under '
            "[read] in the site file."
        )
    return name, scores[name].index(best)
