"""Using several cores without fighting BLAS for them.

The matrix products here are too small for BLAS's own threads to pay. So BLAS is held to one
thread, and the number it would have used goes to whole sites or whole blocks of replicates.
OMP_NUM_THREADS, which Ray sets in its workers, therefore limits these threads too.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MOST_THREADS = 4
"""The threads share one budget of memory, and with more of them the blocks get too thin."""

_worker = threading.local()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasHold:
    """The limit is process-wide, so the first to enter sets it and the last to leave lifts it."""

    lock = threading.Lock()
    holders = 0
    threads = 1
    limit: Any = None


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that it had."""
    with _BlasHold.lock:
        if not _BlasHold.holders:
            _BlasHold.threads = min((pool["num_threads"] for pool in _blas().info()), default=1)
            _BlasHold.limit = _blas().limit(limits=1)
        _BlasHold.holders += 1
    try:
        yield _BlasHold.threads
    finally:
        with _BlasHold.lock:
            _BlasHold.holders -= 1
            if not _BlasHold.holders:
                _BlasHold.limit.restore_original_limits()


def free_threads() -> int:
    """How many threads a piece of work may use: inside a worker, only its own."""
    with one_blas_thread() as available:
        return 1 if getattr(_worker, "busy", False) else min(available, MOST_THREADS)


def parallel_map(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """Map in order, taking items only as threads come free."""
    with one_blas_thread():
        if threads == 1:
            return list(map(function, items))
        rest = iter(items)
        head = deque(islice(rest, 2))
        alone = len(head) < 2
        queue = chain((head.popleft() for _ in range(len(head))), rest)
        if alone:
            return list(map(function, queue))
        outcomes: list[Outcome] = []
        running: deque[Future[Outcome]] = deque()
        with ThreadPoolExecutor(
            threads, initializer=lambda: setattr(_worker, "busy", True)
        ) as pool:
            for item in queue:
                if len(running) == threads:
                    outcomes.append(running.popleft().result())
                running.append(pool.submit(function, item))
            return outcomes + [future.result() for future in running]
