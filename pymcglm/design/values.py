"""What an expression evaluates to: numbers, logicals, factors and bases."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.syntax import format_number


@dataclass(frozen=True)
class Logical:
    """1, 0 or NaN: a number in arithmetic, and a factor in a model."""

    values: Floats


@dataclass(frozen=True)
class Factor:
    """Codes into `levels`, with -1 for a missing value."""

    codes: Ints
    levels: tuple[str, ...]
    ordered: bool = False
    contrast: Any = None
    from_text: bool = False  # the order of the levels is alphabetical, and so means nothing

    def with_levels(self, levels: Sequence[str]) -> "Factor":
        """Recode to other levels; a value that is not among them becomes missing."""
        position = {level: index for index, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=lookup[self.codes], levels=tuple(levels))

    def spelt_as(self, levels: Sequence[str]) -> "Factor":
        """Take their spelling of a number that has two: 100000 as an integer, or else 1e+05."""
        own = set(self.levels)
        others = {_as_double(level): level for level in levels if level not in own}
        if not others:
            return self
        known = set(levels)
        labels = (
            each if each in known else others.pop(_as_double(each), each) for each in self.levels
        )
        return replace(self, levels=tuple(labels))

    def used_levels(self) -> list[str]:
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return [level for level, count in zip(self.levels, counts, strict=True) if count]


@dataclass(frozen=True)
class Basis:
    """Several numeric columns from one expression, such as poly(x, 2)."""

    values: Floats
    suffixes: tuple[str, ...]
    spans_constant: bool = False  # so its last column is left out, where a factor would lose one


Value = np.ndarray | Logical | Factor | Basis  # an array may hold dates

TRUE, FALSE = Logical(np.asarray(1.0)), Logical(np.asarray(0.0))
_ROUND_INTEGER = re.compile(r"-?[1-9]\d{0,14}0{4,}")

_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


def collation_key(text: str) -> tuple[list[int], str, str]:
    """R's order in an English or Portuguese locale: letters first, then accents, then case."""
    decomposed = unicodedata.normalize("NFD", text)
    letters = [
        _PUNCTUATION.index(char) - len(_PUNCTUATION) if char in _PUNCTUATION else ord(char)
        for char in decomposed.casefold()
        if not unicodedata.combining(char)
    ]
    return letters, decomposed.casefold(), decomposed.swapcase()


def level_label(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        # A float32 prints its shortest digits, which widening it would spoil.
        return format_number(float(str(value)))
    return str(value)


def _as_double(label: str) -> str:
    return format_number(float(label)) if _ROUND_INTEGER.fullmatch(label) else label


def matched(x: Value, other: Value) -> tuple[Value, Value]:
    """The two, in forms in which the same number is equal to itself."""
    if isinstance(x, Factor) or isinstance(other, Factor):
        return as_factor(x).spelt_as(as_factor(other).levels), other
    if any(isinstance(side, np.ndarray) and side.dtype == np.float32 for side in (x, other)):
        return as_numbers(x).astype(np.float32), as_numbers(other).astype(np.float32)
    return x, other


def numbered(columns: Floats) -> Basis:
    return Basis(columns, tuple(str(number + 1) for number in range(columns.shape[1])))


def factor_from_codes(codes: Ints, values: Sequence[object], ordered: bool = False) -> Factor:
    """Label the distinct values. Those that print alike are one level, as in R."""
    labels = tuple(level_label(value) for value in values)
    factor = Factor(codes.astype(np.intp), labels, ordered)
    distinct = list(dict.fromkeys(labels))
    return factor if len(distinct) == len(labels) else factor.with_levels(distinct)


def factor_from_text(text: Any) -> Factor:
    factor = factor_from_codes(*pd.factorize(text))
    return replace(factor.with_levels(sorted(factor.levels, key=collation_key)), from_text=True)


def as_factor(value: Value) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        codes = np.nan_to_num(np.atleast_1d(value.values), nan=-1).astype(np.intp)
        return Factor(codes, ("FALSE", "TRUE"))
    if isinstance(value, Basis):
        raise InputError("a factor needs one column, not several")
    codes, distinct = pd.factorize(np.atleast_1d(value), sort=True)
    if is_dates(value):  # a label must not depend on which other dates are present
        return Factor(
            codes, tuple(str(pd.Timestamp(d)).removesuffix(" 00:00:00") for d in distinct)
        )
    return factor_from_codes(codes, list(distinct))


def is_dates(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "M"


def as_numbers(value: Value) -> Floats:
    """A date is its days since 1970, as in R."""
    if isinstance(value, Factor):
        example = f" (such as '{value.levels[0]}')" if value.levels else ""
        raise InputError(f"it needs numbers, but was given text or a factor{example}")
    if isinstance(value, Basis):
        if len(value.suffixes) > 1:
            raise InputError("it needs one column, but was given several")
        return value.values[:, 0]
    if is_dates(value):
        return (np.asarray(value) - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    return np.asarray(value.values if isinstance(value, Logical) else value, dtype=float)


def as_array(value: Value) -> Floats:
    """Its numbers, or a factor's codes."""
    if isinstance(value, Factor):
        return value.codes
    if is_dates(value):
        return as_numbers(value)
    return value if isinstance(value, np.ndarray) else value.values


def is_missing(value: Value) -> Bools:
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, Basis):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.isnan(as_numbers(value))


def length(value: Value) -> int:
    return len(np.atleast_1d(as_array(value)))


def take(value: Value, rows: Ints | slice) -> Value:
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    if isinstance(value, np.ndarray):
        return value[rows]
    return replace(value, values=value.values[rows])
