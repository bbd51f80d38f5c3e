"""R's .rds and .RData files. Nothing in them is evaluated.

First comes the parsing of the file into R's objects, and then a data frame's into cells.
"""

import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import (
    DEFAULT_ALTREP_MAP,
    CharFlags,
    RData,
    RObject,
    RObjectInfo,
    RObjectType,
    parse_data,
)

from flower_tfl.data.readers.frames import as_durations, as_times, cells_of, typed_table
from flower_tfl.data.readers.raw import Cells, RawTable, Wanted, locate
from flower_tfl.data.readers.text_files import PACKINGS
from flower_tfl.errors import InputError, close_matches, quoted
from flower_tfl.study.site_file import Reading, RowByRow

# R's serialisation format, parsed by rdata, with what that library lacks or gets wrong.


def parse(content: bytes) -> RData:
    """A file's bytes as R's objects."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about the file's extension
            try:
                return _parse_extended(content)
            except (ImportError, AttributeError, TypeError):  # rdata's private parts have changed
                return parse_data(content, altrep_constructor_dict=_ALTREP)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            "it is damaged, or holds an object that only R can read, such as a fitted model. "
            "In R, save the data frame alone, with saveRDS(x, file)."
        ) from error


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    """Expand a compact range. rdata's own drops the last two of a falling one, such as 5:1."""
    length, start, step = map(int, state.value)
    return _info(RObjectType.INT), (start + step * np.arange(length)).astype(np.int32)


def _deferred_strings(state: RObject) -> tuple[RObjectInfo, Any]:
    """What as.character() makes of numbers. rdata's own knows neither NA nor R's 15 digits."""
    numbers = state.value[0].value
    penalty = int(state.value[1].value[0])
    is_integer = state.value[0].info.type == RObjectType.INT
    texts = [
        None if number is None or np.isnan(number) else _as_character(number, is_integer, penalty)
        for number in numbers.tolist()
    ]
    return _info(RObjectType.STR), [RObject(_info(RObjectType.CHAR), text, None) for text in texts]


def _as_character(number: float, is_integer: bool, penalty: int) -> bytes:
    """A number as R's as.character() writes it, where `penalty` is the option scipen."""
    if is_integer:
        return b"%d" % number
    if np.isinf(number):
        return b"Inf" if number > 0 else b"-Inf"
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return (fixed if len(fixed) <= len(scientific) + penalty else scientific).encode()


_ALTREP = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _integer_sequence,
    b"deferred_string": _deferred_strings,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}


class Strings:
    """A character vector, left in the file's bytes until it is used. rdata is slow to parse one.

    Each element is its flags, its length (-1 for NA) and its bytes.
    """

    def __init__(self, body: bytes, start: int, count: int) -> None:
        self._body = body
        self._start = start
        self._count = count
        length_at = struct.Struct(">4xi").unpack_from
        at = start
        for _ in range(count):
            (length,) = length_at(body, at)
            at += 8 + length if length > 0 else 8
        self.end = at

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[RObject]:
        from rdata.parser._parser import parse_r_object_info

        head_at = struct.Struct(">ii").unpack_from
        info_of = cache(parse_r_object_info)
        at = self._start
        for _ in range(self._count):
            flags, length = head_at(self._body, at)
            at += 8 + max(length, 0)
            yield RObject(
                info_of(flags), None if length < 0 else self._body[at - length : at], None
            )


def _parse_extended(content: bytes) -> RData:
    """Parse a file, skipping raw vectors and leaving character vectors as `Strings`.

    rdata has no hook for that, so this extends its private parsers.
    """
    from rdata.parser._ascii import ParserASCII
    from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
    from rdata.parser._xdr import ParserXDR

    for mark, packing in PACKINGS:
        if content.startswith(mark):
            content = packing.decompress(content)
            break
    header = re.match(rb"(?:RD[AX][23]\r?\n)?([AX])\r?\n", content)
    assert header is not None
    is_ascii = header[1] == b"A"
    kind = ParserASCII if is_ascii else ParserXDR
    body = content[header.end() :]
    parser: Any = kind(memoryview(body), expand_altrep=True, altrep_constructor_dict=_ALTREP)
    parse_object = parser.parse_R_object
    in_bytecode = {special.value for special in BYTECODE_SPECIAL_SET}  # these have no flags to read

    handled_here = {RObjectType.RAW.value} | (set() if is_ascii else {RObjectType.STR.value})

    def parse_or_skip(references: Any = None, repeats: Any = None, info_int: Any = None) -> Any:
        start = parser.file.tell()
        flags = parser.parse_int()
        if flags & 0xFF not in handled_here or info_int in in_bytecode:
            parser.file.seek(start)
            return parse_object(references, repeats, info_int)
        info = parse_r_object_info(flags)
        length = parser.parse_int()
        strings = None
        if info.type == RObjectType.STR:
            strings = Strings(body, parser.file.tell(), length)
            parser.file.seek(strings.end)
        elif is_ascii:
            for _ in range(length):
                parser.file.readline()
        else:
            parser.file.seek(length, 1)
        attributes = parse_or_skip(references, repeats) if info.attributes else None
        return RObject(info, strings, attributes)

    parser.parse_R_object = parse_or_skip
    parsed: RData = parser.parse_all()
    parser.check_complete()
    return parsed


# From a data frame to raw cells.

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}
_DIFFTIME_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_DURATION_SECONDS = {"Duration": 1, "Interval": 1, "ITime": 1, "times": 86_400}
_DATE_SECONDS = {"Date": 86_400, "POSIXct": 1, "dates": 86_400}
"""By class, in base R, lubridate, data.table and chron: the seconds that 1 stands for."""

_OTHER_CLASSES = {
    "POSIXlt": "holds dates as POSIXlt. In R, convert it with as.POSIXct().",
    "nanotime": "holds dates as nanotime. In R, convert it with as.POSIXct().",
    "nanoduration": "holds durations in nanoseconds. In R, make numbers of it, in a larger unit.",
    "Period": "holds durations as Period. In R, make numbers of it with time_length(x, unit).",
}


def read_r(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """The wanted columns of the data frame in an .rds file, or of one in a workspace."""
    parsed = parse(path.read_bytes())
    encoding = reading.encoding or parsed.extra.encoding or "utf-8"
    place = str(path)
    frame = parsed.object
    if frame.info.type == RObjectType.LIST:  # what save() writes
        name, frame = _choose(_entries(frame), wanted, reading, encoding)
        place = f"{path}, data frame {name!r}"
    elif not _is_frame(frame):
        raise InputError("it holds no data frame. In R, use saveRDS(as.data.frame(x), file).")
    header = _header(frame, encoding)
    rows = _rows(frame)

    def column(index: int, is_codes: bool) -> Cells:
        try:
            return _cells(frame.value[index], rows, is_codes, encoding, reading)
        except InputError as error:  # an obstacle only if the column is needed
            return Cells(np.zeros(rows, dtype=int), [None], unreadable=str(error))

    return typed_table(place, header, column, rows, wanted, reading)


def _cells(vector: RObject, rows: int, is_codes: bool, encoding: str, reading: Reading) -> Cells:
    """One column's cells. Raises InputError with the rest of a sentence that names it."""
    for name in _attribute(vector, "class"):
        if name in _OTHER_CLASSES:
            raise InputError(_OTHER_CLASSES[name])
    if vector.info.type not in _VECTORS or len(vector.value) != rows:
        raise InputError(
            "is a list, a matrix or the like, and not one value for each row. In R, make plain "
            "columns of it."
        )
    # Under the private exchange, a byte that fits no character must spoil only its own cell.
    errors = "backslashreplace" if isinstance(reading, RowByRow) else "strict"
    series = _as_times(_series(vector, encoding, errors), vector, reading)
    is_ordered = "ordered" in _attribute(vector, "class")
    order = _levels(vector, encoding, errors) if is_ordered else ()
    return replace(cells_of(series, is_codes), labels=_labels(vector, encoding), order=order)


def _levels(factor: RObject, encoding: str, errors: str) -> Any:
    return _values(_entries(factor.attributes).get("levels"), encoding, errors)


def _entries(pairs: RObject | None) -> dict[str, RObject]:
    """The entries of a pairlist, where R keeps a workspace's objects and all attributes."""
    entries = {}
    while pairs is not None and pairs.info.type == RObjectType.LIST:
        if pairs.tag is not None:
            symbol = pairs.tag.referenced_object or pairs.tag
            entries[symbol.value.value.decode(errors="replace")] = pairs.value[0]
        pairs = pairs.value[1]
    return entries


def _values(vector: RObject | None, encoding: str = "utf-8", errors: str = "strict") -> Any:
    """A vector without its attributes. NA is None among strings, and masked among whole numbers."""
    if vector is None:
        return []
    if vector.info.type != RObjectType.STR:
        return vector.value
    try:
        return [_text(string, encoding, errors) for string in vector.value]
    except (UnicodeDecodeError, LookupError):
        raise InputError(
            f"has text that is not {encoding}. Name its encoding under [read] in the site file."
        ) from None


def _text(string: RObject, encoding: str, errors: str) -> str | None:
    content: bytes | None = string.value
    if content is None:
        return None
    if string.info.gp & CharFlags.LATIN1:  # which R itself reads as Windows-1252
        return content.decode("latin-1").translate(_WINDOWS_1252)
    return content.decode("utf-8" if string.info.gp & CharFlags.UTF8 else encoding, errors)


def _attribute(of: RObject, name: str, encoding: str = "utf-8") -> Any:
    return _values(_entries(of.attributes).get(name), encoding)


def _is_frame(thing: RObject) -> bool:
    return thing.info.type == RObjectType.VEC and "data.frame" in _attribute(thing, "class")


def _header(frame: RObject, encoding: str) -> list[str]:
    try:
        return [name or "" for name in _attribute(frame, "names", encoding)]
    except InputError as error:
        raise InputError(f"its header {error}") from None


def _rows(frame: RObject) -> int:
    names = _entries(frame.attributes)["row.names"].value
    is_count = np.ma.is_masked(names) and len(names) == 2  # automatic names are c(NA, -n)
    return abs(int(names[1])) if is_count else len(names)


def _choose(
    objects: dict[str, RObject], wanted: Wanted, reading: Reading, encoding: str
) -> tuple[str, RObject]:
    """The workspace's data frame that the site names, or else that best fits the study."""
    frames = {name: thing for name, thing in objects.items() if _is_frame(thing)}
    if not frames:
        raise InputError(f"it holds no data frame, only {quoted(objects)}. Save one from R.")
    if reading.sheet is not None:
        if reading.sheet not in frames:
            hint = close_matches(reading.sheet, frames)
            raise InputError(f"it has no data frame {reading.sheet!r}. {hint}")
        return reading.sheet, frames[reading.sheet]
    known = {name: len(locate(wanted, _header(frame, encoding))) for name, frame in frames.items()}
    best = [name for name, count in known.items() if count == max(known.values())]
    if len(best) > 1:
        raise InputError(
            f"its data frames {quoted(best)} could each be the patients. Name one in the site "
            f'file, as in [read] sheet = "{best[0]}", or save it alone with saveRDS().'
        )
    return best[0], frames[best[0]]


def _series(vector: RObject, encoding: str, errors: str = "strict") -> "pd.Series[Any]":
    """A vector as a pandas column, with each kind of missing value as missing."""
    values = _values(vector, encoding, errors)
    classes = _attribute(vector, "class")
    if vector.info.type == RObjectType.STR:
        series: pd.Series[Any] = pd.Series(values, dtype=object)
    elif "factor" in classes:  # its codes are only positions, so the labels are the values
        levels = np.array([None, *_levels(vector, encoding, errors)], dtype=object)
        return pd.Series(levels[np.ma.filled(values, 0)], dtype=object)
    elif "integer64" in classes:  # bit64 keeps each in the bits of a double
        integers = np.asarray(values, dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    elif vector.info.type == RObjectType.REAL:
        numbers = np.asarray(values, dtype=np.float64)
        # R's NA is a signalling NaN
        series = pd.Series(np.where(np.isnan(numbers), np.nan, numbers))
    else:
        series = pd.Series(np.ma.getdata(values)).convert_dtypes().mask(np.ma.getmaskarray(values))
    # haven keeps SPSS's declared missing codes as values
    series = series.mask(series.isin(list(_attribute(vector, "na_values", encoding))))
    bounds = _attribute(vector, "na_range")
    if len(bounds):
        series = series.mask(series.between(*bounds).fillna(False))
    return series


def _as_times(series: "pd.Series[Any]", vector: RObject, reading: Reading) -> "pd.Series[Any]":
    """Dates and durations, which R keeps as numbers with a class."""
    for name in _attribute(vector, "class"):
        if name in _DATE_SECONDS:
            counts = series.astype(float)
            finite = counts.mask(np.isinf(counts))  # R's first date of none is Inf, shown as NA
            return as_times(finite, partial(_moment, _DATE_SECONDS[name]))
        if name in _DURATION_SECONDS:
            return as_durations(series, _DURATION_SECONDS[name])
        if name == "difftime":
            # R picks the unit by the smallest value, so two sites' may differ unnoticed.
            (unit,) = _attribute(vector, "units")
            if unit != "days" or reading.duration_unit is not None:
                return as_durations(series, _DIFFTIME_SECONDS[unit])
    return series


def _moment(seconds_each: int, count: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=count * seconds_each)


def _labels(vector: RObject, encoding: str) -> dict[Any, str]:
    """Value labels, as haven keeps those of Stata, SPSS and SAS."""
    labels = _entries(vector.attributes).get("labels")
    if labels is None or labels.info.type not in _VECTORS:
        return {}
    pairs = zip(_series(labels, encoding), _attribute(labels, "names", encoding), strict=False)
    return {code: name for code, name in pairs if not pd.isna(code)}
