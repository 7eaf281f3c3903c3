"""Comparisons, conditions, and c()."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymcglm._errors import InputError
from pymcglm.design.functions.arguments import Function, State, check_lengths, labels_of
from pymcglm.design.values import (
    Factor,
    Logical,
    Value,
    as_factor,
    as_numbers,
    factor_from_text,
    is_missing,
    matched,
)


def _by_value(function: Function) -> Function:
    def apply(state: State, x: Value, table: Value) -> Value:
        return function(state, *matched(x, table))

    return apply


def _comparison(function: Callable[..., Any]) -> Function:
    def apply(state: State, left: Value, right: Value) -> Value:
        check_lengths(left, right)
        missing = is_missing(left) | is_missing(right)
        if isinstance(left, Factor) or isinstance(right, Factor):
            pair = sorted((as_factor(left), as_factor(right)), key=lambda side: not side.ordered)
            levels = list(dict.fromkeys(pair[0].levels + pair[1].levels))
            ranked = pair[0].ordered and len(levels) == len(pair[0].levels)
            if function not in (np.equal, np.not_equal) and not ranked:
                raise InputError("only numbers and the levels of an ordered factor have an order")
            left, right = (as_factor(side).with_levels(levels).codes for side in (left, right))
        return Logical(np.where(missing, np.nan, function(as_numbers(left), as_numbers(right))))

    return apply


def _connective(decisive: bool) -> Function:
    """'or' is settled by one true side and 'and' by one false side, whatever the other is."""

    def apply(state: State, left: Value, right: Value) -> Value:
        check_lengths(left, right)
        a, b = (~is_missing(side) & ((as_numbers(side) != 0) == decisive) for side in (left, right))
        otherwise = np.where(is_missing(left) | is_missing(right), np.nan, not decisive)
        return Logical(np.where(a | b, float(decisive), otherwise))

    return apply


def _not(state: State, x: Value) -> Value:
    return Logical(np.where(is_missing(x), np.nan, as_numbers(x) == 0))


def _member(state: State, x: Value, table: Value) -> Value:
    if isinstance(x, Factor) or isinstance(table, Factor):
        found = as_factor(x).with_levels(list(set(labels_of(table)))).codes >= 0
        return Logical(found.astype(float))
    return Logical(np.isin(as_numbers(x), as_numbers(table)).astype(float))


def _concatenate(state: State, *values: Value) -> Value:
    if any(isinstance(value, Factor) for value in values):
        return factor_from_text(np.array([text for v in values for text in labels_of(v)], object))
    joined = np.concatenate([np.atleast_1d(as_numbers(value)) for value in values])
    return Logical(joined) if all(isinstance(value, Logical) for value in values) else joined


def _ifelse(state: State, test: Value, yes: Value, no: Value) -> Value:
    check_lengths(test, yes, no)
    chosen, missing = as_numbers(test) != 0, is_missing(test)
    if isinstance(yes, Factor) or isinstance(no, Factor):
        sides = as_factor(yes), as_factor(no)
        levels = factor_from_text(np.array(sides[0].levels + sides[1].levels, object)).levels
        codes = np.where(chosen, *(side.with_levels(levels).codes for side in sides))
        return Factor(np.where(missing, -1, codes), levels, from_text=True)
    result = np.where(missing, np.nan, np.where(chosen, as_numbers(yes), as_numbers(no)))
    return Logical(result) if isinstance(yes, Logical) and isinstance(no, Logical) else result


_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}

BY_LABEL: dict[str, Function] = {
    **{name: _comparison(function) for name, function in _COMPARISONS.items()},
    "%in%": _member,
}
LOGIC: dict[str, Function] = {
    **{name: _by_value(function) for name, function in BY_LABEL.items()},
    "|": _connective(True),
    "&": _connective(False),
    "!": _not,
    "c": _concatenate,
    "ifelse": _ifelse,
    "is.na": lambda state, x: Logical(np.asarray(is_missing(x), dtype=float)),
}
