"""Where the rows are in a block of text, if Arrow and the careful reader would split it alike."""

import csv
from dataclasses import dataclass

import numpy as np

from flower_tfl.data.readers.grid import holds_data
from flower_tfl.numerics.arrays import Integers

_QUOTE, _LF, _CR, _SPACE = b'"\n\r '


@dataclass(frozen=True)
class Rows:
    """The block's first `size` bytes hold `lines` lines. `starts` is each row's line, from 1."""

    size: int
    lines: int
    starts: Integers


def find_rows(block: bytes, delimiter: str, width: int) -> Rows | None:
    """Up to the last whole row, which must hold data: words alone may be a note below the table."""
    text = np.frombuffer(block, np.uint8)
    if block.startswith(b"\xef\xbb\xbf") or (delimiter == " " and _is_padded(text)):
        return None
    ends = _line_ends(block, text)
    last_lines = np.arange(len(ends))
    if _QUOTE in block:
        if (quotes := _enclosing_quotes(block, text, delimiter)) is None:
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
    """Arrow would take each space for the end of a cell."""
    return bool(text[0] == _SPACE or ((text[1:] == _SPACE) & (text[:-1] <= _SPACE)).any())


def _line_ends(block: bytes, text: Integers) -> Integers:
    ends = np.flatnonzero(text == _LF)
    if _CR not in block:
        return ends
    returns = np.flatnonzero(text == _CR)
    alone = returns[text.take(returns + 1, mode="clip") != _LF]
    return np.sort(np.append(ends, alone))


def _enclosing_quotes(block: bytes, text: Integers, delimiter: str) -> Integers | None:
    """Those that open and close cells, in turn. A doubled quote closes one and opens it again."""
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
    """Inside a cell that is not quoted, a quote is only text, as in 5'11"."""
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
