"""Arguments that give a number for each row: offsets, trials and weights."""

from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Name, Node


def row_values(given: Any, role: str, evaluator: Evaluator) -> Node:
    """An expression for a column's name, an expression, one number, or the values themselves."""
    if isinstance(given, str):
        return evaluator.node(given)
    index = evaluator.frame.index
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The {role} must be a column's name, or numbers.") from None
    if values.ndim == 0:
        return evaluator.node(repr(float(values)))
    if values.shape not in ((len(index),), (len(index), 1)):
        raise InputError(
            f"The {role} must have one value for each of the {len(index)} rows of the data, but "
            f"its shape is {values.shape}."
        )
    labelled = isinstance(given, pd.Series) and not given.index.equals(index)
    if labelled and given.index.isin(index).all():
        raise InputError(
            f"The {role} has the data's index in another order. Give it as a column of the data, "
            "or as an array in the order of the rows."
        )
    name = f"({role})"
    evaluator.supply(name, values.ravel())
    return Name(name)
