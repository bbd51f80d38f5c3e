"""The ordinary lines of a large text file, parsed by Arrow a block at a time.

A block is taken only if the careful reader would make the same of it. That reads any block which
is in doubt, and so names every fault.
"""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from flower_tfl.data.readers.grid import Gathered, UnreadText, holds_data
from flower_tfl.data.readers.raw import as_numbers, find_decimal
from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats, Integers

# Where the rows are in a block of text, if Arrow and the careful reader would split it alike.


_QUOTE, _LF, _CR, _SPACE = b'"\n\r '


@dataclass(frozen=True)
class Rows:
    """The block's first `size` bytes hold `lines` lines. `starts` is each row's line, from 1."""

    size: int
    lines: int
    starts: Integers


def find_rows(block: bytes, delimiter: str, width: int) -> Rows | None:
    """The rows of a block, up to its last complete one, or None if the block is in doubt.

    That last row must hold data, since words alone may be a note below the table.
    """
    text = np.frombuffer(block, np.uint8)
    if block.startswith(b"\xef\xbb\xbf") or (delimiter == " " and _is_padded(text)):
        return None
    ends = _line_ends(block, text)
    last_lines = np.arange(len(ends))
    if _QUOTE in block:
        quotes = _enclosing_quotes(block, text, delimiter)
        if quotes is None:
            return None
        last_lines = last_lines[np.searchsorted(quotes, ends) % 2 == 0]
    first_lines = np.append(0, last_lines + 1)[:-1]
    first_bytes = np.append(0, ends + 1)[first_lines]
    filled = np.flatnonzero((text[first_bytes] != _LF) & (text[first_bytes] != _CR))
    if not len(filled):
        return None
    last_line = int(last_lines[filled[-1]])
    size = int(ends[last_line]) + 1
    last_row = block[first_bytes[filled[-1]] : size].decode(errors="replace")
    cells = next(csv.reader([last_row], delimiter=delimiter, skipinitialspace=True))
    return Rows(size, last_line + 1, first_lines[filled] + 1) if holds_data(cells, width) else None


def _is_padded(text: Integers) -> bool:
    """Whether spaces are doubled or start a line. Arrow would take each for a cell's end."""
    return bool(text[0] == _SPACE or ((text[1:] == _SPACE) & (text[:-1] <= _SPACE)).any())


def _line_ends(block: bytes, text: Integers) -> Integers:
    """The position of each line's last byte, whether lines end in LF, CR LF or CR."""
    ends = np.flatnonzero(text == _LF)
    if _CR not in block:
        return ends
    returns = np.flatnonzero(text == _CR)
    alone = returns[text.take(returns + 1, mode="clip") != _LF]
    return np.sort(np.append(ends, alone))


def _enclosing_quotes(block: bytes, text: Integers, delimiter: str) -> Integers | None:
    """The positions of the quotes that open and close cells, in turn. None if in doubt.

    A doubled quote closes a cell and opens it again.
    """
    edges = f"{delimiter}\r\n".encode()
    may_adjoin = np.zeros(256, dtype=bool)
    may_adjoin[[*edges, _QUOTE]] = True
    quotes: Integers | None = np.flatnonzero(text == _QUOTE)
    assert quotes is not None
    opening = quotes[::2]
    if not may_adjoin[text[opening[opening > 0] - 1]].all():
        quotes = _without_inch_marks(block, quotes.tolist(), edges)
    if quotes is None or not may_adjoin[text.take(quotes[1::2] + 1, mode="clip")].all():
        return None
    return quotes


def _without_inch_marks(block: bytes, quotes: list[int], edges: bytes) -> Integers | None:
    """The quotes, less those inside an unquoted cell, which are only text, as in 5'11"."""
    kept: list[int] = []
    for at in quotes:
        if len(kept) % 2 or at == 0 or block[at - 1] in edges or kept[-1:] == [at - 1]:
            kept.append(at)
            continue
        while at and block[at - 1] == _SPACE:
            at -= 1
        if at == 0 or block[at - 1] in edges:  # after spaces, only the careful reader opens a cell
            return None
    return np.array(kept, dtype=np.intp)


# Parsing blocks with Arrow.

BLOCK_BYTES = 2**20
_WORDS = pa.dictionary(pa.int32(), pa.string())


def take_plain_blocks(
    unread: UnreadText, into: Gathered, delimiter: str, step: Callable[[], None]
) -> None:
    """Add blocks of the text to the table, up to the first that is in doubt."""
    text_columns = {index for name, index in into.located.items() if into.columns[name].is_codes}
    while text := unread.block(BLOCK_BYTES):
        block = text.encode(errors="surrogatepass")
        rows = find_rows(block, delimiter, len(into.header))
        table = _parse(block[: rows.size], into, delimiter, text_columns) if rows else None
        if not rows or table is None or table.num_rows != len(rows.starts) or not _add(table, into):
            return unread.put_back(text)
        into.add_lines(unread.line + rows.starts)
        unread.line += rows.lines
        unread.put_back(block[rows.size :].decode(errors="surrogatepass"))
        step()


def _parse(block: bytes, into: Gathered, delimiter: str, text_columns: set[int]) -> Any:
    """A block as an Arrow table, or None if it cannot be parsed.

    A column in which Arrow finds something other than a number is added to `text_columns`.
    """
    used = [*into.located.values(), *into.spare]
    names = list(map(str, range(len(into.header))))
    # Until the decimal mark is known, only whole numbers can be read for certain.
    integer_columns = used if into.decimal is None and b"." in block else list(into.spare)
    kinds = dict.fromkeys(used, pa.float64()) | dict.fromkeys(integer_columns, pa.int64())
    if integer_columns and _has_hexadecimal(block, delimiter):
        text_columns.update(integer_columns)

    def read(indices: list[int]) -> Any:
        options = arrow_csv.ConvertOptions(
            include_columns=[names[index] for index in indices],
            column_types={names[i]: _WORDS if i in text_columns else kinds[i] for i in indices},
            null_values=["", "NA"],
            decimal_point=into.decimal or ".",
        )
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                options,
                pa.system_memory_pool(),
            )
        except pa.ArrowInvalid:
            return None

    table = read(used)
    if table is None:
        text_columns.update([index for index in used if read([index]) is None])
        table = read(used)
    if table is None:
        return None
    misread = [
        index
        for index in used
        if index not in text_columns and _is_misread(table, index, index in into.spare)
    ]
    if misread:
        text_columns.update(misread)
        return read(used)
    return table


def _has_hexadecimal(block: bytes, delimiter: str) -> bool:
    """Whether a cell such as 0x3d may be there, which Arrow would read as a whole number."""
    if b"x" not in block and b"X" not in block:
        return False
    text = np.frombuffer(block, np.uint8)
    letters = np.flatnonzero(text | 32 == ord("x"))
    before = text[letters[text[letters - 1] == ord("0")] - 2]
    return bool(np.isin(before, list(f'{delimiter}\r\n\t "-'.encode())).any())


def _is_misread(table: Any, index: int, is_identifier: bool) -> bool:
    numbers = _numbers(table, index)
    if is_identifier:  # too long for a double to tell apart
        return bool((np.abs(numbers) >= 2**53).any())
    return bool(np.isnan(numbers).sum() > table[str(index)].null_count)  # Arrow takes `nan(1)`


def _numbers(table: Any, index: int) -> Floats:
    return np.asarray(table[str(index)].chunk(0).to_numpy(zero_copy_only=False), dtype=float)


def _words(table: Any, index: int) -> tuple[list[str], Integers] | None:
    """A text column's distinct words, and which of them each row has. None for numbers."""
    column = table[str(index)].chunk(0)
    if column.type != _WORDS:
        return None
    return [word.lstrip(" ") for word in column.dictionary.to_pylist()], column.indices.to_numpy()


def _add(table: Any, into: Gathered) -> bool:
    """Add a parsed block to the table, and say whether that was done.

    It is not if some row may be empty, or if a word may yet settle the decimal mark otherwise.
    """
    texts = {index: _words(table, index) for index in (*into.located.values(), *into.spare)}
    empty = np.ones(table.num_rows, dtype=bool)
    for name, index in into.located.items():
        text = texts[index]
        if text is None:
            empty &= np.isnan(_numbers(table, index))
            continue
        words, codes = text
        empty &= np.array([not word.strip(" \t\xa0\x1a\ufeff") for word in words])[codes]
        if not into.columns[name].is_codes and _may_settle_the_decimal(words, into):
            return False
    if empty.any():
        return False

    for name, index in into.located.items():
        text = texts[index]
        if text is None:
            into.columns[name].add_numbers(_numbers(table, index))
        else:
            words, codes = text
            into.columns[name].add(words, into.decimal or ".", into.grouped, codes)
    for index, identifiers in into.spare.items():
        text = texts[index]
        if text is None:
            identifiers.extend(_numbers(table, index))
        else:
            words, codes = text
            identifiers.extend(as_numbers(words)[codes])
    return True


def _may_settle_the_decimal(words: list[str], into: Gathered) -> bool:
    if into.decimal is not None:  # as the first few rows have it, if it was not declared
        other = "." if into.decimal == "," else ","
        return not into.rows and not into.grouped and any(other in word for word in words)
    try:
        return find_decimal([words], point_may_group=True) is not None
    except InputError:
        return True
