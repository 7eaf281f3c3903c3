"""Marginal means: average the model matrix over a grid of levels, with equal weights."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing, unknown
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.functions import MAKES_FACTOR
from pymcglm.design.linear import total_offset
from pymcglm.design.matrix import Design, Term
from pymcglm.design.syntax import Call, Name, Node, deparse, walk
from pymcglm.design.values import Factor, Logical, as_factor, as_numbers, take
from pymcglm.inference.estimates import Estimates, MeanModel

_MAX_CELLS = 200_000
_MOST_TALLIED = 100_000


class Grid:
    """The values at which one response's columns are held, or over which they are averaged."""

    def __init__(
        self, estimates: Estimates, mean: MeanModel, at: Mapping[str, Any], keep_binary: bool
    ) -> None:
        """With `keep_binary`, a covariate with two values is averaged over both, as in emmeans."""
        self.estimates, self.evaluator, self.mean = estimates, estimates.evaluator, mean
        self.design = mean.predictor.design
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
        # The offset is held at its mean, unless `at` names one of its columns.
        offsets = mean.predictor.offsets
        self.offsets = offsets if set(at) & set(self._columns(offsets)) else ()
        for column in self._columns([*variables, *self.offsets]):
            value = take(self.evaluator.value(Name(column)), estimates.rows)
            if isinstance(value, Factor | Logical) or column in coerced:
                factor = as_factor(value)
                self.levels[column] = factor.used_levels()
                codes, first = np.unique(factor.codes, return_index=True)
                self.points[column] = self.evaluator.frame[column].array[
                    estimates.rows[first[codes >= 0]]
                ]
                continue
            distinct = np.unique(as_numbers(value))[:2]
            tally = functools.partial(_tally, column, distinct)
            count, total, others = self._total(f"tally of {column}", tally)
            held = at.get(column, distinct if keep_binary and not others else total / count)
            self.points[column] = np.atleast_1d(np.asarray(held, dtype=float))
            self.covariates.append(column)
        self.aliases = {column: column for column in self._columns(variables)}
        for variable in variables:
            if len(columns := self._columns([variable])) == 1:
                self.aliases.setdefault(deparse(variable), columns[0])

    def _total(self, name: str, function: Callable[[Evaluator, Ints], Any]) -> Any:
        return self.estimates.recall(name, lambda: self.estimates.total(function))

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
        """The combinations of levels; the first factor varies fastest."""
        levels = [self.levels[column] for column in reversed(factors)]
        return [cell[::-1] for cell in itertools.product(*levels)]

    def matrix(self, factors: Sequence[str]) -> Floats:
        """A row of the model matrix for each cell, averaged over the other factors."""
        parts = []
        # Term by term, so that the grid never crosses factors that no term crosses.
        for term in self.design.terms:
            nodes = [variable.node for variable in term.variables]
            frame, count = self._frame(factors, nodes)
            alone = Term(term.label, term.variables, term.by_contrasts, range(len(term.columns)))
            design = Design(Predictor((), (), False, ()), (alone,))
            columns = design.matrix(self.evaluator.on(frame), np.arange(len(frame)))
            parts.append(columns.reshape(-1, count, len(term.columns)).mean(axis=0))
        return np.hstack(parts)

    def offset(self, factors: Sequence[str]) -> Floats:
        frame, count = self._frame(factors, self.offsets)
        total = total_offset(self.offsets, self.evaluator.on(frame), np.arange(len(frame)))
        if total is not None:
            return total.reshape(-1, count).mean(axis=0)
        return np.full(count, self.mean_offset())

    def mean_offset(self) -> float:
        offsets = self.mean.predictor.offsets
        if not offsets:
            return 0.0
        summed = self._total(
            f"offset of {self.mean.prefix}{self.mean.response}",
            lambda data, rows: np.sum(np.asarray(total_offset(offsets, data, rows))),
        )
        return float(summed / self.estimates.used)

    def counts(self, factors: Sequence[str]) -> Floats | Ints:
        """The number of rows in each cell; NaN where a fit without its rows cannot recall it."""
        # A table of all the factors, if that is small, answers every question with one pass.
        small = math.prod(len(own) + 1 for own in self.levels.values()) <= _MOST_TALLIED
        levels = {c: own for c, own in self.levels.items() if small or c in factors}
        try:
            table = self._total(f"rows by {list(levels)}", functools.partial(_cross_table, levels))
        except InputError:
            return np.full(len(self.cells(factors)), np.nan)
        table = np.moveaxis(table, [list(levels).index(c) for c in factors], range(len(factors)))
        table = table.reshape(*table.shape[: len(factors)], -1).sum(axis=-1)
        return np.ravel(table[(slice(1, None),) * len(factors)], order="F")

    def _frame(self, factors: Sequence[str], nodes: Sequence[Node]) -> tuple[pd.DataFrame, int]:
        columns = list(dict.fromkeys([*factors, *self._columns(nodes)]))
        sizes = [len(self.points[column]) for column in columns]
        if math.prod(sizes) > _MAX_CELLS:
            raise InputError(f"The grid over {listing(columns)} has too many cells. Use fewer.")
        index: Sequence[Ints] = np.unravel_index(np.arange(math.prod(sizes)), sizes, order="F")
        values = {c: self.points[c][own] for c, own in zip(columns, index, strict=True)}
        return pd.DataFrame(values), math.prod(sizes[: len(factors)])

    def note(self, factors: Sequence[str]) -> str:
        averaged = [column for column in self.levels if column not in factors]
        held = [
            f"{column} = {' and '.join(f'{value:.5g}' for value in self.points[column])}"
            for column in self.covariates
        ]
        if self.mean.predictor.offset is not None and not self.offsets:
            held.append("the mean offset")
        parts = [f"Averaged equally over {', '.join(averaged)}."] * bool(averaged)
        return " ".join(parts + [f"At {', '.join(held)}."] * bool(held))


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
    estimates: Estimates, names: Sequence[str], at: Mapping[str, float] | None, keep_binary: bool
) -> list[Grid]:
    """The grids of the responses whose formulas have all these factors."""
    if not estimates.means:
        raise InputError(
            "Marginal means need a linear formula. Use predict() at the levels instead."
        )
    grids = [Grid(estimates, mean, at or {}, keep_binary) for mean in estimates.means]
    covariates = [column for grid in grids for column in grid.covariates]
    for column in at or {}:
        if column not in covariates:
            raise InputError(unknown("covariate in at:", column, covariates))
    known = list(dict.fromkeys(alias for grid in grids for alias in grid.aliases))
    for name in names:
        if name not in known:
            in_data = name in estimates.evaluator.frame.columns
            absent = f"'{name}' is not a factor of the model. Add it to a formula."
            raise InputError(absent if in_data else unknown("factor", name, known))
    having = [grid for grid in grids if all(name in grid.aliases for name in names)]
    if not having:
        raise InputError(f"No response's formula has all of {listing(names)}.")
    return having
