"""Tables of marginal means, and of their pairwise differences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_choice
from pymcglm.display.table import Table
from pymcglm.inference.adjust import (
    ADJUSTMENTS,
    adjusted,
    read_adjustment,
    simultaneous_value,
    tukey,
)
from pymcglm.inference.estimates import Contrast, Estimates, stack
from pymcglm.inference.grid import Grid, grids_with
from pymcglm.inference.prediction import SCALES, with_intervals
from pymcglm.inference.wald import method_notes, untested, wald

Factors = str | Sequence[str] | None


class _Cells:
    """One response's marginal means of some factors, within each level of the `by` factors."""

    def __init__(self, grid: Grid, factors: list[str], by: list[str]) -> None:
        self.grid, self.mean = grid, grid.mean
        self.columns = grid.factor_columns(factors + by)
        own, outer = self.columns[: len(factors)], self.columns[len(factors) :]
        self.labels = [":".join(cell) for cell in grid.cells(own)]
        self.strata = [
            ", ".join(f"{name} = {level}" for name, level in zip(outer, cell, strict=True))
            for cell in grid.cells(outer)
        ]
        self.matrix = grid.matrix(self.columns)

    def differences(self) -> Iterator[tuple[dict[str, str], list[str], Floats]]:
        """For each stratum: its label, the pairs' labels, and the pairs' rows."""
        first, second = np.triu_indices(len(self.labels), 1)
        names = [f"{self.labels[a]} - {self.labels[b]}" for a, b in zip(first, second, strict=True)]
        for stratum, rows in zip(self.strata, np.split(self.matrix, len(self.strata)), strict=True):
            yield {"by": stratum} if stratum else {}, names, rows[first] - rows[second]


def _all_cells(
    estimates: Estimates, factor: Factors, by: Factors, at: Mapping[str, float] | None
) -> list[_Cells]:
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
    return [_Cells(grid, factors, strata) for grid in grids]


def _grid_notes(cells: Sequence[_Cells]) -> list[str]:
    notes = {each.mean.response: each.grid.note(each.columns) for each in cells}
    if len(set(notes.values())) == 1:
        return list(filter(None, set(notes.values())))
    return [f"{response}: {note}" for response, note in notes.items() if note]


def marginal_means(
    estimates: Estimates,
    factor: Factors,
    by: Factors,
    at: Mapping[str, float] | None,
    scale: str,
    level: float,
    use_f: bool,
) -> Table:
    check_choice("scale", scale, SCALES)
    cells, frames = _all_cells(estimates, factor, by, at), []
    for each in cells:
        labels = {"response": each.mean.response, "by": np.repeat(each.strata, len(each.labels))}
        head = pd.DataFrame(labels | {"term": each.labels * len(each.strata)})
        offset = each.grid.offset(each.columns)
        body = with_intervals(estimates, each.mean, each.matrix, offset, scale, level, use_f)
        frames.append(pd.concat([head if by else head.drop(columns="by"), body], axis=1))
    notes = [f"On the {scale} scale, with {100 * level:g}% intervals.", *_grid_notes(cells)]
    notes += method_notes(estimates, use_f, "normal t")
    rows = [estimates.of_mean(each.mean, each.matrix).rows for each in cells]
    notes += estimates.explain_vanishing(np.concatenate(rows))
    return Table(pd.concat(frames, ignore_index=True), "Marginal means", notes)


def pairwise(
    estimates: Estimates,
    factor: Factors,
    by: Factors,
    at: Mapping[str, float] | None,
    adjust: str,
    joint: bool,
    level: float,
    use_f: bool,
) -> Table:
    method = read_adjustment(adjust)
    cells = _all_cells(estimates, factor, by, at)
    note = f"Adjustment of p-values: {ADJUSTMENTS[method]}"
    if joint:
        if method == "tukey":
            raise InputError("Tukey's adjustment is for one response. With joint=True, use 'holm'.")
        frames = list(_joint_families(estimates, cells, method, use_f))
        title = "Pairwise comparisons, jointly over " + ", ".join(c.mean.response for c in cells)
        note += "."
    else:
        frames = [f for each in cells for f in _families(estimates, each, method, level, use_f)]
        title = "Pairwise differences of marginal means, on the link scale"
        intervals = ADJUSTMENTS[method if method in ("tukey", "none") else "bonferroni"]
        note += f"; of the {100 * level:g}% intervals: {intervals}."
    note += f" Each family has {len(frames[0])} comparisons." * (
        method != "none" and len(frames[0]) > 1
    )
    notes = [note, *_grid_notes(cells), *method_notes(estimates, use_f)]
    rows = [estimates.of_mean(c.mean, own).rows for c in cells for _, _, own in c.differences()]
    notes += estimates.explain_vanishing(np.concatenate(rows))
    return Table(pd.concat(frames, ignore_index=True), title, notes)


def _test(estimates: Estimates, contrast: Contrast, use_f: bool, name: str) -> dict[str, Any]:
    """A pair that has no standard error leaves the others their tests."""
    if estimates.vanishes(contrast.rows).any():
        return untested(len(contrast.values), use_f)
    return wald(estimates, contrast, use_f, name)


def _families(
    estimates: Estimates, cells: _Cells, method: str, level: float, use_f: bool
) -> Iterator[pd.DataFrame]:
    for stratum, names, rows in cells.differences():
        contrast = estimates.of_mean(cells.mean, rows)
        tests = pd.DataFrame(
            [_test(estimates, contrast[k : k + 1], use_f, name) for k, name in enumerate(names)]
        )
        errors, p_values = estimates.standard_errors(contrast.rows), tests["p_value"].to_numpy()
        dfs = tests["den_df"].to_numpy() if use_f else np.full(len(names), np.inf)
        tests["p_value"] = (
            tukey(p_values, contrast.values / errors, dfs, len(cells.labels))
            if method == "tukey"
            else adjusted(p_values, method)
        )
        margin = errors * simultaneous_value(method, level, dfs, len(cells.labels))
        head: dict[str, Any] = {
            "response": cells.mean.response,
            **stratum,
            "term": names,
            "estimate": contrast.values,
            "std_error": errors,
            "conf_low": contrast.values - margin,
            "conf_high": contrast.values + margin,
        }
        yield pd.concat([pd.DataFrame(head), tests], axis=1)


def _joint_families(
    estimates: Estimates, cells: Sequence[_Cells], method: str, use_f: bool
) -> Iterator[pd.DataFrame]:
    for by_response in zip(*(each.differences() for each in cells), strict=True):
        stratum, names, _ = by_response[0]
        contrasts = [
            estimates.of_mean(each.mean, rows)
            for each, (_, _, rows) in zip(cells, by_response, strict=True)
        ]
        frame = pd.DataFrame(
            {**stratum, "term": name}
            | _test(estimates, stack([each[k : k + 1] for each in contrasts]), use_f, name)
            for k, name in enumerate(names)
        )
        yield frame.assign(p_value=adjusted(frame["p_value"].to_numpy(), method))
