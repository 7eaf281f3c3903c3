"""R's expressions as our trees."""

import numpy as np

from pymcglm._errors import InputError
from pymcglm.design.syntax import (
    Call,
    Constant,
    Name,
    Node,
    deparse,
    format_number,
    parse,
    text_constant,
)
from pymcglm.rcompat.porting.r_objects import RValue


def tree(value: RValue, plain: bool = False) -> Node:
    """A tree that prints as R's does. Syntax that we lack is a constant, which holds its text.

    With `plain`, d$x is x and splines::ns is ns. That is a guess, to be checked by its values.
    """
    if value.kind == "SYM":
        return Name(value.text())
    if value.kind != "LANG":
        return _constant(value)
    (_, head), *rest = value.items()
    function = deparse(tree(head, plain)) if head.kind != "SYM" else head.text()
    args = tuple(tree(arg, plain) for name, arg in rest if not name)
    keywords = tuple((name, tree(arg, plain)) for name, arg in rest if name)
    if function in ("$", "@", "::", ":::") and len(args) == 2:
        return args[1] if plain else Constant(None, function.join(map(deparse, args)))
    if function in ("[", "[[") and args:
        last = args[-1]
        if plain and isinstance(last, Constant) and isinstance(last.value, str):
            return Name(last.value)
        inside = deparse(Call("", args[1:], keywords))[1:-1]
        return Constant(None, deparse(args[0]) + function + inside + "]" * len(function))
    return Call(function, args, keywords)


def _constant(value: RValue) -> Node:
    parts: list[Node]
    if value.kind == "STR":
        parts = [Constant(np.nan, "NA") if t is None else text_constant(t) for t in value.texts()]
    elif value.kind in ("LGL", "INT", "REAL"):
        parts = [_number(number, value.kind) for number in value.numbers()]
    else:
        return Constant(None, {"NILVALUE": "NULL", "MISSINGARG": ""}.get(value.kind, "<object>"))
    return parts[0] if len(parts) == 1 else Call("c", tuple(parts))


def _number(number: float, kind: str) -> Constant:
    if np.isnan(number):
        return Constant(np.nan, "NA")
    if kind == "LGL":
        return Constant(bool(number), str(bool(number)).upper())
    return Constant(float(number), format_number(number) + "L" * (kind == "INT"))


def our_spelling(value: RValue) -> Node | None:
    """The expression as our parser reads it, if it can."""
    try:
        return parse(deparse(tree(value, plain=True)))
    except InputError:
        return None
