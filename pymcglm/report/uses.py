"""Which columns an analysis uses, and for what, found before its data are read."""

import contextlib
import inspect
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pymcglm._errors import InputError
from pymcglm.design.syntax import Call, Constant, Name, Node, is_call, parse
from pymcglm.report.objects import public_classes

# The keys of an analysis file that name columns, and their role.
_KEYS = {
    **dict.fromkeys(["formula", "responses", "dispersion", "add"], "term"),
    **dict.fromkeys(["weights", "trials", "offset"], "value"),
    **dict.fromkeys(["structure", "censoring"], "object"),
    "cluster": "group",
}
_WITHOUT_COLUMNS = ("new_data", "contrasts", "fixed", "start", "at", "weights")
# The same for the arguments of a structure or a censoring. Any other is a value.
_ARGUMENTS = {"group": "group", "pair": "group", "formula": "term", "slopes": "term"}
_SETTINGS = ("metric", "model", "names")
_JOINING = ("~", "+", "-", "*", "/", ":", "^", "(", "%in%", "c")
_RESIDUAL = ("us", "ar1", "ar1h", "cs", "csh", "toep", "toeph")
_FACTORS = ("factor", "as.factor", "ordered", "as.character", "C", "interaction")


def uses_of(parts: Any) -> dict[str, set[str]]:
    """Each name, and whether it is needed as a "value", a "factor" or a "group"."""
    uses = defaultdict(set)
    for name, role in _in_settings(parts, None):
        uses[name].add(role if role in ("group", "factor") else "value")
    return dict(uses)


def _in_settings(given: Any, role: str | None) -> Iterator[tuple[str, str]]:
    if isinstance(given, dict):
        for key, value in given.items():
            if key not in _WITHOUT_COLUMNS or isinstance(value, str):
                yield from _in_settings(value, _KEYS.get(key))
    elif isinstance(given, list):
        for each in given:
            yield from _in_settings(each, role)
    elif isinstance(given, str) and role:
        yield given, role  # a column's name need not be quoted
        # The model says what is wrong with it.
        with contextlib.suppress(InputError, RecursionError, TypeError):
            yield from _in_node(parse(given, terms=True), role)


def _in_node(node: Node, role: str) -> Iterator[tuple[str, str]]:
    if isinstance(node, Name):
        yield node.name, role
    elif isinstance(node, Call):
        for argument, own in _roles(node, role):
            if isinstance(argument, Constant) and (role == "object" or is_call(node, "c")):
                yield from _in_settings(argument.value, own)
            else:
                yield from _in_node(argument, own)


def _roles(call: Call, role: str) -> list[tuple[Node, str]]:
    name, keywords = call.function, dict(call.keywords)
    if role == "object" and name != "+":
        made = (public_classes("structure") | public_classes("censoring")).get(name)
        names = list(inspect.signature(made).parameters) if made else []
        named = [*zip(names, call.args, strict=False), *call.keywords]
        return [(own, _ARGUMENTS.get(key, "value")) for key, own in named if key not in _SETTINGS]
    if role == "term" and name in ("|", "||"):
        return list(zip(call.args, ["value", "group"], strict=False))
    every = [*call.args, *keywords.values()]
    if (
        name in _FACTORS
        and "levels" not in keywords
        and (len(call.args) == 1 or name in _FACTORS[4:])
    ):
        own = every if name == "interaction" else every[:1]
        return [(each, "factor" if isinstance(each, Name) else "value") for each in own]
    return [(each, role if name in (*_JOINING, *_RESIDUAL) else "value") for each in every]
