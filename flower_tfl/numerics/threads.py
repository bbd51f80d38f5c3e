"""Using several cores without fighting BLAS for them.

The matrix products here are too small for BLAS's own threads to pay. So BLAS is held to one
thread, and the number it would have used goes to whole sites, or to parts of a large site's rows.
OMP_NUM_THREADS, which Ray sets in its workers, therefore limits these threads too.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MOST_THREADS = 4
"""The most threads to use. Each holds a site's working arrays, so this also bounds memory."""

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


def parallel_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], pays: bool
) -> list[Outcome]:
    """Map in order, on threads if that pays. Inside a worker it is a plain loop."""
    with one_blas_thread() as available:
        threads = min(available, MOST_THREADS, len(items))
        if not pays or threads < 2 or getattr(_worker, "busy", False):
            return list(map(function, items))
        pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "busy", True))
        try:
            context = copy_context()  # which holds NumPy's error state
            return list(pool.map(lambda item: context.copy().run(function, item), items))
        finally:
            pool.shutdown(cancel_futures=True)
