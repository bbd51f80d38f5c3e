"""The ordinary lines of a large text file, parsed by Arrow a block at a time.

A block is taken only if the careful reader would make the same of it. That reads any block which
is in doubt, and so names every fault.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from flower_tfl.data.readers.block_rows import find_rows
from flower_tfl.data.readers.grid import Gathered
from flower_tfl.data.readers.identifiers import as_numbers
from flower_tfl.data.readers.spelling import find_decimal
from flower_tfl.data.readers.unread_text import UnreadText
from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats, Integers

BLOCK_BYTES = 2**20
_WORDS = pa.dictionary(pa.int32(), pa.string())


def take_plain_blocks(
    unread: UnreadText, into: Gathered, delimiter: str, step: Callable[[], None]
) -> None:
    """Up to the first that is in doubt."""
    worded = {index for name, index in into.found.items() if into.columns[name].is_codes}
    while text := unread.block(BLOCK_BYTES):
        block = text.encode(errors="surrogatepass")
        rows = find_rows(block, delimiter, len(into.header))
        table = _parse(block[: rows.size], into, delimiter, worded) if rows else None
        if not rows or table is None or table.num_rows != len(rows.starts) or not _add(table, into):
            return unread.put_back(text)
        into.add_lines(unread.line + rows.starts)
        unread.line += rows.lines
        unread.put_back(block[rows.size :].decode(errors="surrogatepass"))
        step()


def _parse(block: bytes, into: Gathered, delimiter: str, worded: set[int]) -> Any:
    """A column in which Arrow finds something other than a number joins those read as `worded`."""
    used, names = [*into.found.values(), *into.spare], list(map(str, range(len(into.header))))
    # Until the decimal mark is known, only whole numbers can be read for certain.
    whole = used if into.decimal is None and b"." in block else list(into.spare)
    kinds = dict.fromkeys(used, pa.float64()) | dict.fromkeys(whole, pa.int64())
    if whole and _has_hexadecimal(block, delimiter):
        worded.update(whole)

    def read(indices: list[int]) -> Any:
        options = arrow_csv.ConvertOptions(
            include_columns=[names[index] for index in indices],
            column_types={names[i]: _WORDS if i in worded else kinds[i] for i in indices},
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

    if (table := read(used)) is None:
        worded.update([index for index in used if read([index]) is None])
        table = read(used)
    if table is None:
        return None
    if misread := [i for i in used if i not in worded and _is_misread(table, i, i in into.spare)]:
        worded.update(misread)
        return read(used)
    return table


def _has_hexadecimal(block: bytes, delimiter: str) -> bool:
    """Arrow would read a cell such as 0x3d as a whole number."""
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
    column = table[str(index)].chunk(0)
    if column.type != _WORDS:
        return None
    return [word.lstrip(" ") for word in column.dictionary.to_pylist()], column.indices.to_numpy()


def _add(table: Any, into: Gathered) -> bool:
    """Not if some row may be empty, or if a word may yet settle the decimal mark otherwise."""
    words = {index: _words(table, index) for index in (*into.found.values(), *into.spare)}
    empty = np.ones(table.num_rows, dtype=bool)
    for name, index in into.found.items():
        if (own := words[index]) is None:
            empty &= np.isnan(_numbers(table, index))
            continue
        empty &= np.array([not word.strip(" \t\xa0\x1a\ufeff") for word in own[0]])[own[1]]
        if not into.columns[name].is_codes and _may_settle_the_decimal(own[0], into):
            return False
    if empty.any():
        return False
    for name, index in into.found.items():
        if (own := words[index]) is None:
            into.columns[name].add_numbers(_numbers(table, index))
        else:
            into.columns[name].add(own[0], into.decimal or ".", into.grouped, own[1])
    for index, kept in into.spare.items():
        own = words[index]
        kept.extend(_numbers(table, index) if own is None else as_numbers(own[0])[own[1]])
    return True


def _may_settle_the_decimal(words: list[str], into: Gathered) -> bool:
    if into.decimal is not None:  # as the first few rows have it, if it was not declared
        other = "." if into.decimal == "," else ","
        return not into.rows and not into.grouped and any(other in word for word in words)
    try:
        return find_decimal([words], point_may_group=True) is not None
    except InputError:
        return True
