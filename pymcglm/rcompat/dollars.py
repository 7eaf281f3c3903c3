"""d$x in a formula. As in R, it is the column x of the caller's variable d, whatever `data` is."""

import inspect
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

import pymcglm
from pymcglm._errors import InputError, listing, warn
from pymcglm.design.functions.named import under_label
from pymcglm.design.syntax import Call, Name, Node, deparse, is_call, names_in, parse
from pymcglm.design.table import as_frame, get_series

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_QUOTED = r"""`(?:[^`\\]|\\.)*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_DOLLAR = re.compile(rf"{_QUOTED}|(?P<table>{_NAME})\s*\$\s*(?P<column>{_NAME}|`[^`\\]+`)")
_OF_TERMS = ("~", "+", "-", "*", "/", ":", "%in%", "(")


def with_variables(node: Node, change: Callable[[Node], Node]) -> Node:
    """A formula's terms, with each variable changed."""
    if isinstance(node, Call) and is_call(node, *_OF_TERMS):
        return Call(node.function, tuple(with_variables(arg, change) for arg in node.args))
    if isinstance(node, Call) and node.function == "^":
        return Call("^", (with_variables(node.args[0], change), *node.args[1:]))
    return change(node)


def with_dollars_read(formulas: list[Any], data: Any) -> tuple[list[Any], Any]:
    """The formulas, and data that have a column named 'd$x' for each d$x."""
    found: dict[str, tuple[str, str]] = {}

    def quoted(match: re.Match[str]) -> str:
        if match["table"] is None:
            return match[0]
        table, column = match["table"], match["column"].strip("`")
        found[f"{table}${column}"] = table, column
        return deparse(Name(f"{table}${column}"))

    def labelled(node: Node) -> Node:
        label = deparse(node)
        for name in (own := [name for name in names_in(node) if name in found]):
            table, column = found[name]
            label = label.replace(deparse(Name(name)), f"{table}${deparse(Name(column))}")
        return under_label(label, node) if own and not is_call(node, "offset") else node

    def rewritten(formula: Any) -> Any:
        if not isinstance(formula, str) or (text := _DOLLAR.sub(quoted, formula)) == formula:
            return formula
        node = parse(text, terms=True)
        if isinstance(node, Call) and node.function == "~" and len(node.args) == 2:
            return deparse(Call("~", (node.args[0], with_variables(node.args[1], labelled))))
        return deparse(with_variables(node, labelled))

    formulas = [rewritten(formula) for formula in formulas]
    if found and any("." in names_in(parse(formula, terms=True)) for formula in formulas):
        raise InputError("A formula cannot have both '.' and d$x. Name each column alone.")
    return formulas, _with_columns(data, found) if found else data


def _with_columns(data: Any, found: dict[str, tuple[str, str]]) -> pd.DataFrame:
    names = list(dict.fromkeys(table for table, _ in found.values()))
    tables = {name: _callers_table(name) for name in names}
    if absent := [name for name, table in tables.items() if table is None]:
        if data is None or len(names) > 1:
            raise InputError(
                f"The formula takes columns from {listing(absent)}, but there is no table of that "
                "name where it is used. Put the columns in data, and name each alone: 'y ~ x'."
            )
        warn(
            f"There is no table named '{absent[0]}' here, so {listing(found)} are read from data. "
            "If that is meant, name each column alone: 'y ~ x'."
        )
        tables[absent[0]] = data
    frames = {name: as_frame(table) for name, table in tables.items()}
    frame = as_frame(frames[names[0]] if data is None else data)
    for name, (table, column) in found.items():
        if len(frames[table]) != len(frame):
            raise InputError(
                f"'{name}' has {len(frames[table])} rows, but the data have {len(frame)}. To use "
                f"the column of data, write '{column}' alone."
            )
        frame[name] = get_series(frames[table], column).array  # by position, as in R
    return frame


def _callers_table(name: str) -> Any:
    package = os.path.dirname(pymcglm.__file__) + os.sep
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
    if frame is None:
        return None
    scope = {**frame.f_globals, **frame.f_locals}
    table = scope.get(name, scope.get(name.replace(".", "_")))
    return table if isinstance(table, Mapping) or hasattr(table, "columns") else None
