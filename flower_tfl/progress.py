"""Progress on standard error, shown only once the work has turned out to be long."""

import math
import sys
import threading
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

from flower_tfl.errors import printable

Item = TypeVar("Item")

QUIET_SECONDS = 2.0
SECONDS_BETWEEN_LINES = 5.0


class ProgressLine:
    """On a terminal one line is rewritten; in a log, a line is added every few seconds."""

    def __init__(self) -> None:
        self._next = time.monotonic() + QUIET_SECONDS
        self._lock = threading.Lock()
        self._rewrites = sys.stderr is not None and sys.stderr.isatty()
        self._shown = False

    def __call__(self, task: str, done: int, total: int | None = None) -> None:
        with self._lock:
            if time.monotonic() < self._next:
                return
            self._next = time.monotonic() + (0.1 if self._rewrites else SECONDS_BETWEEN_LINES)
            self._shown = True
            text = f"{printable(task)}: {done:,}" + ("" if total is None else f" of {total:,}")
            print(
                f"\r{text}\x1b[K" if self._rewrites else f"{text}\n",
                end="",
                file=sys.stderr,
                flush=True,
            )

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(self, *_: object) -> None:
        self._next = math.inf
        if self._shown and self._rewrites:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def with_progress(task: str, items: Collection[Item]) -> Iterator[Item]:
    """Yield the items, and show how many have been reached."""
    with ProgressLine() as progress:
        for done, item in enumerate(items, 1):
            progress(task, done, len(items))
            yield item
