"""The ordinary lines of a large text file, parsed by Arrow a block at a time.

A block is taken only if the careful reader would make the same of it. From the first that is in
any doubt, the careful reader does the rest, and so names every fault.
"""

import csv
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from flower_tfl.data.readers.grid import Gathered, holds_data
from flower_tfl.data.readers.identifiers import as_numbers
from flower_tfl.data.readers.size import newlines
from flower_tfl.numerics.arrays import Floats, Integers

BLOCK_BYTES = 2**21
_WORDS = pa.dictionary(pa.int32(), pa.string())


def take_plain_blocks(
    stream: IO[bytes], into: Gathered, delimiter: str, line: int, step: Callable[[], None]
) -> tuple[bytes, int]:
    """From just after `line`. Gives the first block not taken, and the line before it."""
    worded = {index for name, index in into.found.items() if into.columns[name].is_codes}
    while block := stream.read(BLOCK_BYTES) + stream.readline(BLOCK_BYTES):
        rows = newlines(block)
        table = (
            _parse(block, into, delimiter, worded) if _is_plain(block, into, delimiter) else None
        )
        if table is None or table.num_rows != rows or not _add(table, into, line):
            break
        line += rows
        step()
    return block, line


def _is_plain(block: bytes, into: Gathered, delimiter: str) -> bool:
    """Whole lines, with quotes only around whole cells, that end in a row of data."""
    if not block.endswith(b"\n") or block.startswith(b"\xef\xbb\xbf"):
        return False
    if into.decimal is None and b"." in block:
        return False
    if b'"' in block:
        text = np.frombuffer(block, np.uint8)
        quotes, edges = np.flatnonzero(text == ord('"')), list(f'{delimiter}\r\n"'.encode())
        beside = np.concatenate([text[quotes[::2] - 1], text[quotes[1::2] + 1]])
        if len(quotes) % 2 or not np.isin(beside, edges).all():
            return False
    last = block[block.rfind(b"\n", 0, -1) + 1 :].decode(errors="replace").splitlines()
    cells = next(csv.reader(last, delimiter=delimiter, skipinitialspace=True))
    return holds_data(cells, len(into.header))


def _parse(block: bytes, into: Gathered, delimiter: str, worded: set[int]) -> Any:
    """A column in which Arrow finds something other than a number joins those read as `worded`."""
    used, names = [*into.found.values(), *into.spare], list(map(str, range(len(into.header))))
    kinds = dict.fromkeys(used, pa.float64()) | dict.fromkeys(into.spare, pa.int64())
    if into.spare and (b"0x" in block or b"0X" in block):  # Arrow would read it as hexadecimal
        worded.update(into.spare)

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
                arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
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


def _add(table: Any, into: Gathered, line: int) -> bool:
    """Not if some row may be empty, or if a word may yet settle the decimal mark otherwise."""
    words = {index: _words(table, index) for index in (*into.found.values(), *into.spare)}
    empty, other = np.ones(table.num_rows, dtype=bool), "." if into.decimal == "," else ","
    for name, index in into.found.items():
        if (own := words[index]) is None:
            empty &= np.isnan(_numbers(table, index))
            continue
        empty &= np.array([not word.strip(" \t\xa0\x1a\ufeff") for word in own[0]])[own[1]]
        unsettled = not into.columns[name].is_codes and (into.decimal is None or not into.rows)
        if unsettled and not into.grouped and any(other in word for word in own[0]):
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
    into.add_lines(np.arange(line + 1, line + 1 + table.num_rows))
    return True
