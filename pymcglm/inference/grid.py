"""Marginal means: average the model matrix over a grid of levels, with equal weights."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, check_choice, listing, unknown
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.functions import MAKES_FACTOR
from pymcglm.design.linear import total_offset
from pymcglm.design.matrix import Design, Term
from pymcglm.design.nesting import CROSSED, find_nesting
from pymcglm.design.syntax import Call, Name, Node, deparse, walk
from pymcglm.design.values import (
    Factor,
    Logical,
    as_factor,
    as_numbers,
    factor_from_codes,
    is_dates,
    take,
)
from pymcglm.inference.estimates import Estimates, MeanModel

_MOST_TALLIED = 100_000


class Grid:
    """The values at which one response's columns are held, or over which they are averaged."""

    def __init__(
        self, estimates: Estimates, mean: MeanModel, at: Mapping[str, Any], keep_binary: bool
    ) -> None:
        """With `keep_binary`, a covariate with two values is averaged over both, as in emmeans."""
        self.estimates, self.evaluator, self.mean = estimates, estimates.evaluator, mean
        self.design = mean.predictor.full_design
        variables = self.design.predictor.variables
        coerced = {
            arg.name
            for variable in variables
            for node in walk(variable)
            if isinstance(node, Call) and node.function in MAKES_FACTOR
            for arg in node.args
            if isinstance(arg, Name)
        }
        self.levels: dict[str, list[str]] = {}
        self.points: dict[str, Any] = {}
        self.covariates: list[str] = []
        self.chosen: dict[str, list[int]] = {}  # the levels to which `at` narrows a factor
        row_codes, rows = {}, estimates.rows_of(mean)
        # The offset is held at its mean, unless `at` names one of its columns.
        offsets = mean.predictor.offsets
        self.offsets = offsets if set(at) & set(self._columns(offsets)) else ()
        for column in self._columns([*variables, *self.offsets]):
            value = take(self.evaluator.value(Name(column)), rows)
            bare_dates = is_dates(value) and Name(column) in variables
            if isinstance(value, Factor | Logical) or column in coerced or bare_dates:
                factor = as_factor(value)
                self.levels[column] = factor.used_levels()
                row_codes[column] = factor.with_levels(self.levels[column]).codes
                codes, first = np.unique(factor.codes, return_index=True)
                self.points[column] = self.evaluator.frame[column].array[rows[first[codes >= 0]]]
                if column in at:
                    self.chosen[column] = _level_numbers(column, at[column], self.levels[column])
                continue
            distinct = np.unique(as_numbers(value))[:2]
            tally = functools.partial(_tally, column, distinct)
            count, total, others = self._total(f"tally of {column}", tally)
            held = at.get(column, distinct if keep_binary and not others else total / count)
            self.points[column] = np.atleast_1d(np.asarray(held, dtype=float))
            self.covariates.append(column)
        self.nesting = CROSSED
        if mean.predictor.aliases is not None:
            terms = [self._columns([v.node for v in term.variables]) for term in self.design.terms]
            self.nesting = find_nesting(row_codes, terms)
        self.aliases = {column: column for column in self._columns(variables)}
        for variable in variables:
            if len(columns := self._columns([variable])) == 1:
                self.aliases.setdefault(deparse(variable), columns[0])

    def _total(self, name: str, function: Callable[[Evaluator, Ints], Any]) -> Any:
        return self.estimates.recall(name, lambda: self.estimates.total(function))

    def _own_total(self, name: str, function: Callable[[Evaluator, Ints], Any]) -> Any:
        """Over the rows where this response is observed."""
        if not (needs := self.mean.needs):
            return self._total(name, function)
        return self._total(
            f"{name}, with {self.mean.response}",
            lambda data, rows: function(data, rows[data.complete(needs)[rows]]),
        )

    def _columns(self, nodes: Sequence[Node]) -> list[str]:
        return list(dict.fromkeys(name for node in nodes for name in self.evaluator.columns(node)))

    def factor_columns(self, names: Sequence[str]) -> list[str]:
        columns = [self.aliases[name] for name in names]
        for column in columns:
            if column not in self.levels:
                raise InputError(
                    f"'{column}' is not a factor: it enters the model of '{self.mean.response}' as "
                    f"a number. Write factor({column}) in the formula, or test its slope instead."
                )
        if len(set(columns)) < len(columns):
            raise InputError(f"A factor is named twice among {listing(names)}. Name it once.")
        return columns

    def cells(self, factors: Sequence[str]) -> list[tuple[str, ...]]:
        """The combinations of levels that exist; the first factor varies fastest."""
        codes = self._cell_codes(factors)
        labels = [[self.levels[c][k] for k in own] for c, own in zip(factors, codes, strict=True)]
        return list(zip(*labels, strict=True))

    def _cell_codes(self, factors: Sequence[str]) -> tuple[Ints, ...]:
        codes = self._points(factors, ())[0]
        sizes = [len(self.levels[column]) for column in factors]
        cells = np.ravel_multi_index([codes[column] for column in factors], sizes, order="F")
        return np.unravel_index(np.unique(cells), sizes, order="F")

    def matrix(self, factors: Sequence[str]) -> Floats:
        """For each cell, a row with every column of the model, averaged over the other factors."""
        parts = []
        # Term by term, so that the grid never crosses factors that no term crosses.
        for term in self.design.terms:
            frame, average = self._frame(factors, [variable.node for variable in term.variables])
            alone = Term(term.label, term.variables, term.by_contrasts, range(len(term.columns)))
            design = Design(Predictor((), (), False, ()), (alone,))
            parts.append(average @ design.matrix(self.evaluator.on(frame), np.arange(len(frame))))
        return np.hstack(parts)

    def offset(self, factors: Sequence[str]) -> Floats:
        frame, average = self._frame(factors, self.offsets)
        total = total_offset(self.offsets, self.evaluator.on(frame), np.arange(len(frame)))
        return np.full(average.shape[0], self.mean_offset()) if total is None else average @ total

    def mean_offset(self) -> float:
        offsets = self.mean.predictor.offsets
        if not offsets:
            return 0.0

        def of_rows(data: Evaluator, rows: Ints) -> Floats:
            return np.array([np.sum(np.asarray(total_offset(offsets, data, rows))), len(rows)])

        summed, count = self._own_total(
            f"offset of {self.mean.prefix}{self.mean.response}", of_rows
        )
        return float(summed / count)

    def counts(self, factors: Sequence[str]) -> Floats | Ints:
        """The number of rows in each cell; NaN where a fit without its rows cannot recall it."""
        # A table of all the factors, if that is small, answers every question with one pass.
        small = math.prod(len(own) + 1 for own in self.levels.values()) <= _MOST_TALLIED
        levels = {
            c: own for c, own in self.levels.items() if small or c in [*factors, *self.chosen]
        }
        try:
            table = self._own_total(
                f"rows by {list(levels)}", functools.partial(_cross_table, levels)
            )
        except InputError:
            return np.full(len(self.cells(factors)), np.nan)
        for column, own in self.chosen.items():
            table = table.take(np.add(own, 1), list(levels).index(column))
        table = np.moveaxis(table, [list(levels).index(c) for c in factors], range(len(factors)))
        table = table.reshape(*table.shape[: len(factors)], -1).sum(axis=-1)
        return np.asarray(table[tuple(own + 1 for own in self._cell_codes(factors))])

    def _points(
        self, factors: Sequence[str], nodes: Sequence[Node]
    ) -> tuple[dict[str, Ints], Floats]:
        sizes = {column: len(own) for column, own in self.points.items()}
        columns = [*factors, *self._columns(nodes), *self.chosen]
        codes, weights = self.nesting.grid(columns, sizes, factors)
        kept = np.ones(len(weights), bool)
        for column, own in self.chosen.items():
            kept &= np.isin(codes[column], own)
        if not kept.any():
            raise InputError(f"No row has those levels of {listing(self.chosen)} together.")
        return {column: own[kept] for column, own in codes.items()}, weights[kept]

    def _frame(
        self, factors: Sequence[str], nodes: Sequence[Node]
    ) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The points at which the nodes are needed, and the matrix that averages them by cell."""
        codes, weights = self._points(factors, nodes)
        sizes = [len(self.levels[column]) for column in factors]
        places = np.ravel_multi_index([codes[column] for column in factors], sizes, order="F")
        cells = np.unique(places, return_inverse=True)[1]
        shares = weights / np.bincount(cells, weights)[cells]
        frame = pd.DataFrame({column: self.points[column][own] for column, own in codes.items()})
        return frame, sparse.csr_array((shares, (cells, np.arange(len(cells)))))

    def note(self, factors: Sequence[str]) -> str:
        settled = {c for own in factors for c in (own, *self.nesting.by_labels.get(own, []))}
        settled |= self.chosen.keys()
        parents = {c: self.nesting.parents(c, factors) for c in self.levels if c not in settled}
        averaged = [c + f" within {':'.join(own)}" * bool(own) for c, own in parents.items()]
        held = [
            f"{column} = {' and '.join(f'{value:.5g}' for value in self.points[column])}"
            for column in self.covariates
        ]
        held += [
            f"{column} = {' and '.join(self.levels[column][k] for k in own)}"
            for column, own in self.chosen.items()
        ]
        if self.mean.predictor.offset is not None and not self.offsets:
            held.append("the mean offset")
        parts = [f"Averaged equally over {', '.join(averaged)}."] * bool(averaged)
        return " ".join(parts + [f"At {', '.join(held)}."] * bool(held))


def _level_numbers(column: str, given: Any, levels: list[str]) -> list[int]:
    values = list(given) if is_list_like(given) else [given]
    wanted = factor_from_codes(np.arange(len(values)), values).spelt_as(levels).levels
    for label in wanted or [""]:
        check_choice(f"level of '{column}':", label, levels)
    return sorted(map(levels.index, wanted))


def _tally(column: str, two_values: Floats, evaluator: Evaluator, rows: Ints) -> Floats:
    values = as_numbers(evaluator.value(Name(column)))[rows]
    values = values[~np.isnan(values)]
    return np.array([len(values), values.sum(), np.sum(~np.isin(values, two_values))])


def _cross_table(levels: Mapping[str, list[str]], evaluator: Evaluator, rows: Ints) -> Ints:
    """The rows in each cell. Each axis starts with the rows where its column is missing."""
    codes = [
        as_factor(evaluator.value(Name(column))).spelt_as(own).with_levels(own).codes[rows] + 1
        for column, own in levels.items()
    ]
    shape = [len(own) + 1 for own in levels.values()]
    cells = np.ravel_multi_index(codes, shape)
    return np.bincount(cells, minlength=math.prod(shape)).reshape(shape)


def sum_over_rows(estimates: Estimates) -> None:
    """Make each pass over the rows that a grid may need, so that the fit recalls them."""
    for mean in estimates.means:
        grid = Grid(estimates, mean, {}, True)
        grid.mean_offset()
        for column in grid.levels:
            grid.counts([column])
        # With `at` on one of an offset's columns, the others are held at their means.
        Grid(estimates, mean, dict.fromkeys(grid._columns(mean.predictor.offsets), 1.0), True)


def grids_with(
    estimates: Estimates, names: Sequence[str], at: Mapping[str, Any] | None, keep_binary: bool
) -> list[Grid]:
    """The grids of the responses whose formulas have all these factors."""
    if not estimates.means:
        raise InputError(
            "Marginal means need a linear formula. Use predict() at the levels instead."
        )
    grids = [Grid(estimates, mean, at or {}, keep_binary) for mean in estimates.means]
    covariates = [column for grid in grids for column in [*grid.covariates, *grid.levels]]
    for column in at or {}:
        if column not in covariates:
            raise InputError(unknown("column in at:", column, covariates))
    known = list(dict.fromkeys(alias for grid in grids for alias in grid.aliases))
    for name in names:
        if name not in known:
            in_data = name in estimates.evaluator.frame.columns
            absent = f"'{name}' is not a factor of the model. Add it to a formula."
            raise InputError(absent if in_data else unknown("factor", name, known))
    for grid in grids:
        for name in (each for each in names if grid.aliases.get(each) in grid.chosen):
            raise InputError(
                f"'{name}' is held by at=, so its levels cannot be listed. Give it once."
            )
    having = [grid for grid in grids if all(name in grid.aliases for name in names)]
    if not having:
        raise InputError(f"No response's formula has all of {listing(names)}.")
    return having
