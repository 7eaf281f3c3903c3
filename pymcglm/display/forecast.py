"""Say that work will be slow while the user can still stop it, even where warnings are held."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from pymcglm._errors import warn
from pymcglm._quiet import held

_say = contextvars.ContextVar[Callable[[str], None]]("say", default=warn)


def forecast(message: str) -> None:
    token = held.set(None)
    try:
        _say.get()(message)
    finally:
        held.reset(token)


@contextlib.contextmanager
def forecasts_to(say: Callable[[str], None]) -> Iterator[None]:
    token = _say.set(say)
    try:
        yield
    finally:
        _say.reset(token)
