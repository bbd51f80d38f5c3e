"""CSV and TSV files, gzipped or not, as people and their programs save them."""

import csv
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

from flower_tfl.errors import InputError
from flower_tfl.storage import UTF8_OR_WINDOWS, marked_encoding
from flower_tfl.study.site_file import Reading
from flower_tfl.tables.grid import HEADER_SEARCH, Line, gather, header_score
from flower_tfl.tables.raw import RawTable, Wanted

DELIMITERS = ",;\t| "


def read_text_file(path: Path, wanted: Wanted, reading: Reading, gzipped: bool) -> RawTable:
    try:
        with gzip.open(path) if gzipped else path.open("rb") as stream:
            return read_delimited(cast(IO[bytes], stream), str(path), wanted, reading)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip archive is damaged or cut off. Copy it again.") from None


def read_delimited(stream: IO[bytes], place: str, wanted: Wanted, reading: Reading) -> RawTable:
    csv.field_size_limit(max(csv.field_size_limit(), 2**24))
    start = stream.read(4096)
    stream.seek(0)
    encoding = marked_encoding(start)
    if encoding == "utf-8-sig" and not start.startswith(b"\xef\xbb\xbf"):
        if sum(byte < 9 for byte in start) > len(start) / 50 + 1:
            raise InputError(f"it is not a text file, or of any format known here. {FORMATS}")
        encoding = reading.encoding or encoding
    # A byte that fits no encoding stays visible, so it can never match a name or a level.
    errors = UTF8_OR_WINDOWS if encoding == "utf-8-sig" else "backslashreplace"
    with io.TextIOWrapper(stream, encoding, errors, newline="") as text:
        return _read(place, text, wanted, reading)


FORMATS = "Save it as CSV, TSV, Parquet, Excel, SAS (.sas7bdat, .xpt), Stata or SPSS."


def _read(place: str, text: Iterator[str], wanted: Wanted, reading: Reading) -> RawTable:
    top = list(islice(text, HEADER_SEARCH))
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
    body, semicolons = chain(first, lines), delimiter == ";"
    return gather(
        place, header, body, wanted, reading, "line", reading.decimal, semicolons, row_names
    )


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
