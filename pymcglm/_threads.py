"""Who uses the cores: our threads over batches, or BLAS inside one large block, never both."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 8  # beyond this the interpreter lock leaves nothing to gain
_serial = contextvars.ContextVar("serial", default=False)


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS's thread count is global, so overlapping users share one limit and restore it once."""

    def __init__(self) -> None:
        self.lock, self.users, self.allowed = threading.Lock(), 0, 1
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                counts = [pool.num_threads for pool in _blas().lib_controllers]
                self.allowed = min(*counts, _MOST_THREADS) if counts else os.cpu_count() or 1
                self.limit = _blas().limit(limits=1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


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
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, items))
