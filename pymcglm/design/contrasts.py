"""How a factor becomes columns, and what R calls those columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, unknown
from pymcglm.design.formulaic_bridge import CONTRASTS, coding_matrix

# One name for every factor, or a name or a matrix for each of some factors.
Contrasts = str | Mapping[str, Any] | None


def coding(contrast: Any, levels: Sequence[str], factor: str) -> tuple[Floats, list[str]]:
    """The coding matrix, with a row for each level, and its columns' suffixes."""
    numbers = [str(number) for number in range(1, len(levels))]
    if not isinstance(contrast, str):
        try:
            matrix = np.asarray(contrast)
        except ValueError:  # rows of unequal length
            matrix = np.zeros(0)
        if matrix.shape != (len(levels), len(levels) - 1) or matrix.dtype.kind not in "iuf":
            raise InputError(
                f"The contrast of '{factor}' must be a name such as 'contr.sum', or a matrix with "
                f"{len(levels)} rows and {len(levels) - 1} columns."
            )
        named = isinstance(contrast, pd.DataFrame)
        return matrix.astype(float), [str(name) for name in contrast.columns] if named else numbers
    name = contrast if contrast.startswith("contr.") else f"contr.{contrast}"
    if name not in CONTRASTS:
        raise InputError(unknown("contrast", name, CONTRASTS))
    suffixes = {
        "contr.treatment": list(levels[1:]),
        "contr.SAS": list(levels[:-1]),
        "contr.poly": [".L", ".Q", ".C", *(f"^{k}" for k in numbers[3:])][: len(numbers)],
    }
    return coding_matrix(name, len(levels)), suffixes.get(name, numbers)
