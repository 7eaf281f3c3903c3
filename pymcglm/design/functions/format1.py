"""The functions whose values have been corrected since format 1, as they were.

A fit stored in that format is rebuilt with these, so that it keeps its rows and its columns.
"""

import functools

import numpy as np

from pymcglm.design.functions.arguments import Function, State, one_number
from pymcglm.design.functions.arithmetic import summary
from pymcglm.design.functions.factors import factor_by_label
from pymcglm.design.functions.logic import BY_LABEL, LOGIC
from pymcglm.design.values import TRUE, Logical, Value, as_numbers


def _log(state: State, x: Value, base: Value | None = None) -> Value:
    return np.log(as_numbers(x)) / (1.0 if base is None else np.log(as_numbers(base)))


def _round(state: State, x: Value, digits: Value | None = None) -> Value:
    return np.round(as_numbers(x), 0 if digits is None else int(one_number(digits)))


def _concatenate(state: State, *values: Value) -> Value:
    joined = LOGIC["c"](state, *values)
    return joined.values if isinstance(joined, Logical) else joined


FORMAT_1: dict[str, Function] = {
    **BY_LABEL,
    "factor": factor_by_label,
    "ordered": functools.partial(factor_by_label, ordered=TRUE),
    "log": _log,
    "round": _round,
    "c": _concatenate,
    "mean": summary(np.mean),
    "sum": summary(np.sum),
    "sd": summary(functools.partial(np.std, ddof=1)),
}
