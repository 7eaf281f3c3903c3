"""Our errors and warnings, and the pieces that their messages share."""

import difflib
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

from pymcglm._habits import choice_advice, keyword_advice
from pymcglm._pickling import public
from pymcglm._quiet import held

P = ParamSpec("P")
T = TypeVar("T")


@public
class InputError(ValueError):
    """The data, the model or an argument cannot be used. The message names the cause."""


class UnknownKeywordError(InputError, TypeError):
    """A misspelt keyword argument; a TypeError too, as Python's own would be."""


@public
class FitWarning(UserWarning):
    """A result was computed, but something about it needs attention."""


@public
class ConvergenceWarning(FitWarning):
    """The estimates do not solve the model's equations, and must not be reported."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the line of the user's code that called into the package, unless it is held."""
    if (messages := held.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote the first few items."""
    quoted = [f"'{item}'" for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(what: str, name: object, known: Iterable[object]) -> str:
    """Say that a name is unknown, and suggest the nearest known one."""
    options = [str(option) for option in known]
    folded = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.6)
    advice = choice_advice(what, name)
    if nearest and (not advice or f"'{folded[nearest[0]]}'" in advice):
        advice = f"Did you mean '{folded[nearest[0]]}'? {advice or ''}".strip()
    advice = advice or f"Choose from {listing(options)}." * bool(options)
    return f"Unknown {what} {name!r}. {advice}".strip()


def unknown_keyword(what: str, keyword: str, known: Collection[str]) -> str:
    advice = keyword_advice(keyword, known)
    return f"Unknown {what} {keyword!r}. {advice}" if advice else unknown(what, keyword, known)


def check_choice(what: str, name: object, known: Collection[object]) -> None:
    if not any(isinstance(name, str | numbers.Number) and name == option for option in known):
        raise InputError(unknown(what, name, known))


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any) -> int:
    """Require a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(float(value))


def check_positive(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def check_level(level: Any, name: str = "level") -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {level!r}.")


def suggests_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Answer a misspelt keyword with the nearest right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for keyword in kwargs:
            if keyword not in known:
                raise UnknownKeywordError(unknown_keyword("keyword", keyword, known))
        return function(*args, **kwargs)

    return checked
