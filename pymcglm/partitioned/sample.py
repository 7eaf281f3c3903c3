"""A small sample of a Dask table that shows every level and every kind of pair.

The sample stands for the table wherever the model learns its shape: levels, columns, occasions.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.aliases import Aliases
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Name, Node
from pymcglm.design.values import Basis, Factor, Logical, as_factor, as_numbers, take
from pymcglm.moments.model.bound import BoundModel, bind
from pymcglm.moments.model.rows import Selection, needed_nodes, select_rows
from pymcglm.moments.model.stated import StatedModel
from pymcglm.partitioned.grouping import Key, grouped_terms, hashes
from pymcglm.partitioned.transforms import Reader, check_row_wise, stacked
from pymcglm.partitioned.workers import OnWorkers
from pymcglm.structures.base import Structure
from pymcglm.structures.fading import AR1
from pymcglm.structures.serial import MovingAverage, RandomWalk, Unstructured
from pymcglm.structures.times import MAX_OCCASIONS, coordinate, gaps_within
from pymcglm.structures.visits import Visits

_ORDINARY_ROWS = 2_000
_ROWS_PER_CELL = 8
_FEW_VALUES = 100


def take_sample(reader: Reader, frame: Any, key: Key) -> tuple[pd.DataFrame, float | None]:
    """Whole groups from every partition, and the table's mean positive weight."""
    parts = OnWorkers(frame.to_delayed())
    quota = _ORDINARY_ROWS // len(parts.tasks) + 1
    pieces, sums = zip(
        *parts.map(functools.partial(_of_part, reader, key, quota)).gather(), strict=True
    )
    if not any(map(len, pieces)):
        raise InputError("No row of the data is complete.")
    count, total = np.sum(sums, axis=0)
    sample = _of_part(reader, key, _ORDINARY_ROWS, stacked(pieces))[0]
    return sample, float(total / count) if count else None


def with_whole_layout(
    reader: Reader, frame: Any, key: Key, sample: pd.DataFrame
) -> tuple[pd.DataFrame, BoundModel]:
    """The sample and its model, in which a column is aliased only if it is so in all the rows."""

    def bound(rows: pd.DataFrame) -> tuple[pd.DataFrame, BoundModel]:
        return rows, bind(reader.statement, reader.on(rows))

    def rank(model: BoundModel) -> int:
        return sum(len(outcome.mean.names) for outcome in model.outcomes)

    sample, model = bound(sample)
    while aliases := {
        r: own.mean.aliases for r, own in enumerate(model.outcomes) if own.mean.aliases
    }:
        outside = functools.partial(_rows_outside, reader, key, aliases)
        if not (pieces := list(filter(len, OnWorkers(frame.to_delayed()).map(outside).gather()))):
            break
        before = rank(model)
        sample, model = bound(
            stacked([sample[frame.columns], *pieces]).reindex(columns=sample.columns)
        )
        if rank(model) == before:  # only rounding set them apart; the partitions are checked again
            break
    return sample, model


def _rows_outside(
    reader: Reader, key: Key, aliases: dict[int, Aliases], part: pd.DataFrame
) -> pd.DataFrame:
    """Some rows, with their groups, that are no combination of the sample's."""
    if not len(part):
        return part
    evaluator = reader.on(part.iloc[[0, 0]] if len(part) == 1 else part)
    rows, selection = used_rows(reader.statement, evaluator)
    rows, chosen = rows[rows < len(part)], np.zeros(len(part), bool)
    for r, own in aliases.items():
        seen = rows[selection.observed[r, rows]]
        outside = seen[~own.estimable(own.full.matrix(evaluator, seen))]
        chosen[outside[:: len(outside) // _FEW_VALUES + 1]] = True
    if key:
        groups = hashes(key, evaluator)[: len(part)]
        chosen = np.isin(groups, groups[chosen])
    return part[chosen]


def _of_part(
    reader: Reader, key: Key, quota: int, part: pd.DataFrame
) -> tuple[pd.DataFrame, Floats]:
    """Its telling rows, and the count and the sum of its positive weights."""
    if not len(part):
        return part, np.zeros(2)
    # A user's function would get the text of a single row as a constant.
    evaluator, statement = (
        reader.on(part.iloc[[0, 0]] if len(part) == 1 else part),
        reader.statement,
    )
    nodes, _, weight = needed_nodes(statement.responses, evaluator, statement.weights)
    check_row_wise(evaluator, nodes)
    rows, selection = used_rows(statement, evaluator)
    rows = rows[rows < len(part)]
    if not len(rows):
        return part.iloc[:0], np.zeros(2)
    weights = np.zeros(0) if weight is None else evaluator.numbers(weight, rows, "weights")
    sums = np.array([np.sum(weights > 0), weights[weights > 0].sum()])
    observed = selection.observed[:, rows]
    if not key:
        return part.iloc[_telling_cells(statement, evaluator, rows, observed, quota)], sums
    groups = pd.factorize(hashes(key, evaluator)[: len(part)])[0]
    # Each row brings its whole group.
    quota = max(quota * (groups.max() + 1) // len(part), quota // 200 + 1)
    return part[
        np.isin(groups, groups[_telling_cells(statement, evaluator, rows, observed, quota)])
    ], sums


def used_rows(statement: StatedModel, evaluator: Evaluator) -> tuple[Ints, Selection]:
    """The rows that the fit uses, and the selection that they come from."""
    weights = needed_nodes(statement.responses, evaluator, statement.weights)[2]
    selection = select_rows(statement, evaluator)
    used = complete = selection.complete
    if weights is not None and statement.convention != "r":
        used = complete.copy()
        used[complete] = evaluator.numbers(weights, np.flatnonzero(complete), "weights") != 0
    return np.flatnonzero(used), selection


def value_nodes(statement: StatedModel, evaluator: Evaluator) -> list[Node]:
    """The expressions that the model reads, but for the columns that only name groups."""
    plain = [replace(response, structure=None) for response in statement.responses]
    nodes = needed_nodes(plain, evaluator, statement.weights)[0]
    for structure in (each.structure for each in statement.responses if each.structure):
        for term in structure._summands():
            names = [n for own in term._groups(evaluator) for n in own if isinstance(n, Name)]
            nodes += [node for node in term._needs(evaluator) if node not in names]
    return list(dict.fromkeys(nodes))


def _telling_cells(
    statement: StatedModel, evaluator: Evaluator, rows: Ints, observed: Bools, quota: int
) -> Ints:
    """The telling rows; and those of each response with gaps, and some of each pair of them."""
    chosen = [_telling_rows(statement, evaluator, rows, quota)]
    gappy = [seen for seen in observed if seen.any() and not seen.all()]
    share = quota // (len(gappy) or 1) + 1
    chosen += [_telling_rows(statement, evaluator, rows[seen], share) for seen in gappy]
    chosen += [rows[a & b][:_ROWS_PER_CELL] for a, b in itertools.combinations(gappy, 2)]
    return np.unique(np.concatenate(chosen))


def _telling_rows(statement: StatedModel, evaluator: Evaluator, rows: Ints, quota: int) -> Ints:
    """Some rows of each cell of each term, each variable's extremes, and a spread of the rest."""
    terms = needed_nodes(statement.responses, evaluator, statement.weights)[1]
    structures = grouped_terms(statement.responses)
    groups = {node for term in structures for own in term._groups(evaluator) for node in own}
    in_mean = [node for term in terms for node in term]
    nodes = [n for n in value_nodes(statement, evaluator) if n in in_mean or n not in groups]
    # Marginal means average over the levels of the columns inside an expression.
    nodes += [Name(column) for node in in_mean for column in evaluator.columns(node)]
    chosen = [np.linspace(0, len(rows) - 1, min(quota, len(rows))).astype(int)]
    codes: dict[Node, Ints] = {}
    for node in dict.fromkeys(nodes):
        value = take(evaluator.value(node), rows)
        if isinstance(value, Factor | Logical):
            codes[node] = as_factor(value).codes
            continue
        columns = value.values.T if isinstance(value, Basis) else as_numbers(value)[None]
        for column in columns:
            chosen += [
                np.where(np.isnan(column), np.inf, s * column).argmin(0, keepdims=True)
                for s in (1, -1)
            ]
        if (own := pd.factorize(columns[0])[0]).max() < _FEW_VALUES:
            codes[node] = own
    for term in {*terms, *((node,) for node in codes)}:
        if keys := [codes[node] for node in term if node in codes]:
            chosen.append(pd.Series(range(len(rows))).groupby(keys).head(_ROWS_PER_CELL).to_numpy())
    for structure in structures:
        for key in structure._groups(evaluator):
            chosen += _telling_groups(structure, key, evaluator, rows)
    return rows[np.unique(np.concatenate(chosen))]


def _telling_groups(
    term: Structure, key: Sequence[Node], evaluator: Evaluator, rows: Ints
) -> Iterator[Ints]:
    """Places among `rows` in the smallest and largest groups, and in some for each of the taus."""
    groups = pd.factorize(hashes(key, evaluator)[rows])[0]
    sizes = np.bincount(groups)[groups]
    yield np.array([sizes.argmin(), sizes.argmax()])
    if isinstance(term, Unstructured | Visits):
        yield from _each_pair_of_occasions(groups, term._occasions(evaluator, rows, groups).codes)
    elif isinstance(term, AR1):
        times = coordinate(evaluator.node(term.time), evaluator, rows)
        gaps, order = gaps_within(groups, times), np.lexsort((times, groups))[:-1]
        # A fractional gap, and an odd one, decide whether phi may be negative.
        yield from (order[np.nan_to_num(gaps) % step != 0][:1] for step in (1, 2))
    elif isinstance(term, MovingAverage | RandomWalk):
        times = coordinate(evaluator.node(term.time), evaluator, rows)
        order = np.lexsort((times, groups))
        groups, times = groups[order], times[order]
        for lag in range(1, min(int(term.order) + 1, len(rows))):
            gaps = np.where(groups[lag:] == groups[:-lag], times[lag:] - times[:-lag], np.inf)
            # A random walk counts time in the table's shortest gap.
            yield order[[gaps.argmin(), np.abs(gaps - term.order).argmin()]]


def _each_pair_of_occasions(groups: Ints, occasions: Ints) -> Iterator[Ints]:
    codes, distinct = pd.factorize(occasions)
    firsts = np.unique(codes, return_index=True)[1]
    yield firsts[: MAX_OCCASIONS + 1]
    if len(distinct) <= MAX_OCCASIONS:
        row_at = np.full((len(distinct), groups.max() + 1), -1)
        row_at[codes, groups] = np.arange(len(groups))
        for first, second in itertools.combinations(row_at, 2):
            yield first[(first >= 0) & (second >= 0)][:_ROWS_PER_CELL]
