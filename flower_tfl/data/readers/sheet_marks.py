"""What an .xlsx sheet says beside its values, which the workbook library does not pass on.

It gives an error cell, and a formula that was never calculated, as a blank; and a hidden row as
any other.
"""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from flower_tfl.data.readers.spelling import UNCALCULATED

_WORTH_PARSING = re.compile(rb"""hidden=["'][1t]|\bht=["']0[."']|\bt=["']e["']|[<:]f[ >/]""")


@dataclass(frozen=True)
class SheetMarks:
    """Rows and columns count from 0. `cells` gives what to read in place of a cell's value."""

    hidden: set[int] = field(default_factory=set)
    cells: dict[tuple[int, int], str] = field(default_factory=dict)


def read_marks(path: Path, sheet: str) -> SheetMarks:
    """None are found in .xls, .xlsb and .ods files."""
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
        stale = any(_is_set(one.get("fullCalcOnLoad")) for one in book.findall("{*}calcPr"))
        marks, row = SheetMarks(), -1
        with archive.open(part) as stream:
            for _, element in ElementTree.iterparse(stream):
                if element.tag.rpartition("}")[2] == "row":
                    row = int(element.get("r", row + 2)) - 1
                    _mark_row(marks, row, element, stale)
                    element.clear()
        return marks


def _part_of(sheet: str, book: ElementTree.Element, archive: zipfile.ZipFile) -> str:
    entry = next(one for one in book.findall("{*}sheets/{*}sheet") if one.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
    part = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    return next(name for name in archive.namelist() if name.lower() == part.lower())


def _mark_row(marks: SheetMarks, row: int, element: ElementTree.Element, stale: bool) -> None:
    if _is_set(element.get("hidden")) or float(element.get("ht", 1)) == 0:
        marks.hidden.add(row)
    space, column = element.tag.removesuffix("row"), -1
    for cell in element.findall(f"{space}c"):
        column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
        kind, value = cell.get("t"), cell.findtext(f"{space}v")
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
