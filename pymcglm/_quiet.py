"""Hold warnings back in one thread. `warnings.catch_warnings` would do so in all of them, and
overlapping uses of it leave each other's filters installed."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

held = contextvars.ContextVar[list[str] | None]("held", default=None)
_reading = contextvars.ContextVar("reading", default=False)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list, which takes the messages of our warnings in place of the user."""
    messages: list[str] = []
    token = held.set(messages)
    try:
        yield messages
    finally:
        held.reset(token)


class _MatchesWhileReading(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _reading.get() and issubclass(category, UserWarning)


@contextlib.contextmanager
def quiet_reader() -> Iterator[None]:
    """Ignore what another library remarks as it reads a file, by a filter that matches in this
    thread only, and that is taken out again by itself."""
    category = _MatchesWhileReading("ReadersWarning", (Warning,), {})
    own = ("ignore", None, category, None, 0)
    filters: Any = warnings.filters
    token = _reading.set(True)
    filters.insert(0, own)
    try:
        yield
    finally:
        _reading.reset(token)
        with contextlib.suppress(ValueError):  # another thread may have reset the filters
            filters.remove(own)
