"""The marginal means that a call asks for, in families; and the tests within a family."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, record
from pymcglm._errors import InputError
from pymcglm.inference import largest
from pymcglm.inference.adjust import BY_CORRELATIONS, Adjustment
from pymcglm.inference.estimable import of_full_rows
from pymcglm.inference.estimates import Contrast, Estimates, MeanModel
from pymcglm.inference.grid import Grid, grids_with
from pymcglm.inference.wald import untested, wald
from pymcglm.inference.weights import Weights

Factors = str | Sequence[str] | None

MOST_COMPARISONS = 20_000  # in one table
MOST_CORRELATED = 200  # in one family, for the multivariate t


@record
class Family:
    """One response's marginal means at one level of the `by` factors."""

    mean: MeanModel
    by: dict[str, str]  # the table's column, if it has one
    levels: list[str]
    cells: list[int]  # their places among the response's cells
    matrix: Floats  # with the columns that the fit left out
    offset: Floats


class Cells:
    """One response's marginal means of some factors, within each level of the `by` factors."""

    def __init__(self, grid: Grid, factors: list[str], by: list[str]) -> None:
        self.grid, self.mean = grid, grid.mean
        self.columns, self.crossed = grid.factor_columns(factors + by), len(factors) > 1
        matrix, offset = grid.matrix(self.columns), grid.offset(self.columns)
        cells, count = grid.cells(self.columns), len(factors)
        strata: dict[tuple[str, ...], list[int]] = {}
        for place, cell in enumerate(cells):
            strata.setdefault(cell[count:], []).append(place)
        self.families = []
        for stratum, own in strata.items():
            named = zip(self.columns[count:], stratum, strict=True)
            head = {"by": ", ".join(f"{c} = {level}" for c, level in named)} if by else {}
            levels = [":".join(cells[place][:count]) for place in own]
            self.families.append(Family(self.mean, head, levels, own, matrix[own], offset[own]))


def all_cells(
    estimates: Estimates, factor: Factors, by: Factors, at: Mapping[str, Any] | None
) -> list[Cells]:
    def names(given: Factors) -> list[str]:
        listed = [given] if isinstance(given, str) else list(given or [])
        whole = estimates.evaluator.frame.columns
        return [
            part.strip().strip("`") if name not in whole else part
            for name in map(str, listed)
            for part in ([name] if name in whole else name.split(":"))
        ]

    factors, strata = names(factor), names(by)
    if not factors:
        raise InputError("Name the factor whose levels are wanted.")
    grids = grids_with(estimates, factors + strata, at, keep_binary=True)
    return [Cells(grid, factors, strata) for grid in grids]


def grid_notes(cells: Sequence[Cells]) -> list[str]:
    notes = {each.mean.response: each.grid.note(each.columns) for each in cells}
    if len(set(notes.values())) == 1:
        return list(filter(None, set(notes.values())))
    return [f"{response}: {note}" for response, note in notes.items() if note]


def check_size(counts: Sequence[int], method: str) -> None:
    """`counts` has each family's number of comparisons."""
    if sum(counts) > MOST_COMPARISONS:
        raise InputError(
            f"That is {sum(counts):,} comparisons, and the limit is {MOST_COMPARISONS:,}. Compare "
            "with a control, or give planned contrasts to contrast(), or list marginal_means() "
            "without letters."
        )
    if method in BY_CORRELATIONS and max(counts) > MOST_CORRELATED:
        raise InputError(
            f"A family has {max(counts):,} comparisons, and the limit for the multivariate t is "
            f"{MOST_CORRELATED}. Use adjust='holm'."
        )


def combined(estimates: Estimates, family: Family, weights: Weights) -> Contrast:
    contrast = of_full_rows(estimates, family.mean, weights.matrix @ family.matrix)
    return Contrast(contrast.rows, contrast.values + weights.matrix @ family.offset)


def test_one(estimates: Estimates, contrast: Contrast, use_f: bool, name: str) -> dict[str, Any]:
    """A comparison that has no standard error leaves the others their tests."""
    if estimates.vanishes(contrast.rows).any() or not contrast.rows.any(axis=1).all():
        return untested(len(contrast.values), use_f)
    return wald(estimates, contrast, use_f, name)


def compare(
    estimates: Estimates, family: Family, weights: Weights, method: str, level: float, use_f: bool
) -> pd.DataFrame:
    """Each comparison's estimate, simultaneous interval and adjusted test, on the link scale.

    Those that cannot be estimated are NaN, and do not count in the family.
    """
    contrast = combined(estimates, family, weights)
    tests = pd.DataFrame(
        test_one(estimates, contrast[k : k + 1], use_f, name)
        for k, name in enumerate(weights.names)
    )
    counted = ~np.isnan(contrast.values)
    rows, values = contrast.rows[counted], contrast.values[counted]
    errors, plain = estimates.standard_errors(rows), tests["p_value"].to_numpy()[counted]
    dfs = tests["den_df"].to_numpy()[counted] if use_f else np.full(len(rows), np.inf)
    ratios = values / np.where(np.isnan(plain), np.nan, errors)
    tested, reference = ~np.isnan(ratios), None
    if method == "tukey" and tested.any():
        reference = largest.of_range(len(np.unique(weights.matrix[counted].indices)))
    elif method in BY_CORRELATIONS and tested.any():
        reference = largest.of_correlated(estimates.variance(rows[tested] / errors[tested, None]))
    adjustment = Adjustment(method, ratios, dfs, reference)
    margin = errors * adjustment.multiples(level)
    head = {
        "estimate": values,
        "std_error": errors,
        "conf_low": values - margin,
        "conf_high": values + margin,
    }
    tests.loc[counted, "p_value"] = adjustment.p_values(plain)
    return pd.concat([pd.DataFrame(head, tests.index[counted]).reindex(tests.index), tests], axis=1)
