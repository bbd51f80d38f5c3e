"""Excel and OpenDocument workbooks."""

from collections.abc import Sequence
from pathlib import Path

from python_calamine import CalamineWorkbook, SheetTypeEnum

from flower_tfl.errors import InputError, close_matches, quoted
from flower_tfl.study.factors import number_text
from flower_tfl.study.site_file import Reading
from flower_tfl.tables.grid import HEADER_SEARCH, gather, header_score
from flower_tfl.tables.raw import RawTable, Wanted


def read_workbook(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """The one sheet that has the wanted columns, or the sheet that the site file names."""
    decimal = reading.decimal or "."

    def texts(row: Sequence[object]) -> list[str]:
        return [
            number_text(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)
            for cell in row
        ]

    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        names = [one.name for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        if reading.sheet is not None and reading.sheet not in names:
            hint = close_matches(reading.sheet, names)
            raise InputError(f"it has no sheet {reading.sheet!r}. {hint}")
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in (names if reading.sheet is None else [reading.sheet])
        }
    scores = {
        name: [header_score(texts(row), wanted) for row in rows[:HEADER_SEARCH]]
        for name, rows in sheets.items()
        if rows
    }
    if not scores:
        raise InputError("it is empty. It needs a header, and a row for each patient.")
    best = max(max(sheet) for sheet in scores.values())
    name, *others = [name for name, sheet in scores.items() if best in sheet]
    if others and best[0] == len(wanted):
        raise InputError(
            f"the sheets {quoted([name, *others])} all have the study's columns. Keep one, or set "
            f'sheet = "{name}" under [read] in the site file.'
        )
    rows, top = sheets[name], scores[name].index(best)
    body = ((index + 1, texts(rows[index])) for index in range(top + 1, len(rows)))
    return gather(
        f"{path}, sheet {name!r}", texts(rows[top]), body, wanted, reading, "row", decimal
    )
