"""CSV and TSV files as people and their programs save them, and the archives that hold files."""

import bz2
import csv
import gzip
import io
import lzma
import mmap
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, cast

from flower_tfl import limits
from flower_tfl.data.readers.grid import (
    Gathered,
    Line,
    UnreadText,
    header_score,
    holds_data,
    read_each_line,
    split_rows,
)
from flower_tfl.data.readers.raw import RawTable, Wanted, check_size, count_lines, find_decimal
from flower_tfl.errors import InputError, quoted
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
    """Read a table from `stream`: the text, which may be unpacked from `file`.

    The careful reader is Python's `csv`. A large file goes to Arrow too, wherever they would agree.
    """
    csv.field_size_limit(max(csv.field_size_limit(), 2**24))
    start = stream.read(LARGE)
    size = os.fstat(file.fileno()).st_size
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

        is_large = len(start) == LARGE
        has_many_lines = is_large and blocks * start.count(b"\n") > WORTH_COUNTING
        has_many_bytes = is_large and blocks * LARGE > limits.DATA_BYTES / 16
        if has_many_lines or has_many_bytes:
            count_lines(stream, len(wanted), partial(step, "Measuring"))
        top = list(islice(text, limits.HEADER_SEARCH))
        line, delimiter = _find_header(top, wanted, reading)
        unread = UnreadText("".join(top[line:]), text, line)
        gathered, first = _below_header(unread, delimiter, wanted, reading)
        if is_large and len(gathered.located) == len(wanted):
            _read_in_blocks(unread, gathered, first, delimiter, step)
        else:
            rows = gathered.data_rows(unread.rows(delimiter), "line")
            gathered.add_rows(rows, delimiter == ";", step)
        return gathered.table(place, "line", delimiter == ";")


def _as_text(stream: IO[bytes], head: bytes, reading: Reading) -> IO[str]:
    """The stream as text. An encoding that its first bytes show overrides the site's."""
    encoding = marked_encoding(head)
    if encoding == "utf-8-sig" and not head.startswith(b"\xef\xbb\xbf"):
        encoding = reading.encoding or encoding
    # A byte that fits no encoding stays visible, so it can never match a name or a level.
    errors = UTF8_OR_WINDOWS if encoding == "utf-8-sig" else "backslashreplace"
    return io.TextIOWrapper(stream, encoding, errors, newline="")


FORMATS = "Save it as CSV, TSV, Parquet, Excel, SAS (.sas7bdat, .xpt), Stata or SPSS."


def _find_header(top: list[str], wanted: Wanted, reading: Reading) -> tuple[int, str]:
    """Find the header among the first lines. Gives how many are above it, and the delimiter."""
    best = (-1, 0)
    header_line = 0
    delimiter = ","
    for candidate in reading.delimiter or DELIMITERS:
        for index in range(len(top)):
            if best[0] == len(wanted):
                break
            with suppress(InputError):
                _, cells = next(split_rows(top[index:], candidate, index))
                score = header_score(cells, wanted)
                # Any title splits at its spaces, so those count only if the names are all there.
                if score > best and (candidate != " " or score[0] == len(wanted)):
                    best = score
                    header_line = index
                    delimiter = candidate
    if best <= (0, 0):
        raise InputError("it is empty. It needs a header, and a row for each patient.")
    return header_line, delimiter


def _below_header(
    unread: UnreadText, delimiter: str, wanted: Wanted, reading: Reading
) -> tuple[Gathered, list[list[str]]]:
    """Take the header. Gives an empty table for it, and the first rows, which stay unread."""
    _, header = next(unread.rows(delimiter))
    start = unread.peek(LARGE)
    first = list[list[str]]()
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
    """Read the rest of a large file, by Arrow and the careful reader in turn."""
    from flower_tfl.data.readers.plain_blocks import take_plain_blocks

    declared = into.decimal
    places = [index for name, index in into.located.items() if not into.wanted[name]]
    amounts = [[cell for row in first for cell in row[index : index + 1]] for index in places]
    with suppress(InputError):  # if in doubt, more rows must settle it
        into.decimal = declared or find_decimal(amounts, delimiter == ";")
    while unread.peek(1):
        take_plain_blocks(unread, into, delimiter, step)
        into.decimal = into.decimal if into.rows else declared
        rows = into.data_rows(_one_chunk(unread.rows(delimiter), into), "line")
        into.add_rows(rows, delimiter == ";", step)


def _one_chunk(rows: Iterator[Line], into: Gathered) -> Iterator[Line]:
    """The next chunk of rows.

    It ends on a row of data, so that only the file's last rows can be taken for notes.
    """
    for count, row in enumerate(rows, 1):
        yield row
        if count >= into.chunk_rows and holds_data(row[1], len(into.header)):
            return


# Files that hold other files: zip archives, and SAS transport libraries.


PACKINGS = ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma))
TEXT = ("", ".csv", ".tsv", ".tab", ".txt", ".dat", ".psv")
_PAPERS = re.compile(
    r"(?i)readme.*|licen[cs]e.*|thumbs\.db|desktop\.ini|.*\.(?:md|pdf|docx?|html?)"
)


def is_plain_zip(path: Path) -> bool:
    """Whether it is a zip archive, and not a workbook, which is one too."""
    if not zipfile.is_zipfile(path):
        return path.suffix.lower() == ".zip"
    with zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype", "content.xml"} & set(archive.namelist())


def read_zip(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """The one text table in an archive. Nothing is unpacked to disk."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            member = _only_table(archive)
            check_size(unpacked=member.file_size)
            if member.flag_bits & 1:
                raise InputError("it is locked by a password. Unzip it, and give the data file.")
            with archive.open(member) as stream:
                return read_delimited(stream, file, f"{path}, {member.filename!r}", wanted, reading)
    except (zipfile.BadZipFile, EOFError, zlib.error):
        raise InputError("the zip archive is damaged or cut off. Copy it again.") from None
    except NotImplementedError:
        raise InputError("its compression is not known here. Unzip it first.") from None


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The archive's one text table, ignoring its papers and the system's litter."""

    def could_be_data(member: zipfile.ZipInfo) -> bool:
        path = PurePosixPath(member.filename.replace("\\", "/"))
        litter = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
        return not (member.is_dir() or litter or _PAPERS.fullmatch(path.name))

    members = list(filter(could_be_data, archive.infolist()))
    if len(members) == 1 and PurePosixPath(members[0].filename).suffix.lower() in TEXT:
        return members[0]
    held = quoted([member.filename for member in members] or archive.namelist()) or "nothing"
    raise InputError(
        f"it is a zip archive of {held}, and only one with a single CSV or TSV file is read. "
        "Unzip it, and give the data file."
    )


_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD.{39}HEADER RECORD\*{7}DSC")
"""The two records of 80 bytes that start a data set. A patient's cell could hold a part of them."""


def check_one_member(path: Path) -> None:
    """Refuse a SAS transport file of several data sets.

    The library would read a second one's header as rows of the first.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [
            (member.start(), 8 if member[1] == b"ER" else 32)
            for member in _MEMBER.finditer(data)
            if member.start() % 80 == 0
        ]
        names = [data[at + 168 : at + 168 + size].decode("latin-1").strip() for at, size in starts]
    if len(names) > 1:
        raise InputError(
            f"it is a SAS transport file of {len(names)} data sets, {quoted(names)}. Export the "
            "one with the patients to a file of its own."
        )
