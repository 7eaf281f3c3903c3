"""A variable under the label that R gave it, for one that we spell otherwise or cannot compute."""

import numpy as np

from pymcglm.design.functions.arguments import State
from pymcglm.design.syntax import Call, Constant, Node, text_constant
from pymcglm.design.values import Basis, Value, as_factor, as_numbers

NAMED = ".named"


def named(state: State, label: Value, first: Value, *rest: Value) -> Value:
    """.named("d$x", x) is x. In .named("f(x)", "f(x)1", a, "f(x)2", b), each column is named."""
    if not rest:
        return first
    names, columns = (first, *rest)[::2], rest[::2]
    if len(names) != len(columns):
        raise ValueError("each column needs a name before it")
    values = np.column_stack([as_numbers(column) for column in columns])
    return Basis(values, tuple(as_factor(name).levels[0] for name in names))


def under_label(label: str, *parts: Node | str) -> Call:
    texts = (text_constant(part) if isinstance(part, str) else part for part in (label, *parts))
    return Call(NAMED, tuple(texts))


def given_label(node: Node) -> str | None:
    if isinstance(node, Call) and node.function == NAMED and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], Constant) else None
    return None


def names_its_columns(node: Node) -> bool:
    return isinstance(node, Call) and node.function == NAMED and len(node.args) > 2
