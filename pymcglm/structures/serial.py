"""Structures from the times, or places, of the rows within each group."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, check_choice, check_count, check_flag
from pymcglm._memory import check_memory
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.design.values import Factor, as_factor
from pymcglm.structures.base import Structure, description
from pymcglm.structures.blocks import blocks_by_size, from_labels
from pymcglm.structures.groups import Group, group_codes, group_nodes
from pymcglm.structures.matrices import Component, Diagonal, Sparse
from pymcglm.structures.times import (
    DIGITS,
    OverTime,
    coordinate,
    doubts_of_axes,
    pair_covariances,
    read_axes,
    read_occasions,
    refuse_repeats,
    timeline,
    used_occasions,
)

_NORMS = {"euclidean": 2, "maximum": np.inf, "manhattan": 1}


@description
class MovingAverage(OverTime):
    """One covariance, between the rows of a group whose times are exactly `order` apart.

    Parameters
    ----------
    group : str or None
        The grouping column; None for a single series.
    time : str
        Numbers, dates (in days), or a categorical whose levels are one step apart.
    order : int
        The lag. Add one term for each lag of a moving average.
    """

    group: Group
    time: str
    order: int = 1

    def __post_init__(self) -> None:
        check_count("order", self.order)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, times = timeline(self.group, self.time, evaluator, rows)
        index = pd.MultiIndex.from_arrays([groups, np.round(times, DIGITS)])
        later = index.get_indexer(
            pd.MultiIndex.from_arrays([groups, np.round(times + self.order, DIGITS)])
        )
        earlier = np.flatnonzero((later >= 0) & (times + self.order > times))
        if not len(earlier):
            raise InputError(
                f"{self!r}: no two times of a group are exactly {self.order} apart. To count in "
                f"occasions, use time='factor({self.time})'."
            )
        matrix = Sparse.from_pairs(earlier, later[earlier], 1.0, len(rows))
        name = f"ma{int(self.order)}"
        return [Component(name, name, matrix)]


@description
class RandomWalk(OverTime):
    """The precision of a random walk within each group; use ``covariance="inverse"``.

    The matrix is the sum of squared differences of `order`. Time is counted in the shortest gap
    of the data, and a difference across a longer gap is weighted down as a random walk implies.

    Parameters
    ----------
    group, time
        As for `MovingAverage`.
    order : int
        The order of the differences.
    proper : bool
        Give the diagonal and the rest a tau each. Otherwise the matrix is singular, and needs
        `Identity` beside it.
    """

    group: Group
    time: str
    order: int = 1
    proper: bool = False

    def __post_init__(self) -> None:
        check_count("order", self.order)
        check_flag("proper", self.proper)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, times = timeline(self.group, self.time, evaluator, rows)
        if np.bincount(groups).max() <= self.order:
            raise InputError(f"{self!r} needs a group with more than {self.order} rows.")
        differences = _differences(groups, times, int(self.order))
        precision = sparse.csr_array(differences.T @ differences)
        name = f"rw{int(self.order)}"
        if not self.proper:
            return [Component(name, name, Sparse(precision))]
        rest = sparse.csr_array(precision - sparse.diags_array(precision.diagonal()))
        return [
            Component(name, f"{name}:diagonal", Diagonal(precision.diagonal())),
            Component(name, f"{name}:neighbours", Sparse(rest)),
        ]


@description
class InverseDistance(Structure):
    """Covariance proportional to 1 / distance between the rows of a group.

    Parameters
    ----------
    group : str or None
        The grouping column; None for a single series or field.
    time : str or list of str
        The time, or the coordinates.
    metric : {"euclidean", "maximum", "manhattan", "canberra"}
        The distance between coordinates.
    """

    group: Group
    time: str | Sequence[str]
    metric: str = "euclidean"

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, [*_NORMS, "canberra"])

    def _doubts(self, evaluator: Evaluator) -> Iterator[str]:
        return doubts_of_axes(read_axes(self.time, evaluator))

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.group, evaluator), *read_axes(self.time, evaluator)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        axes = read_axes(self.time, evaluator)
        groups = group_codes(self.group, evaluator, rows)
        places = np.array([coordinate(axis, evaluator, rows) for axis in axes])
        refuse_repeats(groups, places, axes[0], evaluator, rows)
        first, second = pairs_within(groups, repr(self))
        distances = self._distances(places[:, first], places[:, second])
        matrix = Sparse.from_pairs(first, second, 1 / distances, len(rows))
        return [Component("distance", "distance", matrix)]

    def _distances(self, first: Floats, second: Floats) -> Floats:
        gaps = np.abs(first - second)
        if self.metric != "canberra":
            return np.linalg.norm(gaps, ord=_NORMS[self.metric], axis=0)
        # As in R, an axis where both points are 0 is left out and the rest scaled up.
        sizes = np.abs(first) + np.abs(second)
        shares = np.sum(gaps / np.where(sizes > 0, sizes, 1), axis=0)
        return shares * len(gaps) / np.maximum(np.sum(sizes > 0, axis=0), 1)


@description
class Unstructured(Structure):
    """A covariance for each pair of occasions: 12, 13, ..., 23, ...

    A pair that never meets has none. It has no variances. Add `Identity` for a common one, or
    ``Heteroscedastic("~ 0 + factor(time)")`` for one on each occasion.

    Parameters
    ----------
    group : str
        The grouping column.
    time : str, optional
        The occasion. Without it, a row's occasion is its place among its group's rows.
    """

    group: Group
    time: str | None = None

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        time = [] if self.time is None else [evaluator.node(self.time)]
        return [*group_nodes(self.group, evaluator), *time]

    def _occasions(self, evaluator: Evaluator, rows: Ints, groups: Ints) -> Factor:
        if self.time is not None:
            return read_occasions(evaluator.node(self.time), groups, evaluator, rows)
        # Counted over all the rows, so that a dropped one does not shift those after it.
        everyone = group_codes(self.group, evaluator, np.arange(len(evaluator.frame)))
        return as_factor(pd.Series(everyone).groupby(everyone).cumcount().to_numpy()[rows] + 1)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups = group_codes(self.group, evaluator, rows)
        occasions = used_occasions(self._occasions(evaluator, rows, groups), self)
        return pair_covariances(groups, occasions, self.time or "occasion", self)


def pairs_within(groups: Ints, owner: str) -> tuple[Ints, Ints]:
    """Every pair of different rows in one group, once."""
    sizes = np.bincount(groups)
    check_memory(60.0 * np.sum(sizes**2.0), f"{owner}, with a group of {sizes.max():,} rows,")
    pairs = [
        rows[np.array(np.triu_indices(len(rows), 1))].reshape(2, -1)
        for rows in blocks_by_size(from_labels(groups))
    ]
    first, second = np.concatenate(pairs, axis=1)
    return first, second


def _differences(groups: Ints, times: Floats, order: int) -> sparse.csr_array:
    """Divided differences, scaled so that evenly spaced times give the ordinary ones."""
    by_time = np.lexsort((times, groups))
    steps = np.diff(times[by_time])[np.diff(groups[by_time]) == 0]
    windows = np.lib.stride_tricks.sliding_window_view(by_time, order + 1)
    windows = windows[groups[windows[:, 0]] == groups[windows[:, -1]]]
    at = (times[windows] - times[windows[:, :1]]) / steps.min()
    gaps = at[:, :, None] - at[:, None, :] + np.eye(order + 1)
    weights = math.factorial(order) / gaps.prod(axis=2) * np.sqrt(at[:, -1:] / order)
    starts = np.arange(len(windows) + 1) * (order + 1)
    return sparse.csr_array(
        (weights.ravel(), windows.ravel(), starts), shape=(len(windows), len(groups))
    )
