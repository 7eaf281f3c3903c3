"""Structures, families and censoring, written as text. The text is parsed, and never run."""

import contextlib
import inspect
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pymcglm as pm
from pymcglm._errors import InputError, unknown, unknown_keyword
from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, parse
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.model.censoring import Censoring
from pymcglm.structures.base import Structure

CLASSES: dict[str, type] = {"structure": Structure, "family": Family, "censoring": Censoring}
_EXAMPLES = {"structure": "Identity", "family": "StudentT", "censoring": "TypeI"}


def public_classes(kind: str) -> dict[str, Any]:
    public = {name: getattr(pm, name) for name in dir(pm) if name[0].isupper()}
    return {name: each for name, each in public.items() if issubclass(each, CLASSES[kind])}


def read_object(kind: str, text: Any, matrices: Mapping[str, Any]) -> Any:
    """Read, say, "Identity() + RandomEffects('block')". A bare name is a matrix, or else text."""
    node = parse(text)
    if kind == "family" and isinstance(node, Name):
        return text
    return _made(kind, node, matrices)


def _made(kind: str, node: Node, matrices: Mapping[str, Any]) -> Any:
    classes = public_classes(kind)
    if not isinstance(node, Call):
        raise InputError(
            f"A {kind} is written as a call, such as {_EXAMPLES[kind]}(...), not {deparse(node)}."
        )
    if kind == "structure" and node.function == "+" and len(node.args) == 2:
        return _made(kind, node.args[0], matrices) + _made(kind, node.args[1], matrices)
    if node.function not in classes:
        raise InputError(unknown(kind, node.function, classes))
    args = [_value(arg, matrices) for arg in node.args]
    keywords = {key: _value(value, matrices) for key, value in node.keywords}
    return checked_call(classes[node.function], node.function, *args, **keywords)


def _value(node: Node, matrices: Mapping[str, Any]) -> Any:
    if isinstance(node, Name):
        return None if node.name == "None" else matrices.get(node.name, node.name)
    if isinstance(node, Constant):
        whole = isinstance(node.value, float) and node.value.is_integer()
        return int(node.value) if whole else node.value  # type: ignore[arg-type]
    if node.function == "c" and not node.keywords:
        return [_value(arg, matrices) for arg in node.args]
    if (
        node.function == "-"
        and isinstance(node.args[0], Constant)
        and len(node.args) == 1
        and isinstance(node.args[0].value, float)
    ):
        return -node.args[0].value
    return deparse(node)  # an expression in the columns, such as log(limit)


def checked_call(function: Callable[..., Any], where: str, /, *args: Any, **keywords: Any) -> Any:
    """Call with what a file gave, and name a key that is unknown or absent."""
    signature = inspect.signature(function)
    known = [name for name in list(signature.parameters)[len(args) :] if name != "functions"]
    for key in keywords:
        if key not in known:
            raise InputError(unknown_keyword(f"key in {where}:", key, known))
    try:
        given = signature.bind(*args, **keywords).arguments
    except TypeError as error:
        raise InputError(f"In {where}: {error}.") from None
    with naming_wrong_types(function, where, given):
        return function(*args, **keywords)


@contextlib.contextmanager
def naming_wrong_types(
    function: Callable[..., Any], where: str, given: Mapping[str, Any]
) -> Iterator[None]:
    """If the work fails and a value is not of its parameter's type, that is the cause to give."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, LookupError, OverflowError):
        parameters = inspect.signature(function).parameters
        for key, value in given.items():
            if not _is_of_type(value, parameters[key].annotation):
                raise InputError(f"In {where}, {key} cannot be {value!r}.") from None
        raise


def _is_of_type(value: Any, annotation: Any) -> bool:
    origin, args = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_is_of_type(value, each) for each in args)
    if annotation is Any or not isinstance(kind := origin or annotation, type):
        return True
    if not isinstance(value, int | float if kind is float else kind):
        return False
    if not args or not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return all(_is_of_type(each, args[-1]) for each in items)
