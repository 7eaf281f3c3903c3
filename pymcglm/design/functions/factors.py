"""Functions that make factors, and that turn them into numbers."""

import itertools
from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_count, listing
from pymcglm.design.functions.arguments import Function, State, flag, labels_of, one_number
from pymcglm.design.values import (
    TRUE,
    Factor,
    Logical,
    Value,
    as_factor,
    as_numbers,
    factor_from_text,
    length,
    matched,
)


def remember_levels(state: State, factor: Factor) -> Factor:
    """Give new data the levels that the fitted data had, followed by any new ones."""
    known = state.setdefault("levels", factor.levels)
    if known == factor.levels:
        return factor
    factor = factor.spelt_as(known)
    return factor.with_levels(list(dict.fromkeys([*known, *factor.levels])))


def _as_numeric(state: State, x: Value) -> Value:
    if not isinstance(x, Factor):
        return as_numbers(x)
    if x.from_text:
        return np.array([*map(float, x.levels), np.nan])[x.codes]
    _refuse_new_levels(x, state.setdefault("levels", x.levels))
    codes = x.with_levels(state["levels"]).codes
    return np.where(codes < 0, np.nan, codes + 1.0)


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
    if levels is not None:
        if isinstance(x, Logical) and isinstance(levels, np.ndarray):
            x = x.values
        x, levels = matched(x, levels)
        x = as_factor(x).spelt_as(labels_of(levels))
    return factor_by_label(state, x, levels, labels, ordered)


def factor_by_label(
    state: State,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    ordered: Value | None = None,
) -> Factor:
    factor = replace(as_factor(x), contrast=None)  # as in R
    if levels is None:
        factor = remember_levels(state, factor.with_levels(factor.used_levels()))
    else:
        factor = factor.with_levels(list(dict.fromkeys(labels_of(levels))))
    if labels is not None:
        _refuse_new_levels(factor, state.get("levels", factor.levels))
    return replace(
        _labelled(factor, labels), ordered=flag(ordered, factor.ordered), from_text=False
    )


def _labelled(factor: Factor, labels: Value | None) -> Factor:
    if labels is None:
        return factor
    names = labels_of(labels)
    if len(names) != len(factor.levels):
        raise InputError(f"it has {len(factor.levels)} levels but {len(names)} labels")
    return replace(factor, levels=tuple(names)).with_levels(list(dict.fromkeys(names)))


def _relevel(state: State, x: Value, ref: Value) -> Value:
    if not isinstance(x, Factor):
        raise InputError("it needs a factor; write relevel(factor(x), ref = ...)")
    if x.ordered:
        raise InputError("an ordered factor has no reference level")
    if isinstance(ref, Factor):
        first = ref.spelt_as(x.levels).levels[0]
    elif one_number(ref) in range(1, len(x.levels) + 1):
        first = x.levels[int(one_number(ref)) - 1]
    else:
        raise InputError(f"a numeric ref is a position, from 1 to {len(x.levels)}; quote a level")
    if first not in x.levels:
        raise InputError(f"'{first}' is not among the levels {listing(x.levels)}")
    moved = x.with_levels(list(dict.fromkeys([first, *x.levels])))
    return replace(moved, contrast=None, from_text=False)


def _with_contrast(state: State, x: Value, contr: Value | None = None) -> Value:
    factor = remember_levels(state, as_factor(x))
    return factor if contr is None else replace(factor, contrast=labels_of(contr)[0])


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


def _cut(
    state: State,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
) -> Value:
    values, closed_right = np.atleast_1d(as_numbers(x)), flag(right, True)
    if "breaks" not in state:
        state["breaks"] = _breaks(values, breaks)
    edges, closed_ends = state["breaks"], flag(include_lowest, False)
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    if closed_ends:
        codes = np.where(
            (values == edges[0]) | (values == edges[-1]), codes.clip(0, len(edges) - 2), codes
        )
    codes = np.where(codes < len(edges) - 1, codes, -1)
    if isinstance(labels, Logical) and length(labels) == 1 and not flag(labels, True):
        return np.where(codes < 0, np.nan, codes + 1.0)
    digits = 3 if dig_lab is None else check_count("dig.lab", one_number(dig_lab))
    levels = _intervals(edges, digits, closed_right, closed_ends)
    return _labelled(Factor(codes, levels, flag(ordered_result, False)), labels)


def _breaks(values: Floats, breaks: Value) -> Floats:
    if length(breaks) > 1:
        edges = np.sort(as_numbers(breaks)[~np.isnan(as_numbers(breaks))])
    else:
        if not 2 <= (count := one_number(breaks)) <= len(values):
            raise InputError("the number of intervals must be from 2 to the number of rows")
        present = values[~np.isnan(values)]
        edges = np.linspace(present.min(), present.max(), int(count) + 1)
        edges[[0, -1]] += np.ptp(present) * np.array([-1, 1]) / 1000
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("its breaks are not distinct")
    return edges


def _intervals(edges: Floats, digits: int, right: bool, closed_ends: bool) -> tuple[str, ...]:
    for shown in (*range(digits, 13), 17):
        ends = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    ends[-1] = ends[-1].replace("Inf", " Inf")  # as R pads it
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if closed_ends:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return tuple(names)


FACTORS: dict[str, Function] = {
    "as.numeric": _as_numeric,
    "as.integer": lambda state, x: np.trunc(as_numbers(_as_numeric(state, x))),
    "as.character": _as_character,
    "factor": _factor,
    "as.factor": lambda state, x: replace(remember_levels(state, as_factor(x)), from_text=False),
    "ordered": lambda state, x, levels=None, labels=None: _factor(state, x, levels, labels, TRUE),
    "relevel": _relevel,
    "C": _with_contrast,
    "interaction": _interaction,
    "cut": _cut,
}
