"""The functions and operators that a formula may use, with R's meaning.

Each takes a `state` first: what it learns from the fitted data, to treat new data alike.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_count, listing
from pymcglm.design.formulaic_bridge import orthogonal_polynomials
from pymcglm.design.splines import inner_knots, spline_basis
from pymcglm.design.values import (
    Basis,
    Factor,
    Logical,
    Value,
    as_factor,
    as_numbers,
    factor_from_text,
    is_missing,
    length,
)

State = dict[str, Any]
Function = Callable[..., Value]


def remember_levels(state: State, factor: Factor) -> Factor:
    """Give new data the levels that the fitted data had, followed by any new ones."""
    known = state.setdefault("levels", factor.levels)
    if known == factor.levels:
        return factor
    return factor.with_levels(list(dict.fromkeys([*known, *factor.levels])))


def _number(value: Value) -> float:
    if length(value) != 1:
        raise InputError("an argument that must be one number has several")
    return float(as_numbers(value).reshape(()))


def _flag(value: Value | None, default: bool) -> bool:
    return default if value is None else bool(_number(value))


def _labels(value: Value) -> list[str]:
    factor = as_factor(value)
    return [factor.levels[code] for code in np.atleast_1d(factor.codes) if code >= 0]


def _check_lengths(*values: Value) -> None:
    if len({length(value) for value in values} - {1}) > 1:
        raise InputError("its arguments differ in length")


def _numeric(function: Callable[..., Any], arity: int = 1) -> Function:
    def apply(state: State, *args: Value) -> Value:
        if len(args) != arity:
            raise InputError(f"it takes {arity} argument{'s' * (arity > 1)}")
        _check_lengths(*args)
        result = np.asarray(function(*map(as_numbers, args)), dtype=float)
        # R keeps a missing value missing, except in NA^0, which no model means.
        return np.where(functools.reduce(np.logical_or, map(is_missing, args)), np.nan, result)

    return apply


def _signed(sign: float) -> Function:
    def apply(state: State, first: Value, second: Value | None = None) -> Value:
        if second is None:
            return sign * as_numbers(first)
        _check_lengths(first, second)
        return as_numbers(first) + sign * as_numbers(second)

    return apply


def _comparison(function: Callable[..., Any]) -> Function:
    def apply(state: State, left: Value, right: Value) -> Value:
        _check_lengths(left, right)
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
        _check_lengths(left, right)
        a, b = (~is_missing(side) & ((as_numbers(side) != 0) == decisive) for side in (left, right))
        otherwise = np.where(is_missing(left) | is_missing(right), np.nan, not decisive)
        return Logical(np.where(a | b, float(decisive), otherwise))

    return apply


def _not(state: State, x: Value) -> Value:
    return Logical(np.where(is_missing(x), np.nan, as_numbers(x) == 0))


def _member(state: State, x: Value, table: Value) -> Value:
    if isinstance(x, Factor) or isinstance(table, Factor):
        found = as_factor(x).with_levels(list(set(_labels(table)))).codes >= 0
        return Logical(found.astype(float))
    return Logical(np.isin(as_numbers(x), as_numbers(table)).astype(float))


def _sequence(state: State, first: Value, last: Value) -> Value:
    start, stop = _number(first), _number(last)
    if not abs(stop - start) < 1e6:
        raise InputError("the sequence is too long")
    return start + np.sign(stop - start) * np.arange(int(abs(stop - start)) + 1)


def _concatenate(state: State, *values: Value) -> Value:
    if any(isinstance(value, Factor) for value in values):
        return factor_from_text(np.array([text for v in values for text in _labels(v)], object))
    return np.concatenate([np.atleast_1d(as_numbers(value)) for value in values])


def _ifelse(state: State, test: Value, yes: Value, no: Value) -> Value:
    _check_lengths(test, yes, no)
    chosen, missing = as_numbers(test) != 0, is_missing(test)
    if isinstance(yes, Factor) or isinstance(no, Factor):
        sides = as_factor(yes), as_factor(no)
        levels = factor_from_text(np.array(sides[0].levels + sides[1].levels, object)).levels
        codes = np.where(chosen, *(side.with_levels(levels).codes for side in sides))
        return Factor(np.where(missing, -1, codes), levels, from_text=True)
    result = np.where(missing, np.nan, np.where(chosen, as_numbers(yes), as_numbers(no)))
    return Logical(result) if isinstance(yes, Logical) and isinstance(no, Logical) else result


def _log(state: State, x: Value, base: Value | None = None) -> Value:
    return np.log(as_numbers(x)) / (1.0 if base is None else np.log(as_numbers(base)))


def _round(state: State, x: Value, digits: Value | None = None) -> Value:
    return np.round(as_numbers(x), 0 if digits is None else int(_number(digits)))


def _summary(function: Callable[[Floats], Any]) -> Function:
    def apply(state: State, x: Value, *, na_rm: Value | None = None) -> Value:
        if "value" not in state:
            missing = is_missing(x)
            if missing.any() and not _flag(na_rm, False):
                raise InputError("its column has missing values; add na.rm = TRUE")
            state["value"] = float(function(as_numbers(x)[~missing]))
        return np.asarray(state["value"])

    return apply


def _as_numeric(state: State, x: Value) -> Value:
    if not isinstance(x, Factor):
        return as_numbers(x)
    if x.from_text:
        return np.array([*map(float, x.levels), np.nan])[x.codes]
    _refuse_new_levels(x, state.setdefault("levels", x.levels))
    return np.where(x.codes < 0, np.nan, x.codes + 1.0)


def _as_character(state: State, x: Value) -> Value:
    factor = as_factor(x)
    return factor_from_text(np.array([*factor.levels, None], object)[factor.codes])


def _refuse_new_levels(factor: Factor, known: tuple[str, ...]) -> None:
    if new := [level for level in factor.used_levels() if level not in known]:
        raise InputError(f"the fitted data did not have the level {listing(new)}")


def _factor(
    state: State,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    ordered: Value | None = None,
) -> Factor:
    factor = as_factor(x)
    if levels is None:
        factor = remember_levels(state, factor.with_levels(factor.used_levels()))
    else:
        factor = factor.with_levels(list(dict.fromkeys(_labels(levels))))
    if labels is not None:
        _refuse_new_levels(factor, state.get("levels", factor.levels))
        names = _labels(labels)
        if len(names) != len(factor.levels):
            raise InputError(f"it has {len(factor.levels)} levels but {len(names)} labels")
        factor = replace(factor, levels=tuple(names)).with_levels(list(dict.fromkeys(names)))
    return replace(factor, ordered=_flag(ordered, factor.ordered), from_text=False)


def _ordered(state: State, x: Value, levels: Value | None = None) -> Value:
    return replace(_factor(state, x, levels), ordered=True)


def _relevel(state: State, x: Value, ref: Value) -> Value:
    if not isinstance(x, Factor):
        raise InputError("it needs a factor; write relevel(factor(x), ref = ...)")
    if x.ordered:
        raise InputError("an ordered factor has no reference level")
    if isinstance(ref, Factor):
        first = ref.levels[0]
    elif _number(ref) in range(1, len(x.levels) + 1):
        first = x.levels[int(_number(ref)) - 1]
    else:
        raise InputError(f"a numeric ref is a position, from 1 to {len(x.levels)}; quote a level")
    if first not in x.levels:
        raise InputError(f"'{first}' is not among the levels {listing(x.levels)}")
    return replace(x.with_levels(list(dict.fromkeys([first, *x.levels]))), from_text=False)


def _with_contrast(state: State, x: Value, contr: Value | None = None) -> Value:
    factor = remember_levels(state, as_factor(x))
    return factor if contr is None else replace(factor, contrast=_labels(contr)[0])


def _interaction(state: State, *values: Value) -> Value:
    factors = [as_factor(value) for value in reversed(values)]
    sizes = [len(factor.levels) for factor in factors]
    if np.prod(sizes, dtype=float) > 1e6:
        raise InputError("it has more than a million levels")
    codes = np.ravel_multi_index([np.maximum(factor.codes, 0) for factor in factors], sizes)
    cells = itertools.product(*(factor.levels for factor in factors))
    levels = tuple(".".join(reversed(cell)) for cell in cells)
    if len(set(levels)) < len(levels):
        raise InputError("two of its cells have the same name; use a:b instead")
    missing = np.any([factor.codes < 0 for factor in factors], axis=0)
    return Factor(np.where(missing, -1, codes), levels)


def _scale(
    state: State, x: Value, center: Value | None = None, scale: Value | None = None
) -> Value:
    values = as_numbers(x)

    def choose(given: Value | None, estimate: float, neutral: float) -> float:
        if given is None or isinstance(given, Logical):
            return estimate if _flag(given, True) else neutral
        return _number(given)

    if not state:
        present = values[~np.isnan(values)]
        state["center"] = choose(center, present.mean(), 0.0)
        spread = np.sqrt(np.sum((present - state["center"]) ** 2) / max(len(present) - 1, 1))
        state["scale"] = choose(scale, spread, 1.0)
    return np.asarray((values - state["center"]) / state["scale"])


def _numbered(columns: Floats) -> Basis:
    return Basis(columns, tuple(str(number + 1) for number in range(columns.shape[1])))


def _poly(state: State, x: Value, degree: Value | None = None, raw: Value | None = None) -> Value:
    values = as_numbers(x)
    count = 1 if degree is None else check_count("degree", _number(degree))
    if "alpha" not in state and count >= len(np.unique(values[~np.isnan(values)])):
        raise InputError("the degree must be less than the number of distinct values")
    if _flag(raw, False):
        state["alpha"] = None
        return _numbered(values[:, None] ** np.arange(1, count + 1))
    return _numbered(orthogonal_polynomials(values, count, state))


def _spline(natural: bool) -> Function:
    def apply(
        state: State,
        x: Value,
        df: Value | None = None,
        knots: Value | None = None,
        degree: Value | None = None,
        *,
        Boundary_knots: Value | None = None,
    ) -> Value:
        values = as_numbers(x)
        if natural and degree is not None:
            raise InputError("a natural spline is always cubic")
        order = 3 if degree is None else check_count("degree", _number(degree))
        if not state:
            edges = values if Boundary_knots is None else as_numbers(Boundary_knots)
            state["boundary"] = np.array([np.nanmin(edges), np.nanmax(edges)])
            fewest = 1 if natural else order
            size = fewest if df is None else check_count("df", _number(df))
            if max(size, order) > len(values):
                raise InputError("it has more columns than the data have rows")
            state["knots"] = (
                inner_knots(values, state["boundary"], size - fewest)
                if knots is None
                else np.atleast_1d(as_numbers(knots))
            )
        return _numbered(spline_basis(values, state["knots"], state["boundary"], order, natural))

    return apply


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
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}

MAKES_FACTOR = {"factor", "as.factor", "ordered", "C", "interaction", "as.character"}
LEARNS_FROM_NUMBERS = {"scale", "poly", "bs", "ns", "mean", "median", "min", "max", "sum", "sd"}

FUNCTIONS: dict[str, Function] = {
    **{name: _numeric(function) for name, function in _ELEMENTWISE.items()},
    **{name: _numeric(function, 2) for name, function in _BINARY.items()},
    **{name: _comparison(function) for name, function in _COMPARISONS.items()},
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": _summary(functools.partial(np.std, ddof=1)),
    "(": lambda state, x: x,
    "I": lambda state, x: x,
    "+": _signed(1.0),
    "-": _signed(-1.0),
    "|": _connective(True),
    "&": _connective(False),
    "!": _not,
    "%in%": _member,
    ":": _sequence,
    "c": _concatenate,
    "ifelse": _ifelse,
    "is.na": lambda state, x: Logical(is_missing(x).astype(float)),
    "log": _log,
    "round": _round,
    "as.numeric": _as_numeric,
    "as.integer": lambda state, x: np.trunc(as_numbers(_as_numeric(state, x))),
    "as.character": _as_character,
    "factor": _factor,
    "as.factor": lambda state, x: replace(remember_levels(state, as_factor(x)), from_text=False),
    "ordered": _ordered,
    "relevel": _relevel,
    "C": _with_contrast,
    "interaction": _interaction,
    "scale": _scale,
    "poly": _poly,
    "bs": _spline(natural=False),
    "ns": _spline(natural=True),
}
