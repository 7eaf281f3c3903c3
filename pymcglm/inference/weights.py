"""Which combinations of a factor's means are wanted: pairs, a control, trends, or the user's."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Floats, Ints, record
from pymcglm._errors import InputError, listing, unknown
from pymcglm.design.values import Factor, level_label

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_SHAPES = (
    "weights is 'poly', or maps each contrast's name to its weights: by level, as in "
    "{'high - low': {'high': 1, 'low': -1}}, or as a list in the order of the levels."
)


@record
class Weights:
    """A row for each comparison, and a column for each level."""

    names: list[str]
    matrix: sparse.csr_array
    note: str = ""


def find_level(given: Any, levels: Sequence[str], what: str) -> int:
    """A number matches by value, and a tuple is a cell of crossed factors."""
    label = ":".join(map(level_label, given)) if isinstance(given, tuple) else level_label(given)
    label = Factor(np.zeros(0, np.intp), (label,)).spelt_as(levels).levels[0]
    if label not in levels:
        raise InputError(unknown(what, label, levels))
    return levels.index(label)


def pairs(levels: Sequence[str], sign: str) -> Weights:
    return _differences(levels, *np.triu_indices(len(levels), 1), sign)


def against(control: Any, levels: Sequence[str], sign: str) -> Weights:
    place = find_level(control, levels, "control")
    others = np.delete(np.arange(len(levels)), place)
    return _differences(levels, others, np.full(len(others), place), sign)


def _differences(levels: Sequence[str], first: Ints, second: Ints, sign: str) -> Weights:
    names = [f"{levels[a]} {sign} {levels[b]}" for a, b in zip(first, second, strict=True)]
    units = sparse.eye_array(len(levels), format="csr")
    return Weights(names, units[first] - units[second])


def planned(given: Any, levels: Sequence[str], scores: Any) -> Weights:
    if isinstance(given, str):
        if given != "poly":
            raise InputError(f"{_SHAPES} For pairs, or a control, use pairwise().")
        return _trends(levels, scores)
    if scores is not None:
        raise InputError("scores are for the trends of weights='poly'. Leave them out.")
    if isinstance(given, pd.DataFrame):
        given = dict(given.items())
    if isinstance(given, Mapping) and any(map(_is_several, given.values())):
        named = dict(given)
    elif isinstance(given, list | tuple | np.ndarray) and _is_several(given) and len(given):
        rows = given if _is_several(given[0]) else [given]
        named = {f"contrast {number}": row for number, row in enumerate(rows, 1)}
    else:
        named = {"contrast 1": given}
    matrix = [_by_level(own, levels, f"weights of '{name}'", 0.0) for name, own in named.items()]
    for name, row in zip(named, matrix, strict=True):
        if not row.any():
            raise InputError(f"The weights of '{name}' are all zero. Give it some, or remove it.")
    return Weights(list(map(str, named)), sparse.csr_array(np.array(matrix)))


def _is_several(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple | range) or np.ndim(value) > 0


def _by_level(given: Any, levels: Sequence[str], what: str, absent: float) -> Floats:
    if not _is_several(given):
        raise InputError(f"The {what} must be a list or a mapping, not {given!r}. {_SHAPES}")
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        placed = {find_level(key, levels, f"level in the {what}:"): given[key] for key in given}
        if len(placed) < len(given):
            raise InputError(f"The {what} name a level twice. Name it once.")
        given = [placed.get(place, absent) for place in range(len(levels))]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(levels),) or not np.isfinite(values).all():
        raise InputError(
            f"The {what} must be {len(levels)} finite numbers, one for each of {listing(levels)}."
        )
    return values


def _trends(levels: Sequence[str], scores: Any) -> Weights:
    if scores is None:
        values = pd.to_numeric(pd.Series(levels), errors="coerce").to_numpy(float)
        numeric = np.isfinite(values).all() and len(set(values)) == len(values)
        values = values if numeric else np.arange(1.0, len(levels) + 1)
    else:
        values = _by_level(scores, levels, "scores", np.nan)
        if len(set(values)) < len(values):
            raise InputError("Two levels have the same score. Give each its own.")
    gaps = np.diff(np.sort(values))
    even = np.allclose(gaps, gaps[:1], rtol=1e-9, atol=0)
    rows = _polynomials(np.argsort(np.argsort(values)) if even else values)
    matrix = np.array([_whole_numbers(row) if even else _unit_length(row) for row in rows])
    places = (f"{level} at {value:g}" for level, value in zip(levels, values, strict=True))
    shown = [f"{value:g}" for value in values]
    note = (
        f"Trends over the {'equally' if even else 'unequally'} spaced levels "
        f"{', '.join(levels if shown == list(levels) else places)}; their weights "
        f"{'are the smallest whole numbers' if even else 'have length 1'}."
    )
    matrix = matrix.reshape(len(rows), len(levels))
    return Weights(list(_DEGREES[: len(rows)]), sparse.csr_array(matrix), note)


def _polynomials(values: Floats | Ints) -> list[np.ndarray]:
    """Monic orthogonal polynomials from degree 1, in exact arithmetic."""
    x = np.array([Fraction(value) for value in values.tolist()])
    found = [x**0]
    for _ in _DEGREES[: len(x) - 1]:
        raised = x * found[-1]
        found.append(raised - sum(own * (own @ raised / (own @ own)) for own in found[-2:]))
    return found[1:]


def _whole_numbers(row: np.ndarray) -> Floats:
    whole = [int(each) for each in row * math.lcm(*(each.denominator for each in row))]
    return np.array(whole, dtype=float) / math.gcd(*whole)


def _unit_length(row: np.ndarray) -> Floats:
    scaled = (row / max(abs(row))).astype(float)
    return scaled / np.linalg.norm(scaled)
