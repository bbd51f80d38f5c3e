"""One way in for every format: recognise the data, and hand them to the right reader."""

import os
from pathlib import Path
from typing import Any

from flower_tfl.errors import InputError, shortened
from flower_tfl.storage import file_errors
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import Reading
from flower_tfl.tables.raw import RawTable, Wanted
from flower_tfl.tables.text_files import FORMATS, read_delimited

Data = Any
"""A path, or a pandas or Polars data frame."""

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


def read_raw(data: Data, wanted: Wanted, reading: Reading, name: str) -> RawTable:
    """The wanted columns. `name` is the site's, by which messages call a data frame."""
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        with file_errors(path, "read"), at(path):
            return _read_file(path, wanted, reading)
    from flower_tfl.tables import frames

    place = f"the data of site {name!r}"
    with at(place):
        if not frames.is_frame(data):
            kind = type(data).__name__
            raise InputError(f"got a {kind}. Give a path, or a pandas or Polars data frame.")
        return frames.read_frame(data, place, wanted, reading)


def _read_file(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    with path.open("rb") as file:
        start = file.read(32)
    fallback = "dta" if path.suffix.lower() == ".dta" else "text"  # old Stata has no signature
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), fallback)
    if kind in ("text", "gzip"):
        return read_delimited(path, wanted, reading, gzipped=kind == "gzip")
    from flower_tfl.tables import frames, workbooks

    try:
        if kind == "workbook":
            return workbooks.read_workbook(path, wanted, reading)
        if kind == "parquet":
            return frames.read_parquet(path, wanted, reading)
        return frames.read_statistical(path, kind, wanted, reading)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"it is damaged, locked by a password, or in an encoding that needs naming under "
            f"[read] in the site file ({shortened(str(error), 200)}). {FORMATS}"
        ) from error


def stem(path: Path) -> str:
    """`north` for north.csv and for north.csv.gz."""
    return path.with_suffix("").stem if path.suffix.lower() == ".gz" else path.stem
