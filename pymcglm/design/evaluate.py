"""Evaluate expressions on a table: only columns, constants, operators and listed functions."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError, unknown
from pymcglm.design.functions import FUNCTIONS, PROPORTION, State
from pymcglm.design.functions.factors import remember_levels
from pymcglm.design.functions.format1 import FORMAT_1
from pymcglm.design.spellings import function_advice
from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, is_call, parse, walk
from pymcglm.design.table import column_fact, get_series, is_present, read_column, series_value
from pymcglm.design.values import (
    FALSE,
    TRUE,
    Basis,
    Factor,
    Logical,
    Value,
    as_array,
    as_factor,
    as_numbers,
    is_dates,
    is_missing,
    length,
    numbered,
    take,
)

UserFunctions = Mapping[str, Callable[..., Any]]

_signature = functools.cache(inspect.signature)
_LARGEST = np.float64(1e150)  # whose square is still a number
CONSTANTS: dict[str, Value] = {"pi": np.asarray(np.pi), "T": TRUE, "F": FALSE}


@dataclass(frozen=True)
class OldRules:
    """Read expressions as a fit stored in format 1 did. In `groups`, any operator is arithmetic."""

    groups: tuple[str, ...]


def read_functions(functions: UserFunctions | None) -> UserFunctions:
    if not isinstance(functions, Mapping | None):
        raise InputError("functions must map names to functions, as in {'cube': cube}.")
    return dict(functions or {})


class Evaluator:
    """One table, with the values computed from it so far."""

    def __init__(
        self,
        frame: pd.DataFrame,
        functions: UserFunctions | None = None,
        states: dict[str, State] | None = None,
        old_rules: OldRules | None = None,
    ) -> None:
        self.frame = frame
        self.functions = read_functions(functions)
        self.states = {} if states is None else states
        self.old_rules = old_rules
        self._values: dict[str, Value] = {}
        self._held: dict[str, pd.Series] = {}

    def on(self, frame: pd.DataFrame) -> "Evaluator":
        """An evaluator of new data, with the centres, knots and levels learnt from this table."""
        return Evaluator(frame, self.functions, self.states, self.old_rules)

    def supply(self, name: str, values: Floats) -> None:
        """Make values that are not in the table known by a name."""
        self.states[deparse(Name(name))] = {"supplied": True}
        self._values[deparse(Name(name))] = values

    def node(self, expression: str) -> Node:
        """Read an argument that is a column's name, however it is spelt, or an expression."""
        if isinstance(expression, str) and expression in self.frame.columns:
            return Name(expression)
        return parse(expression)

    def columns(self, node: Node) -> list[str]:
        """The table's columns that an expression reads."""
        names = (part.name for part in walk(node) if isinstance(part, Name))
        split = (part for name in names for part in self._parts(name) or [name])
        return [name for name in dict.fromkeys(split) if name in self.frame.columns]

    def _series(self, name: str) -> pd.Series:
        if name not in self._held:
            self._held[name] = get_series(self.frame, name)
        return self._held[name]

    def _parts(self, name: str) -> dict[str, str] | None:
        """The columns into which one of R's matrices was split, and their suffixes."""
        if name in self.frame.columns:
            return None
        learnt = self.states.get(deparse(Name(name)), {}).get("parts")
        return learnt or column_fact(self.frame, name, "parts")

    def value(self, node: Node) -> Value:
        """A value with one entry for each row of the table."""
        if (
            isinstance(node, Name)
            and node.name in self._held
            and (label := deparse(node)) in self._values
        ):
            return self._values[label]
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(node)
        except RecursionError:
            raise InputError("An expression is too long. Compute it as a column first.") from None
        if isinstance(value, np.ndarray) and value.ndim == 0:
            return np.full(len(self.frame), value)
        if length(value) != len(self.frame):
            raise InputError(f"'{deparse(node)}' does not give one value for each row of the data.")
        return value

    def complete(self, nodes: Iterable[Node]) -> Bools:
        """The rows where no expression is missing. A NaN made by arithmetic is an error."""
        complete = np.ones(len(self.frame), dtype=bool)
        for node in nodes:
            if isinstance(node, Name) and node.name in self.frame.columns:
                complete &= is_present(self._series(node.name))
                continue
            value = self.value(node)
            missing = is_missing(value)
            complete &= ~missing
            if missing.any() and not isinstance(value, Factor) and not _may_be_missing(node):
                for column in self.columns(node):
                    missing = missing & ~is_missing(self._evaluate(Name(column)))
                self.refuse(node, np.flatnonzero(missing), "is undefined")
        return complete

    def complete_rows(self, nodes: Iterable[Node]) -> Ints:
        """The positions of the complete rows, of which there must be some."""
        distinct = list(dict.fromkeys(nodes))
        rows = np.flatnonzero(self.complete(distinct))
        if not len(self.frame):
            raise InputError("The data have no rows.")
        if not len(rows):
            worst = min(distinct, key=lambda node: self.complete([node]).sum())
            raise InputError(
                f"No row is complete. '{deparse(worst)}' is missing most often: leave it out."
            )
        return rows

    def finite(self, node: Node, rows: Ints) -> Value:
        """The value on some rows, none of which may be infinite."""
        whole = len(rows) == len(self.frame)
        value = self.value(node) if whole else take(self.value(node), rows)
        values = as_array(value)
        if values.dtype.kind == "f" and (beyond := np.abs(values) > _LARGEST).any():
            fault = "is infinite" if np.isinf(values).any() else "is too large to compute with"
            self.refuse(node, rows[np.unique(np.nonzero(beyond)[0])], fault)
        return value

    def numbers(self, node: Node, rows: Ints, role: str) -> Floats:
        value = self.finite(node, rows)
        try:
            return as_numbers(value)
        except InputError as error:
            parts = ", ".join(deparse(Name(part)) for part in self._parts(deparse(node)) or ())
            advice = f" Name its columns, as in cbind({parts})." * bool(parts)
            raise InputError(f"Cannot use '{deparse(node)}' as {role}: {error}.{advice}") from None

    def refuse(self, node: Node, rows: Ints, fault: str, advice: str = "") -> None:
        """Raise an error about some rows, if there are any."""
        if len(rows):
            raise InputError(
                f"'{deparse(node)}' {fault} in {len(rows)} row{'s' * (len(rows) > 1)}, first at "
                f"index {self.frame.index[rows[0]]}. {advice or 'Correct or remove those rows.'}"
            )

    def _evaluate(self, node: Node) -> Value:
        if isinstance(node, Constant):
            if isinstance(node.value, str):
                return Factor(np.zeros(1, np.intp), (node.value,), from_text=True)
            if node.value is None:
                raise InputError("NULL is not a value that a formula can use.")
            number = np.asarray(float(node.value))
            return Logical(number) if isinstance(node.value, bool) else number
        label = deparse(node)
        if label not in self._values:
            if isinstance(node, Name):
                self._values[label] = self._column(node.name, label)
            else:
                self._values[label] = self._call(node, label)
        return self._values[label]

    def _column(self, name: str, label: str) -> Value:
        if parts := self._parts(name):
            self.states[label] = {"parts": parts}
            columns = [as_numbers(self._evaluate(Name(part))) for part in parts]
            return Basis(np.column_stack(columns), tuple(parts.values()))
        if name not in self.frame.columns and name in CONSTANTS and label not in self.states:
            return CONSTANTS[name]
        if self.states.get(label, {}).get("supplied"):
            raise InputError(
                f"The {name[1:-1]} was given as values, so it is unknown for other rows. Fit "
                "with it as a column of the data, or as an expression in the columns."
            )
        value = series_value(self._series(name), self.frame, name)
        if self.old_rules and isinstance(value, np.ndarray) and value.dtype == np.float32:
            value = as_numbers(value)
        state = self.states.setdefault(label, {})
        if not state:
            state["factor"] = (
                replace(value, codes=value.codes[:0]) if isinstance(value, Factor) else None
            )
            state |= {"dates": True} if is_dates(value) else {}
        if state.get("dates") and isinstance(value, Factor):  # new data may spell them
            dates = pd.to_datetime([*value.levels, ""], format="ISO8601", errors="coerce")
            value = value if dates[:-1].hasnans else dates.to_numpy("M8[us]")[value.codes]
        if state["factor"] is not None:
            factor = remember_levels(state, as_factor(value))
            return replace(state["factor"], codes=factor.codes, levels=factor.levels)
        if isinstance(value, Factor):
            raise InputError(
                f"Column '{name}' held numbers in the fitted data, but holds text now."
            )
        return value

    def _call(self, node: Call, label: str) -> Value:
        name = node.function
        if name not in self.functions:
            _check_known(node, self.functions)
        if name == "C":
            node = _quote_contrast(node)
        args = [self._evaluate(arg) for arg in node.args]
        keywords = {
            keyword.replace(".", "_") + "_" * (keyword == "from" and name == "seq"): self._evaluate(
                value
            )
            for keyword, value in node.keywords
            if value != Constant(None, "NULL")
        }
        if name in self.functions:
            return _call_user_function(self.functions[name], args, keywords, label)
        state = self.states.setdefault(label, {})
        function = FORMAT_1.get(name, FUNCTIONS[name]) if self.old_rules else FUNCTIONS[name]
        try:
            _signature(function).bind(state, *args, **keywords)
            value = function(state, *args, **keywords)
            return np.asarray(value) if isinstance(value, np.generic) else value
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"Cannot compute '{label}': {str(error).rstrip('.')}.") from None


# Sums a function of a table and its used rows, over all the parts of the data.
Total = Callable[[Callable[[Evaluator, Ints], Any]], Any]


def _check_known(call: Call, own: UserFunctions) -> None:
    if advice := function_advice(call):
        raise InputError(f"Cannot use '{deparse(call)}'. {advice}")
    if (name := call.function) not in FUNCTIONS:
        known = [key for key in [*own, *FUNCTIONS] if key[0].isalpha()]
        if (plain := name.rpartition(".")[2]) in FUNCTIONS:  # np.log, math.log
            raise InputError(f"Unknown function {name!r}. Did you mean '{plain}'?")
        advice = " To use your own, pass functions={'name': function}."
        raise InputError(unknown("function", name, known) + advice)


def _may_be_missing(node: Node) -> bool:
    """Supplied values may have gaps, and an expression may ask for NA."""
    parts = walk(node)
    asks = is_call(node, PROPORTION) or any(getattr(part, "text", "") == "NA" for part in parts)
    return isinstance(node, Name) or asks


def _quote_contrast(call: Call) -> Call:
    """In C(f, contr.sum), the second argument names a contrast and not a column."""

    def quoted(node: Node) -> Node:
        return Constant(node.name, node.name) if isinstance(node, Name) else node

    keywords = tuple((keyword, quoted(value)) for keyword, value in call.keywords)
    return Call("C", (*call.args[:1], *map(quoted, call.args[1:])), keywords)


def _call_user_function(
    function: Callable[..., Any], args: list[Value], keywords: dict[str, Value], label: str
) -> Value:
    def plain(value: Value) -> Any:
        if isinstance(value, Factor):
            labels = np.array([*value.levels, None], dtype=object)[value.codes]
            return labels[0] if len(labels) == 1 else labels
        numbers = np.array(as_array(value), dtype=float)
        return numbers if numbers.ndim else float(numbers)

    result = function(*map(plain, args), **{key: plain(value) for key, value in keywords.items()})
    if np.ndim(result) == 0:
        return np.asarray(result, dtype=float)
    if np.ndim(result) == 2:
        return numbered(np.asarray(result, dtype=float))
    return read_column(pd.DataFrame({label: result}), label)
