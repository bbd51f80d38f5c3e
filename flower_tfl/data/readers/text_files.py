"""CSV and TSV files, gzipped or not, as people and their programs save them."""

import csv
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, cast

from flower_tfl import limits
from flower_tfl.data.readers.grid import Gathered, Line, header_score, holds_data
from flower_tfl.data.readers.raw import RawTable, Wanted
from flower_tfl.data.readers.row_by_row import read_each_line
from flower_tfl.data.readers.size import check_size, count_lines
from flower_tfl.data.readers.spelling import find_decimal
from flower_tfl.data.readers.unread_text import UnreadText, split_rows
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
        with _as_text(stream, start[:4], reading) as text:
            return read_each_line(text, place, wanted, reading)
    head = start[:4096]
    is_marked = marked_encoding(head) != "utf-8-sig" or head.startswith(b"\xef\xbb\xbf")
    if not is_marked and sum(byte < 9 for byte in head) > len(head) / 50 + 1:
        raise InputError(f"it is not a text file, or of any format known here. {FORMATS}")
    with ProgressLine() as progress, _as_text(stream, head, reading) as text:

        def step(task: str = "Reading") -> None:
            progress(f"{task} {place}, MB", file.tell() // 10**6, size // 10**6)

        if len(start) == LARGE and (
            blocks * start.count(b"\n") > WORTH_COUNTING or blocks * LARGE > limits.DATA_BYTES / 16
        ):
            count_lines(stream, len(wanted), partial(step, "Measuring"))
        top = list(islice(text, limits.HEADER_SEARCH))
        line, delimiter = _find_header(top, wanted, reading)
        unread = UnreadText("".join(top[line:]), text, line)
        gathered, first = _below_header(unread, delimiter, wanted, reading)
        if len(start) == LARGE and len(gathered.found) == len(wanted):
            _read_in_blocks(unread, gathered, first, delimiter, step)
        else:
            rows = gathered.data_rows(unread.rows(delimiter), "line")
            gathered.add_rows(rows, delimiter == ";", step)
        return gathered.table(place, "line", delimiter == ";")


def _as_text(stream: IO[bytes], head: bytes, reading: Reading) -> IO[str]:
    encoding = marked_encoding(head)
    if encoding == "utf-8-sig" and not head.startswith(b"\xef\xbb\xbf"):
        encoding = reading.encoding or encoding
    # A byte that fits no encoding stays visible, so it can never match a name or a level.
    errors = UTF8_OR_WINDOWS if encoding == "utf-8-sig" else "backslashreplace"
    return io.TextIOWrapper(stream, encoding, errors, newline="")


FORMATS = "Save it as CSV, TSV, Parquet, Excel, SAS (.sas7bdat, .xpt), Stata or SPSS."


def _find_header(top: list[str], wanted: Wanted, reading: Reading) -> tuple[int, str]:
    """How many lines are above it, and the delimiter."""
    best, header_line, delimiter = (-1, 0), 0, ","
    for candidate in reading.delimiter or DELIMITERS:
        for index in range(len(top)):
            if best[0] == len(wanted):
                break
            with suppress(InputError):
                _, cells = next(split_rows(top[index:], candidate, index))
                score = header_score(cells, wanted)
                # Any title splits at its spaces, so those count only if the names are all there.
                if score > best and (candidate != " " or score[0] == len(wanted)):
                    best, header_line, delimiter = score, index, candidate
    if best <= (0, 0):
        raise InputError("it is empty. It needs a header, and a row for each patient.")
    return header_line, delimiter


def _below_header(
    unread: UnreadText, delimiter: str, wanted: Wanted, reading: Reading
) -> tuple[Gathered, list[list[str]]]:
    """Takes the header, and looks at the first few rows without taking them."""
    _, header = next(unread.rows(delimiter))
    start, first = unread.peek(LARGE), list[list[str]]()
    with suppress(InputError):
        rows = split_rows(io.StringIO(start, newline=""), delimiter)
        first.extend(cells for _, cells in islice(rows, limits.HEADER_SEARCH) if cells)
    row_names = any(
        len(cells) == len(header) + 1
        and bool(cells[-1].strip())
        # Between commas, the extra cell could be half of a number, unless R has quoted it.
        and (delimiter != "," or start.lstrip("\r\n").startswith('"'))
        for cells in first[:1]
    )
    return Gathered(header, wanted, reading, reading.decimal, row_names), first


def _read_in_blocks(
    unread: UnreadText,
    into: Gathered,
    first: list[list[str]],
    delimiter: str,
    step: Callable[[], None],
) -> None:
    """Arrow and the careful reader take turns."""
    from flower_tfl.data.readers.plain_blocks import take_plain_blocks

    declared = into.decimal
    places = [index for name, index in into.found.items() if not into.wanted[name]]
    amounts = [[cell for row in first for cell in row[index : index + 1]] for index in places]
    with suppress(InputError):  # if in doubt, more rows must settle it
        into.decimal = declared or find_decimal(amounts, delimiter == ";")
    while unread.peek(1):
        take_plain_blocks(unread, into, delimiter, step)
        into.decimal = into.decimal if into.rows else declared
        rows = into.data_rows(_one_chunk(unread.rows(delimiter), into), "line")
        into.add_rows(rows, delimiter == ";", step)


def _one_chunk(rows: Iterator[Line], into: Gathered) -> Iterator[Line]:
    """It ends on a row of data, so that only the file's last rows can be taken for notes."""
    for count, row in enumerate(rows, 1):
        yield row
        if count >= into.chunk_rows and holds_data(row[1], len(into.header)):
            return
