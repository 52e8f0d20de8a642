"""Sharing independent pieces of work among plain threads. The pieces never depend on how many there are."""

import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, cached_property
from typing import Any, TypeVar

from .arrays import T

R = TypeVar("R")

#: Held while threads work. Whoever finds it taken works alone, so nested and parallel calls add no threads.
_busy = threading.Lock()
#: How many threads BLAS had before they were taken from it; 0 if they have not been.
_taken_from_blas = contextvars.ContextVar("taken_from_blas", default=0)


@cache
def blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class OneBlasThread:
    """Holds BLAS to one thread. The limit is the whole process's, so only the last caller to leave may lift it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limit = blas().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limit.restore_original_limits()


ONE_BLAS_THREAD = OneBlasThread()


class cached_without_lock(cached_property[R]):
    """For costly work on a block of frames. Python 3.11 lets only one instance at a time compute a cached property."""

    def __init__(self, function: Callable[[Any], R]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def thread_count(follows_blas: bool = True) -> int:
    """As many as numba has been told; if it has not, as many as there are cores, or as BLAS may use."""
    numba: Any = sys.modules.get("numba")
    with suppress(AttributeError, ValueError):  # Unless its threads have been started, asking would start them.
        if numba.threading_layer() and numba.get_num_threads() < numba.config.NUMBA_NUM_THREADS:
            return int(numba.get_num_threads())
    if told := os.environ.get("NUMBA_NUM_THREADS"):
        return max(int(told), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _blas_threads()) if follows_blas else cores


def _blas_threads() -> int:
    return _taken_from_blas.get() or min(
        (library.num_threads for library in blas().lib_controllers), default=sys.maxsize
    )


@contextmanager
def threads_taken_from_blas() -> Iterator[None]:
    """For many small products. One that woke BLAS's threads would leave them spinning on the cores of ours."""
    token = _taken_from_blas.set(_blas_threads())
    try:
        with ONE_BLAS_THREAD:
            yield
    finally:
        _taken_from_blas.reset(token)


def in_threads(function: Callable[[T], R], pieces: Sequence[T], follows_blas: bool = True) -> list[R]:
    """The function of each piece. Meanwhile BLAS keeps to one thread, so it rounds alike however many work."""
    if len(pieces) < 2 or not _busy.acquire(blocking=False):
        return [function(piece) for piece in pieces]
    try:
        count = min(thread_count(follows_blas), len(pieces))
        with ONE_BLAS_THREAD:
            if count < 2:
                return [function(piece) for piece in pieces]
            return _in_a_pool(function, pieces, count)
    finally:
        _busy.release()


def _in_a_pool(function: Callable[[T], R], pieces: Sequence[T], threads: int) -> list[R]:
    pool = ThreadPoolExecutor(threads)
    try:
        # A copy of the context carries NumPy's handling of floating-point errors.
        futures = [pool.submit(contextvars.copy_context().run, function, piece) for piece in pieces]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def ranges(length: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]


def even_ranges(length: int, most: int) -> list[slice]:
    """Of nearly one size. A few are made an even number, so that no thread of two is left with the last alone."""
    count = -(-length // most)
    return ranges(length, -(-length // (count + count % 2 if count > 2 else max(count, 1))) or 1)
