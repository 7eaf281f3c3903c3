"""Make the formulas' functions give a row, in any partition, its value in the whole table."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.functions import LEARNS_FROM_NUMBERS, MAKES_FACTOR, State
from pymcglm.design.syntax import Call, Name, Node, deparse, walk
from pymcglm.design.values import Basis, Factor, Value, as_factor, as_numbers, length, take
from pymcglm.moments.model.stated import StatedModel
from pymcglm.partitioned.workers import OnWorkers

_LEARNS_LEVELS = MAKES_FACTOR | {"as.numeric", "as.integer"}
_ROWS_PROBED = 2_000


@dataclass(frozen=True)
class Reader:
    """The statement without its data, and what its functions learnt from the whole table."""

    statement: StatedModel
    states: dict[str, State] = field(default_factory=dict)

    def on(self, part: pd.DataFrame) -> Evaluator:
        return self.statement.evaluator(part, copied(self.states))


def copied(states: dict[str, State]) -> dict[str, State]:
    """Evaluation adds to the states, which tasks in one process must not share."""
    return {label: dict(state) for label, state in states.items()}


def learn(
    reader: Reader, nodes: Iterable[Node], frame: Any, examples: dict[str, pd.Series]
) -> Reader:
    """Add the levels of some columns, and the centres, knots and levels of the calls in `nodes`."""
    for name, values in examples.items():
        reader = _after(reader, Name(name), values.to_frame(name))
    columns = reader.on(frame._meta)
    for call in _calls(nodes):
        names = columns.columns(call)
        known = deparse(call) in reader.states or call.function in columns.functions
        if known or not names:
            continue
        if call.function in LEARNS_FROM_NUMBERS:  # these come to the client, one call at a time
            needed = functools.partial(pd.DataFrame.filter, items=names)
        elif call.function in _LEARNS_LEVELS:
            needed = functools.partial(_distinct_rows, reader, call)
        else:
            continue
        rows = OnWorkers(frame.to_delayed()).map(needed).gather()
        reader = _after(reader, call, stacked(rows))
    return reader


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _after(reader: Reader, node: Node, rows: pd.DataFrame) -> Reader:
    evaluator = reader.on(rows)
    _value(evaluator, node)
    return Reader(reader.statement, evaluator.states)


def _value(evaluator: Evaluator, node: Node) -> Value:
    """Of any length, as a part of an expression may be."""
    with np.errstate(all="ignore"):
        return evaluator._evaluate(node)


def _calls(nodes: Iterable[Node]) -> list[Call]:
    """The distinct calls, each after those inside it."""
    calls = {part: None for node in nodes for part in walk(node) if isinstance(part, Call)}
    return sorted(calls, key=lambda call: sum(1 for _ in walk(call)))


def _distinct_rows(reader: Reader, call: Call, part: pd.DataFrame) -> pd.DataFrame:
    """A row for each level of each argument."""
    evaluator = reader.on(part)
    part = part[evaluator.columns(call)]
    if len(part) < 2:
        return part
    new = np.arange(len(part)) == 0
    for argument in [*call.args, *(value for _, value in call.keywords)]:
        value = _value(evaluator, argument) if evaluator.columns(argument) else np.zeros(0)
        has_levels = call.function in MAKES_FACTOR or isinstance(value, Factor)
        if has_levels and length(value) == len(part):
            codes = value.codes if isinstance(value, Factor) else _numbers(value)[:, 0]
            new |= ~pd.Series(codes).duplicated().to_numpy()
    return part[new]


def check_row_wise(evaluator: Evaluator, nodes: Iterable[Node]) -> None:
    """Refuse a call whose value in a row changes with the other rows that it is given."""
    frame, calls = evaluator.frame, _calls(nodes)
    if len(frame) < 2 or not calls:
        return
    values = {}
    for call in calls:
        if evaluator.columns(call) and length(value := _value(evaluator, call)) == len(frame):
            values[call] = value
    foreign = any(call.function in evaluator.functions for call in calls)
    for rows in _subsets(len(frame), len(frame) if foreign else _ROWS_PROBED):
        fewer = evaluator.on(frame.iloc[rows])
        for call, value in values.items():
            summary = call.function in LEARNS_FROM_NUMBERS and call.function not in fewer.functions
            if not summary and _differs(fewer, call, take(value, rows)):
                raise InputError(
                    f"'{deparse(call)}' gives a row a value that depends on the other rows, so it "
                    "cannot be computed partition by partition. Compute it as a column of the Dask "
                    "table, use a built-in function such as scale(), or work on data.compute()."
                )


def _subsets(size: int, most: int) -> Iterator[Ints]:
    """Rows in a new order: half of them, a few, and one alone, twice so as not to be a constant."""
    rows = np.random.default_rng(0).choice(size, min(size // 2 + 1, most), replace=False)
    yield from (rows, rows[-20:], np.repeat(rows[0], 2), np.repeat(rows[-1], 2))


def _differs(evaluator: Evaluator, call: Call, expected: Value) -> bool:
    try:
        value = _value(evaluator, call)
    except Exception:
        # One of ours may lack a level on so few rows. The user's must work on any partition.
        return call.function in evaluator.functions
    if length(value) != length(expected):
        return True
    if isinstance(value, Factor) or isinstance(expected, Factor):
        return not np.array_equal(labels(value), labels(expected))
    ours, theirs = _numbers(value), _numbers(expected)
    rounding = 1e-12 * np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    return ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-9, rounding, True)


def labels(value: Value) -> np.ndarray:
    factor = as_factor(value)
    return np.array([*factor.levels, None], dtype=object)[factor.codes]


def _numbers(value: Value) -> np.ndarray:
    return value.values if isinstance(value, Basis) else as_numbers(value).reshape(-1, 1)
