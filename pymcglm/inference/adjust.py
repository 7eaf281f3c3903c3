"""Adjust a family of p-values and intervals for multiplicity."""

from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import check_choice
from pymcglm.inference.largest import Largest
from pymcglm.inference.wald import critical_value

ADJUSTMENTS = {
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "fdr": "Benjamini and Hochberg (FDR)",
    "tukey": "Tukey",
    "dunnett": "Dunnett",
    "mvt": "multivariate t",
    "none": "none",
}
BY_CORRELATIONS = ("dunnett", "mvt")
BY_LARGEST = ("tukey", *BY_CORRELATIONS)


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


@dataclass(frozen=True)
class Adjustment:
    """One family's t ratios and their df. `largest` is for the methods that have one."""

    method: str
    ratios: Floats
    dfs: Floats
    largest: Largest | None

    def p_values(self, plain: Floats) -> Floats:
        if self.largest is None:
            return adjusted(plain, self.method)
        result, tested = np.full(len(plain), np.nan), ~np.isnan(self.ratios)
        result[tested] = self.largest.tail(self.ratios[tested], self.dfs[tested])
        return result

    def multiples(self, level: float) -> Floats:
        """Of the standard errors. Holm and FDR have no intervals: they get Bonferroni's."""
        count = 1 if self.method == "none" else max(len(self.dfs), 1)
        result, tested = critical_value(level, self.dfs, count), ~np.isnan(self.ratios + self.dfs)
        if self.largest is not None:
            result[tested] = self.largest.quantile(level, self.dfs[tested])
        return result
