"""What the functions of a formula share: their form, and the reading of their arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymcglm._errors import InputError
from pymcglm.design.values import Value, as_factor, as_numbers, length

# What a function learns from the fitted data, to treat new data alike. It is the first argument.
State = dict[str, Any]
Function = Callable[..., Value]


def one_number(value: Value) -> float:
    if length(value) != 1:
        raise InputError("an argument that must be one number has several")
    return float(as_numbers(value).reshape(()))


def flag(value: Value | None, default: bool) -> bool:
    return default if value is None else bool(one_number(value))


def labels_of(value: Value) -> list[str]:
    factor = as_factor(value)
    return [factor.levels[code] for code in np.atleast_1d(factor.codes) if code >= 0]


def check_lengths(*values: Value) -> None:
    if len({length(value) for value in values} - {1}) > 1:
        raise InputError("its arguments differ in length")
