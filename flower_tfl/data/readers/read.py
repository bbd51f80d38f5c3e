"""One way in for every format: recognise the data, and hand them to the right reader."""

import lzma
import os
import re
import zlib
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Any

from flower_tfl.data.readers import text_files
from flower_tfl.data.readers.database import Query
from flower_tfl.data.readers.raw import RawTable, Wanted
from flower_tfl.data.readers.text_files import read_text_file
from flower_tfl.errors import InputError, shortened
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.storage import file_errors
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import Reading, RowByRow

Data = Any
"""A path, a site's `Query`, or a pandas or Polars data frame."""

_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*": "xport",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
}
_R_MARK = re.compile(rb"RD[AX][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n")


def read_raw(
    data: Data, wanted: Wanted, reading: Reading, name: str, optional: Container[str] = ()
) -> RawTable:
    """The wanted columns. `name` is the site's, by which messages call a data frame.

    An `optional` column that cannot be read, such as a list in R, is given as empty.
    """
    raw = _read(data, wanted, reading, name)
    obstacles = [
        f"column {column!r} {cells.unreadable}"
        for column, cells in raw.cells.items()
        if cells.unreadable and column not in optional
    ]
    if obstacles:
        raise InputError(f"{raw.place}: " + "\n  ".join(obstacles))
    return raw


def _read(data: Data, wanted: Wanted, reading: Reading, name: str) -> RawTable:
    """Read a file, a query or a frame, and name it in any error."""
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        with file_errors(path, "read"), at(path):
            return _read_file(path, wanted, reading)
    if isinstance(data, Query):
        from flower_tfl.data.readers.frames import read_query

        try:
            return read_query(data, wanted, reading)
        except Refusal:
            raise
        except InputError as error:
            raise InputError(f"{data}: {error}") from None
    from flower_tfl.data.readers import frames

    place = f"the data of site {name!r}"
    with at(place):
        if not frames.is_frame(data):
            kind = type(data).__name__
            raise InputError(f"got a {kind}. Give a path, or a pandas or Polars data frame.")
        return frames.read_frame(data, place, wanted, reading)


def _read_file(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """Tell a file's format by its first bytes, and read it."""
    with path.open("rb") as file:
        start = file.read(600)
    if not isinstance(reading, RowByRow):  # a patient's cell could hold such a name
        _refuse_by_name(start)
    fallback = "dta" if path.suffix.lower() == ".dta" else "text"  # old Stata has no signature
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), fallback)
    if _is_from_r(path, start):
        kind = "r"
    if kind in ("text", "gzip"):
        return read_text_file(path, wanted, reading, gzipped=kind == "gzip")
    try:
        if start.startswith(b"PK") and text_files.is_plain_zip(path):
            return text_files.read_zip(path, wanted, reading)
        from flower_tfl.data.readers import frames, statistical_files, workbooks

        if kind == "workbook":
            return workbooks.read_workbook(path, wanted, reading)
        if kind == "r":
            from flower_tfl.data.readers.r_files import read_r

            return read_r(path, wanted, reading)
        if kind == "parquet":
            return frames.read_parquet(path, wanted, reading)
        if kind == "xport":
            text_files.check_one_member(path)
        return statistical_files.read_statistical(path, kind, wanted, reading)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        other_cause = {
            "workbook": ", or locked by a password",
            "parquet": "",
            "r": "",
        }.get(kind, ", or in an encoding that needs naming under [read] in the site file")
        raise InputError(
            f"it is damaged{other_cause} ({shortened(str(error), 200)}). Copy or export it again."
        ) from error


def _is_from_r(path: Path, start: bytes) -> bool:
    """Whether it is one of R's files. R compresses in several ways, and its mark is inside."""
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError("it is compressed with zstd. Unpack it, or save it from R with gzip.")
    for mark, packing in text_files.PACKINGS:
        if start.startswith(mark):
            damaged = (OSError, EOFError, zlib.error, lzma.LZMAError)
            with suppress(*damaged), packing.open(path) as file:
                return bool(_R_MARK.match(file.read(20)))
            return path.suffix.lower() in (".rds", ".rdata", ".rda")
    return bool(_R_MARK.match(start))


def _refuse_by_name(start: bytes) -> None:
    """Refuse, by name, two formats that would pass for text that lacks the study's columns."""
    if b"SPSSPORT" in re.sub(rb"[\r\n]", b"", start) or b"ASCII SPSS PORT FILE" in start:
        raise InputError("it is an SPSS portable file (.por). Save it from SPSS as .sav.")
    if start.startswith(b"**COMPRESSED**"):
        raise InputError("it is a SAS CPORT file, which only SAS reads. Save it as .sas7bdat.")


def stem(path: Path) -> str:
    """`north` for north.csv, north.csv.gz, north.csv.zip and north.zip."""
    packed = path.suffix.lower()
    inner = path.with_suffix("")
    if packed == ".gz" or (packed == ".zip" and inner.suffix.lower() in text_files.TEXT):
        return inner.stem
    return path.stem
