"""Arithmetic, sequences and summaries, with R's values where numpy's differ."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_count
from pymcglm.design.functions.arguments import Function, State, check_lengths, flag, one_number
from pymcglm.design.values import Value, as_numbers, is_missing

_LONGEST_SEQUENCE = 1e6
PROPORTION = "proportion"  # what a binomial family makes of cbind(successes, failures)


def numeric(function: Callable[..., Any], arity: int = 1) -> Function:
    def apply(state: State, *args: Value) -> Value:
        if len(args) != arity:
            raise InputError(f"it takes {arity} argument{'s' * (arity > 1)}")
        check_lengths(*args)
        result = np.asarray(function(*map(as_numbers, args)), dtype=float)
        # R keeps a missing value missing, except in NA^0, which no model means.
        return np.where(functools.reduce(np.logical_or, map(is_missing, args)), np.nan, result)

    return apply


def _signed(sign: float) -> Function:
    def apply(state: State, first: Value, second: Value | None = None) -> Value:
        if second is None:
            return sign * as_numbers(first)
        check_lengths(first, second)
        return as_numbers(first) + sign * as_numbers(second)

    return apply


def _sequence(
    state: State,
    from_: Value,
    to: Value,
    by: Value | None = None,
    length_out: Value | None = None,
) -> Value:
    start, stop = one_number(from_), one_number(to)
    step = (1.0 if stop >= start else -1.0) if by is None else one_number(by)
    steps = np.divide(stop - start, step) if length_out is None else one_number(length_out) - 1
    if not 0 <= steps < _LONGEST_SEQUENCE:
        raise InputError("the sequence is too long, or never reaches its end")
    if length_out is not None:
        return np.linspace(start, stop, check_count("length.out", steps + 1))
    return np.clip(
        start + step * np.arange(int(steps + 1e-10) + 1), min(start, stop), max(start, stop)
    )


def _log(state: State, x: Value, base: Value | None = None) -> Value:
    values = as_numbers(x)
    if base is None:
        return np.log(values)
    check_lengths(x, base)
    bases = as_numbers(base)
    # The quotient of two logarithms would make log(1000, 10) less than 3.
    exact = [np.log10(values), np.log2(values)]
    return np.select([bases == 10, bases == 2], exact, np.log(values) / np.log(bases))


def _proportion(successes: Floats, failures: Floats) -> Floats:
    """Missing where there are no trials: glm gives such a row no weight."""
    if (np.fmin(successes, failures) < 0).any():
        raise InputError("a count of successes or of failures is negative")
    return successes / (successes + failures)


def _round(state: State, x: Value, digits: Value | None = None) -> Value:
    """The nearer of the two candidates as doubles, so that 0.15, stored a little low, goes down."""
    places = 0 if digits is None else np.floor(one_number(digits) + 0.5)
    values, unit = as_numbers(x), np.float64(10) ** places
    size = np.abs(values)
    floor = np.floor(size * unit)
    down, up = floor / unit, np.ceil(size * unit) / unit
    lower = (size - down < up - size) | ((size - down == up - size) & (floor % 2 == 0))
    return np.where(size * unit < 1e15, np.copysign(np.where(lower, down, up), values), values)


def _present(x: Value, na_rm: Value | None) -> Floats:
    missing = is_missing(x)
    if missing.any() and not flag(na_rm, False):
        raise InputError("its column has missing values; add na.rm = TRUE")
    if missing.all():
        raise InputError("it has no values")
    return as_numbers(x)[~missing]


def summary(function: Callable[[Floats], Any]) -> Function:
    def apply(state: State, x: Value, *, na_rm: Value | None = None) -> Value:
        if "value" not in state:
            state["value"] = float(function(_present(x, na_rm)))
        return np.asarray(state["value"])

    return apply


def _quantile(
    state: State, x: Value, probs: Value | None = None, na_rm: Value | None = None
) -> Value:
    if "value" not in state:
        shares = np.linspace(0, 1, 5) if probs is None else as_numbers(probs)
        state["value"] = np.quantile(_present(x, na_rm), shares)
    return np.asarray(state["value"])


def _mean(values: Floats) -> Any:
    """In two long passes, because x >= mean(x) turns on the last digit."""
    first = values.mean(dtype=np.longdouble)
    return first + (values - first).mean() if np.isfinite(first) else first


def _variance(values: Floats) -> Any:
    return np.sum((values - _mean(values)) ** 2) / (len(values) - 1)


_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log2", "log10", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "trunc")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ceiling": np.ceil,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}
_BINARY = {
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    **{name: getattr(np, name) for name in ("median", "min", "max")},
    "mean": _mean,
    "sum": functools.partial(np.sum, dtype=np.longdouble),
    "var": _variance,
    "sd": lambda values: np.sqrt(_variance(values)),
}

SUMMARIES = {**{name: summary(each) for name, each in _SUMMARIES.items()}, "quantile": _quantile}
ARITHMETIC: dict[str, Function] = {
    **{name: numeric(function) for name, function in _ELEMENTWISE.items()},
    **{name: numeric(function, 2) for name, function in _BINARY.items()},
    "(": lambda state, x: x,
    "I": lambda state, x: x,
    "+": _signed(1.0),
    "-": _signed(-1.0),
    ":": _sequence,
    "seq": _sequence,
    "log": _log,
    "round": _round,
    PROPORTION: numeric(_proportion, 2),
}
