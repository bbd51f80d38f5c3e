"""The part of a text file that is still to be read, by the line or by the block."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import IO

from flower_tfl.data.readers.grid import Line
from flower_tfl.errors import InputError


class UnreadText:
    """`line` counts the lines taken so far. Whoever keeps a block adds its lines to that."""

    def __init__(self, start: str, rest: IO[str], line: int) -> None:
        self._start, self._rest, self.line = io.StringIO(start, newline=""), rest, line

    def rows(self, delimiter: str) -> Iterator[Line]:
        return split_rows(self._lines(), delimiter, self.line)

    def _lines(self) -> Iterator[str]:
        while line := self._start.readline() or self._rest.readline():
            self.line += 1
            yield line

    def block(self, size: int) -> str:
        """Whole lines, of about that many characters."""
        text = self._start.read(size)
        text += self._rest.read(size - len(text))
        return text + (self._start.readline() or self._rest.readline())

    def put_back(self, text: str) -> None:
        self._start = io.StringIO(text + self._start.read(), newline="")

    def peek(self, size: int) -> str:
        self.put_back(text := self.block(size))
        return text


def split_rows(text: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Line]:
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
