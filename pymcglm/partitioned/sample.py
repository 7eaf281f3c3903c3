"""A small sample of a Dask table that shows every level, and the transforms of the whole table.

The sample stands for the table wherever the model learns its shape: levels, columns, occasions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd

from pymcglm._arrays import Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.functions import LEARNS_FROM_NUMBERS, MAKES_FACTOR, State
from pymcglm.design.syntax import Call, Name, Node, walk
from pymcglm.design.values import Basis, Factor, Logical, as_factor, as_numbers
from pymcglm.moments.model import needed_nodes
from pymcglm.moments.problem import Statement

_ORDINARY_ROWS = 2_000
_ROWS_PER_CELL = 8
_FEW_VALUES = 100


def concatenate(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames, keeping categoricals whose partitions saw different categories."""
    parts = [part for part in parts if len(part)] or list(parts[:1])
    whole = pd.concat(parts)
    for name, column in parts[0].items():
        lost = not isinstance(whole[name].dtype, pd.CategoricalDtype)
        if isinstance(column.dtype, pd.CategoricalDtype) and lost:
            levels = functools.reduce(pd.Index.union, (part[name].cat.categories for part in parts))
            whole[name] = pd.Categorical(whole[name], levels, column.cat.ordered)
    return whole


def _gather(parts: Sequence[Any], function: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    return concatenate(dask.compute(*(dask.delayed(function)(part) for part in parts)))


def learn_transforms(
    statement: Statement, parts: Sequence[Any], columns: Evaluator
) -> dict[str, State]:
    """The centres, knots and levels of the formulas' functions, over the whole table."""
    nodes = [
        part
        for node in needed_nodes(statement.responses, columns, statement.weights)[0]
        for part in walk(node)
    ]
    calls = [node for node in dict.fromkeys(nodes) if isinstance(node, Call)]
    states: dict[str, State] = {}
    for call in calls:
        # Only the columns inside such a call come to the client, one call at a time.
        if call.function in LEARNS_FROM_NUMBERS | MAKES_FACTOR | {
            "as.numeric",
            "as.integer",
            "relevel",
        }:
            names = columns.columns(call)
            distinct = call.function not in LEARNS_FROM_NUMBERS
            values = _gather(parts, functools.partial(_columns_of, names, distinct))
            Evaluator(values, statement.functions, states).complete([call])
    return states


def _columns_of(names: list[str], distinct: bool, part: pd.DataFrame) -> pd.DataFrame:
    return part[names].drop_duplicates() if distinct else part[names]


def take_sample(
    statement: Statement, parts: Sequence[Any], group: str | None, states: dict[str, State]
) -> pd.DataFrame:
    def telling(quota: int, part: pd.DataFrame) -> pd.DataFrame:
        rows = _telling_rows(statement, part, group, states, quota)
        return part.iloc[rows] if group is None else part[part[group].isin(part[group].iloc[rows])]

    candidates = _gather(parts, functools.partial(telling, _ORDINARY_ROWS // len(parts) + 1))
    if not len(candidates):
        raise InputError("No row of the data is complete.")
    return telling(_ORDINARY_ROWS, candidates)


def copied(states: dict[str, State]) -> dict[str, State]:
    """Evaluation adds to the states, which tasks in one process must not share."""
    return {label: dict(state) for label, state in states.items()}


def used_rows(statement: Statement, evaluator: Evaluator) -> tuple[Ints, int]:
    """The rows that the fit uses, and the number that are incomplete."""
    nodes, _, weights = needed_nodes(statement.responses, evaluator, statement.weights)
    complete = evaluator.complete(nodes)
    incomplete = int(np.sum(~complete))
    if weights is not None and statement.convention != "r":
        complete &= as_numbers(evaluator.value(weights)) != 0
    return np.flatnonzero(complete), incomplete


def _telling_rows(
    statement: Statement,
    part: pd.DataFrame,
    group: str | None,
    states: dict[str, State],
    quota: int,
) -> Ints:
    """Some rows of each cell of each term, each variable's extremes, and a spread of the rest."""
    evaluator = Evaluator(part, statement.functions, copied(states))
    rows = used_rows(statement, evaluator)[0] if len(part) else np.zeros(0, np.intp)
    if not len(rows):
        return rows
    nodes, terms, _ = needed_nodes(statement.responses, evaluator, statement.weights)
    in_mean = {node for term in terms for node in term}
    if group is not None:  # each row brings its whole group
        quota = max(quota * part[group].nunique() // len(part), quota // 200 + 1)
    chosen = [rows[np.linspace(0, len(rows) - 1, min(quota, len(rows))).astype(int)]]
    codes: dict[Node, Ints] = {}
    for node in dict.fromkeys(nodes):
        if node == Name(group or "") and node not in in_mean:
            continue
        value = evaluator.finite(node, rows)
        if isinstance(value, Factor | Logical):
            own = as_factor(value).codes
        else:
            numbers = value.values[:, 0] if isinstance(value, Basis) else as_numbers(value)
            chosen.append(rows[[numbers.argmin(), numbers.argmax()]])
            own = pd.factorize(numbers)[0]
        if own.max() < _FEW_VALUES or (node in in_mean and isinstance(value, Factor)):
            codes[node] = own
    for term in {*terms, *((node,) for node in codes)}:
        if keys := [codes[node] for node in term if node in codes]:
            chosen.append(pd.Series(rows).groupby(keys).head(_ROWS_PER_CELL).to_numpy())
    return np.unique(np.concatenate(chosen))
