"""Read a group: columns that ':' crosses and '/' nests. It is arithmetic only inside I()."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymcglm._arrays import Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.functions import MAKES_FACTOR
from pymcglm.design.spellings import bar_advice
from pymcglm.design.syntax import Call, Name, Node, deparse, is_call, is_operator
from pymcglm.design.table import get_series
from pymcglm.design.values import Basis, Factor, as_numbers

# A column, several joined as "a:b" or listed, or None for one group that holds every row.
Group = str | Sequence[str] | None
Crossing = list[Node]


def group_texts(group: Group) -> list[str]:
    if not isinstance(group, str | list | tuple | None):
        raise InputError(f"A group must be the name of a column, not {type(group).__name__}.")
    return [group] if isinstance(group, str) else list(group or [])


def nested_groups(group: Group, evaluator: Evaluator) -> list[Crossing]:
    """The groupings that it names, outermost first: 'a/b' is a, and then a:b."""
    old = evaluator.old_rules.groups if evaluator.old_rules else ()
    parts = [
        [_split(evaluator.node(text))] if text in old else _expand(evaluator.node(text), text)
        for text in group_texts(group)
    ]
    return functools.reduce(_cross, parts) if parts else [[]]


def group_nodes(group: Group, evaluator: Evaluator) -> Crossing:
    """The crossed parts of a group that must be one grouping."""
    outer, *inner = nested_groups(group, evaluator)
    if inner:
        raise InputError(
            f"Only RandomEffects can nest groups, as {group!r} does. Name one grouping: "
            f"'{crossing_label(outer)}', or '{crossing_label(inner[-1])}' for the groups within it."
        )
    return outer


def _split(node: Node) -> Crossing:
    if isinstance(node, Call) and node.function == ":":
        return [part for arg in node.args for part in _split(arg)]
    return [node]


def _cross(first: list[Crossing], second: list[Crossing]) -> list[Crossing]:
    return [one + other for one in first for other in second]


def _expand(node: Node, text: str) -> list[Crossing]:
    if not isinstance(node, Call):
        return [[node]]
    if not is_operator(node):
        _check_wrapped(node, text)
        return [[node]]
    if not is_call(node, "(", ":", "/"):
        raise _not_a_group(node, text)
    first, *rest = (_expand(arg, text) for arg in node.args)
    if not rest:
        return first
    return _cross(first, rest[0]) if node.function == ":" else first + _cross(first[-1:], rest[0])


def _check_wrapped(call: Call, text: str) -> None:
    """factor(a + b) looks as much like two groups as a + b does."""
    for arg in call.args if call.function in MAKES_FACTOR else ():
        if isinstance(arg, Call) and is_operator(arg) and arg.function != "(":
            raise _not_a_group(arg, text)
        _expand(arg, text)


def _not_a_group(call: Call, text: str) -> InputError:
    last = call.args[-1]
    if call.function == "~" and isinstance(last, Call) and is_call(last, "|", "||"):
        call = last
    if is_call(call, "|", "||"):
        advice = bar_advice(*call.args)
    elif call.function == "~":
        advice = f"Leave out the '~': {deparse(last)!r}."
    else:
        advice = (
            "Write 'a:b', or a list, for the crossing: one group for each combination. For two "
            "effects, write RandomEffects('a') + RandomEffects('b'), or RandomEffects('a/b') if "
            "they are nested. There is no two-way clustering. Put arithmetic inside I()."
        )
    return InputError(f"The group {text!r} cannot hold '{call.function}'. {advice}")


def crossing_label(nodes: Crossing) -> str:
    return ":".join(node.name if isinstance(node, Name) else deparse(node) for node in nodes)


def group_label(group: Group, evaluator: Evaluator) -> str:
    return crossing_label(group_nodes(group, evaluator))


def group_codes(group: Group, evaluator: Evaluator, rows: Ints) -> Ints:
    return crossing_codes(group_nodes(group, evaluator), evaluator, rows)


def crossing_codes(nodes: Crossing, evaluator: Evaluator, rows: Ints) -> Ints:
    """Number the groups from 0, in order of appearance; a missing group is -1."""

    def codes_of(node: Node) -> Ints:
        if isinstance(node, Name):
            # Read directly, so that dates and ids past 2^53 can name groups.
            return pd.factorize(get_series(evaluator.frame, node.name))[0][rows]
        value = evaluator.value(node)
        if isinstance(value, Basis) and len(value.suffixes) > 1:
            raise InputError(f"The group '{deparse(node)}' has several columns. It needs one.")
        codes = value.codes if isinstance(value, Factor) else pd.factorize(as_numbers(value))[0]
        return codes[rows]

    def cross(first: Ints, second: Ints) -> Ints:
        present = (first >= 0) & (second >= 0)
        codes = np.full(len(rows), -1)
        codes[present] = pd.factorize((first * (second.max(initial=0) + 1) + second)[present])[0]
        return codes

    return functools.reduce(cross, map(codes_of, nodes), np.zeros(len(rows), np.intp))
