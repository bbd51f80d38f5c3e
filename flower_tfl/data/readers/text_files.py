"""CSV and TSV files, gzipped or not, as people and their programs save them."""

import csv
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

from flower_tfl import limits
from flower_tfl.data.readers.grid import Gathered, Line, header_score
from flower_tfl.data.readers.raw import RawTable, Wanted
from flower_tfl.data.readers.row_by_row import read_each_line
from flower_tfl.data.readers.size import check_size, count_lines
from flower_tfl.data.readers.spelling import find_decimal
from flower_tfl.errors import InputError
from flower_tfl.progress import ProgressLine
from flower_tfl.storage import UTF8_OR_WINDOWS, marked_encoding
from flower_tfl.study.site_file import Reading, RowByRow

DELIMITERS = ",;\t| "


LARGE = 2**20
"""In bytes unpacked. For less, loading Arrow takes longer than reading with care."""

WORTH_COUNTING = 3_000_000
"""If the start of a file suggests more lines than this, they are counted before it is read."""


def read_text_file(path: Path, wanted: Wanted, reading: Reading, gzipped: bool) -> RawTable:
    try:
        with path.open("rb") as file:
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=file)) if gzipped else file
            return read_delimited(stream, file, str(path), wanted, reading)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip archive is damaged or cut off. Copy it again.") from None


def read_delimited(
    stream: IO[bytes], file: IO[bytes], place: str, wanted: Wanted, reading: Reading
) -> RawTable:
    """`stream` is the text, which may be unpacked from `file`."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**24))
    start, size = stream.read(LARGE), os.fstat(file.fileno()).st_size
    blocks = size / max(file.tell(), 1)
    stream.seek(0)
    check_size(unpacked=size)
    if isinstance(reading, RowByRow):
        return _read_row_by_row(stream, start, place, wanted, reading)
    encoding = marked_encoding(head := start[:4096])
    if encoding == "utf-8-sig" and not head.startswith(b"\xef\xbb\xbf"):
        if sum(byte < 9 for byte in head) > len(head) / 50 + 1:
            raise InputError(f"it is not a text file, or of any format known here. {FORMATS}")
        encoding = reading.encoding or encoding
    # A byte that fits no encoding stays visible, so it can never match a name or a level.
    errors = UTF8_OR_WINDOWS if encoding == "utf-8-sig" else "backslashreplace"
    with ProgressLine() as progress, io.TextIOWrapper(stream, encoding, errors, newline="") as text:

        def step(task: str = "Reading") -> None:
            progress(f"{task} {place}, MB", file.tell() // 10**6, size // 10**6)

        if len(start) == LARGE and (
            blocks * start.count(b"\n") > WORTH_COUNTING or blocks * LARGE > limits.DATA_BYTES / 16
        ):
            count_lines(stream, len(wanted), partial(step, "Measuring"))
        top = list(islice(text, limits.HEADER_SEARCH))
        line, delimiter = _find_header(top, wanted, reading)
        gathered, body = _below_header(top, text, line, delimiter, wanted, reading)
        if (
            len(start) == LARGE
            and encoding == "utf-8-sig"
            and _suits_arrow(top[line:], gathered, delimiter)
        ):
            body = _after_plain_blocks(text, gathered, top, line + 1, delimiter, step)
        return gathered.finish(place, body, "line", delimiter == ";", step)


def _read_row_by_row(
    stream: IO[bytes], start: bytes, place: str, wanted: Wanted, reading: Reading
) -> RawTable:
    encoding = marked_encoding(start[:4])
    if encoding == "utf-8-sig" and not start.startswith(b"\xef\xbb\xbf"):
        encoding = reading.encoding or encoding
    errors = UTF8_OR_WINDOWS if encoding == "utf-8-sig" else "backslashreplace"
    with io.TextIOWrapper(stream, encoding, errors, newline="") as text:
        return read_each_line(text, place, wanted, reading)


FORMATS = "Save it as CSV, TSV, Parquet, Excel, SAS (.sas7bdat, .xpt), Stata or SPSS."


def _find_header(top: list[str], wanted: Wanted, reading: Reading) -> tuple[int, str]:
    """How many lines are above it, and the delimiter."""
    best, header_line, delimiter = (-1, 0), 0, ","
    for candidate in reading.delimiter or DELIMITERS:
        for index in range(len(top)):
            if best[0] == len(wanted):
                break
            with suppress(InputError):
                _, cells = next(_lines(top[index:], candidate, index))
                score = header_score(cells, wanted)
                # Any title splits at its spaces, so those count only if the names are all there.
                if score > best and (candidate != " " or score[0] == len(wanted)):
                    best, header_line, delimiter = score, index, candidate
    if best <= (0, 0):
        raise InputError("it is empty. It needs a header, and a row for each patient.")
    return header_line, delimiter


def _below_header(
    top: list[str],
    text: Iterator[str],
    header_line: int,
    delimiter: str,
    wanted: Wanted,
    reading: Reading,
) -> tuple[Gathered, Iterable[Line]]:
    lines = _lines(chain(top[header_line:], text), delimiter, header_line)
    _, header = next(lines)
    first = list(islice(lines, 1))
    row_names = any(
        len(cells) == len(header) + 1
        and bool(cells[-1].strip())
        # Between commas, the extra cell could be half of a number, unless R has quoted it.
        and (delimiter != "," or "".join(top[number - 1 : number]).startswith('"'))
        for number, cells in first
    )
    return Gathered(header, wanted, reading, reading.decimal, row_names), chain(first, lines)


def _suits_arrow(top: list[str], gathered: Gathered, delimiter: str) -> bool:
    """A header on one line, that has every column, over a body of like rows."""
    if delimiter == " " or not delimiter.isascii() or len(gathered.found) < len(gathered.wanted):
        return False
    with suppress(InputError):
        rows = [cells for _, cells in _lines(top, delimiter, 0)]
        _decimal_of(rows[1:], gathered, delimiter)  # if in doubt, more rows must settle it
        return len(rows) == len(top) > 1 and all(len(row) == len(gathered.header) for row in rows)
    return False


def _decimal_of(rows: list[list[str]], gathered: Gathered, delimiter: str) -> str | None:
    places = [index for name, index in gathered.found.items() if not gathered.wanted[name]]
    amounts = [[cell for row in rows for cell in row[index : index + 1]] for index in places]
    return gathered.decimal or find_decimal(amounts, delimiter == ";")


def _after_plain_blocks(
    text: IO[str],
    gathered: Gathered,
    top: list[str],
    line: int,
    delimiter: str,
    step: Callable[[], None],
) -> Iterator[Line]:
    """Gather what Arrow can, from below the header's `line`, and give the lines that are left."""
    from flower_tfl.data.readers.plain_blocks import take_plain_blocks

    stream = cast(IO[bytes], cast(io.TextIOWrapper, text).buffer)
    stream.seek(0)
    above = stream.read(LARGE).splitlines(keepends=True)[:line]
    stream.seek(sum(map(len, above)))
    declared, rows = gathered.decimal, [cells for _, cells in _lines(top[line:], delimiter, 0)]
    gathered.decimal = _decimal_of(rows, gathered, delimiter)
    block, line = take_plain_blocks(stream, gathered, delimiter, line, step)
    gathered.decimal = gathered.decimal if gathered.rows else declared
    block += b"" if block.endswith(b"\n") else stream.readline()
    text.seek(stream.tell())
    left = io.StringIO(block.decode("utf-8", UTF8_OR_WINDOWS), newline="")
    return _lines(chain(left, text), delimiter, line)


def _lines(text: Iterable[str], delimiter: str, skipped: int) -> Iterator[Line]:
    """Strict about quotes: a lenient reader lets one stray quote swallow whole rows."""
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
