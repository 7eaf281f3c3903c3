"""Tell Dask how large our parts are. It would count 48 bytes, copy them freely and never spill."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from dask.sizeof import sizeof

from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.fitted.robust import Sandwich
from pymcglm.moments.solver.fit import FittedModel


def held_bytes(value: Any) -> int:
    total, seen, waiting = 0, set(), [value]
    while waiting:
        if id(item := waiting.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            waiting.append(item.base)
        elif isinstance(item, np.ndarray | pd.DataFrame):
            total += sizeof(item)
        elif isinstance(item, dict | list | tuple):
            waiting += item.values() if isinstance(item, dict) else item
        elif type(item).__module__.startswith(("pymcglm.", "scipy.sparse")):
            waiting += getattr(item, "__dict__", {}).values()
    return total + sys.getsizeof(value)


def register_sizes() -> None:
    sizeof.register((BatchedModel, FittedModel, Sandwich), held_bytes)
