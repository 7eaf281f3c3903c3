"""Parameters of the covariance that are held at given values."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm.inference.parameters import Parameter, ParameterIndex


def read_fixed(given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            "fixed must map parameters to values, as in fixed={'tau(identity)': 1}. The fixed "
            "effects of a mixed model go in the formula."
        )
    for name, value in given.items():
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not np.isfinite(value):
            raise InputError(f"'{name}' must be fixed at a finite number, not at {value!r}.")
    return {str(name): float(value) for name, value in given.items()} or None


def with_fixed(
    parameters: Sequence[Parameter], fixed: Mapping[str, float] | None
) -> list[Parameter]:
    if not fixed:
        return list(parameters)
    marked, index = list(parameters), ParameterIndex(parameters)
    for name, value in fixed.items():
        no_power = all(each.kind != "power" for each in parameters)
        if no_power and "power" in name and name not in index.positions:
            raise InputError(f"No power is estimated, so there is no '{name}'. Give power=.")
        position = index.find(name)
        parameter = marked[position]
        if parameter.kind == "beta":
            raise InputError(
                f"Only a tau, power or rho can be fixed, and '{name}' is a regression coefficient. "
                "Put its term, times its value, in an offset()."
            )
        if parameter.fixed is not None:
            raise InputError(f"'{parameter.name}' is fixed twice. Name it once.")
        marked[position] = replace(parameter, fixed=value)
    return marked
