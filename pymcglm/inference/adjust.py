"""Adjust a family of p-values and intervals for multiplicity."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import check_choice
from pymcglm.inference.wald import critical_value

ADJUSTMENTS = {
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "fdr": "Benjamini and Hochberg (FDR)",
    "tukey": "Tukey",
    "none": "none",
}
# Below this the studentized range's tail is lost to rounding, and Bonferroni's bound is close.
_TUKEY_FLOOR = 1e-9


def read_adjustment(given: str) -> str:
    method = str(given).lower().replace("bh", "fdr")
    check_choice("adjustment", method, ADJUSTMENTS)
    return method


def adjusted(p_values: Floats, method: str) -> Floats:
    count, order = len(p_values), np.argsort(p_values)
    result = p_values.copy()
    if method == "bonferroni":
        result = count * p_values
    elif method == "holm":
        result[order] = np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1))
    elif method == "fdr":
        scaled = p_values[order] * count / np.arange(1, count + 1)
        result[order] = np.fmin.accumulate(scaled[::-1])[::-1]
    return np.minimum(result, 1)


def tukey(p_values: Floats, ratios: Floats, dfs: Floats, means: int) -> Floats:
    from scipy.stats import studentized_range

    result = adjusted(p_values, "bonferroni")
    within = result > _TUKEY_FLOOR
    if means > 2 and within.any():
        tail = studentized_range.sf(np.sqrt(2) * np.abs(ratios[within]), means, dfs[within])
        result[within] = np.clip(tail, p_values[within], result[within])
    return result


def simultaneous_value(method: str, level: float, dfs: Floats, means: int) -> Floats:
    """The multiple of the standard error. Holm and FDR have no intervals: they get Bonferroni's."""
    values = critical_value(level, dfs, 1 if method == "none" else len(dfs))
    if method != "tukey" or means == 2:
        return values
    from scipy.stats import studentized_range

    distinct, which = np.unique(dfs.round(8), return_inverse=True)
    return np.asarray(studentized_range.ppf(level, means, distinct))[which] / np.sqrt(2)
