"""Who uses the cores: our threads over batches, or BLAS inside one large block, never both."""

import contextlib
import contextvars
import functools
import inspect
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 8  # beyond this the interpreter lock leaves nothing to gain
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_serial = contextvars.ContextVar("serial", default=False)


@functools.cache
def _pools() -> tuple[list[Any], list[Any]]:
    """The BLAS libraries whose limit is the process's, and those with one for each thread."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    own = [pool for pool in pools if _limits_each_thread(pool)]
    return [pool for pool in pools if pool not in own], own


def _limits_each_thread(pool: Any) -> bool:
    if getattr(pool, "threading_layer", None) == "pthreads":
        return False
    if "debugging_info" not in inspect.signature(pool.info).parameters:
        return False  # an older threadpoolctl, which sets every limit for the process
    return bool(pool.info(debugging_info=True).get("thread_limit_scope") == "current_thread")


def _set_limits(pools: Sequence[Any], counts: Iterable[int]) -> list[int]:
    """Return the counts that were replaced."""
    before = [pool.num_threads for pool in pools]
    for pool, old, new in zip(pools, before, counts, strict=False):
        if old != new:
            # threadpoolctl 3.8 gives OpenBLAS to the first thread that limits it, and ignores the
            # others. But any thread may be the last to leave, and none of ours may keep it.
            release = getattr(pool, "clear_controlling_thread", lambda force: None)
            release(force=True)
            pool.set_num_threads(new)
            release(force=True)
    return before


def _threads_without_blas() -> int:
    """Some libraries, such as Apple's Accelerate, cannot be asked what they were allowed."""
    asked = [os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(int(each) for each in asked if each.isdecimal() and int(each))])


class _Limit:
    """One thread for some libraries, from the first user's entry to the last one's exit."""

    def __init__(self) -> None:
        self.users = 0
        self.before: list[int] = []

    def enter(self, pools: Sequence[Any]) -> None:
        if not self.users:
            self.before = _set_limits(pools, itertools.repeat(1))
        self.users += 1

    def leave(self, pools: Sequence[Any]) -> None:
        self.users -= 1
        if not self.users:
            _set_limits(pools, self.before)


class _ThreadsLimit(_Limit, threading.local):
    """The same, with each thread counting for itself."""


class _SerialBlas:
    def __init__(self) -> None:
        self.lock, self.shared, self.own = threading.Lock(), _Limit(), _ThreadsLimit()

    @property
    def allowed(self) -> int:
        """How many threads BLAS had before it was limited."""
        counts = [count for count in (*self.shared.before, *self.own.before) if count]
        return min(*(counts or [_threads_without_blas()]), _MOST_THREADS)

    def __enter__(self) -> None:
        with self.lock:
            for limit, pools in zip((self.shared, self.own), _pools(), strict=True):
                limit.enter(pools)

    def __exit__(self, *error: object) -> None:
        with self.lock:
            for limit, pools in zip((self.shared, self.own), _pools(), strict=True):
                limit.leave(pools)


serial_blas = _SerialBlas()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    token = _serial.set(True)
    try:
        with serial_blas:
            yield
    finally:
        _serial.reset(token)


def thread_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Map in order, on as many threads as BLAS was allowed: OMP_NUM_THREADS limits both."""
    with serial_blas:
        threads = 1 if _serial.get() else min(serial_blas.allowed, len(items))
        if threads < 2:
            return [function(item) for item in items]
        caller = contextvars.copy_context()  # held warnings and numpy's error state

        def in_worker(item: T) -> U:
            with serial_blas:
                return caller.copy().run(function, item)

        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(in_worker, items))
