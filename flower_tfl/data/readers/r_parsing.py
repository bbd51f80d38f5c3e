"""R's serialisation format, parsed by rdata, with what that library lacks or gets wrong."""

import re
import struct
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from rdata.parser import (
    DEFAULT_ALTREP_MAP,
    RData,
    RObject,
    RObjectInfo,
    RObjectType,
    parse_data,
)

from flower_tfl.data.readers.archives import PACKINGS
from flower_tfl.errors import InputError


def parse(content: bytes) -> RData:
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
    """rdata's own drops the last two numbers of a falling one, such as 5:1."""
    length, start, step = map(int, state.value)
    return _info(RObjectType.INT), (start + step * np.arange(length)).astype(np.int32)


def _deferred_strings(state: RObject) -> tuple[RObjectInfo, Any]:
    """What as.character() makes of numbers. rdata's own knows neither NA nor R's 15 digits."""
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])
    whole = state.value[0].info.type == RObjectType.INT
    texts = [
        None if number is None or np.isnan(number) else _as_character(number, whole, penalty)
        for number in numbers.tolist()
    ]
    return _info(RObjectType.STR), [RObject(_info(RObjectType.CHAR), text, None) for text in texts]


def _as_character(number: float, whole: bool, penalty: int) -> bytes:
    if whole:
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
        self._body, self._start, self._count = body, start, count
        length_at, at = struct.Struct(">4xi").unpack_from, start
        for _ in range(count):
            (length,) = length_at(body, at)
            at += 8 + length if length > 0 else 8
        self.end = at

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[RObject]:
        from rdata.parser._parser import parse_r_object_info

        head_at, info_of, at = (
            struct.Struct(">ii").unpack_from,
            cache(parse_r_object_info),
            self._start,
        )
        for _ in range(self._count):
            flags, length = head_at(self._body, at)
            at += 8 + max(length, 0)
            yield RObject(
                info_of(flags), None if length < 0 else self._body[at - length : at], None
            )


def _parse_extended(content: bytes) -> RData:
    """With raw vectors, and `Strings`. rdata has no hook, so this extends its private parsers."""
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
    in_bytecode = {one.value for one in BYTECODE_SPECIAL_SET}  # these have no flags to read

    own = {RObjectType.RAW.value} | (set() if is_ascii else {RObjectType.STR.value})

    def parse_or_skip(references: Any = None, repeats: Any = None, info_int: Any = None) -> Any:
        start = parser.file.tell()
        flags = parser.parse_int()
        if flags & 0xFF not in own or info_int in in_bytecode:
            parser.file.seek(start)
            return parse_object(references, repeats, info_int)
        info, length = parse_r_object_info(flags), parser.parse_int()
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
