"""Refusing data that are too large, before the time and the memory are spent."""

from collections.abc import Callable
from typing import IO

import numpy as np

from flower_tfl import limits, memory
from flower_tfl.errors import InputError

ADVICE = "Export only the study's patients and columns, a row for each patient."
BYTES_PER_CELL = 10


def check_size(rows: int = 0, unpacked: int = 0, columns: int = 0) -> None:
    """`columns` of those rows are still to be read into memory."""
    if rows > limits.DATA_ROWS:
        raise InputError(f"it has over {limits.DATA_ROWS:,} rows, the limit. {ADVICE}")
    if unpacked > limits.DATA_BYTES:
        raise InputError(
            f"unpacked, it passes the limit of {limits.DATA_BYTES >> 30} GiB. {ADVICE}"
        )
    memory.require(BYTES_PER_CELL * rows * columns, f"reading its {rows:,} rows")


def _newlines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def count_lines(stream: IO[bytes], columns: int, step: Callable[[], None]) -> None:
    """Check a text's size without keeping any of it, and go back to its start."""
    lines = size = 0
    while block := stream.read(2**22):
        lines += _newlines(block)
        size += len(block)
        check_size(lines - limits.HEADER_SEARCH, size)
        step()
    memory.require(BYTES_PER_CELL * lines * columns, f"reading its {lines:,} lines")
    stream.seek(0)
