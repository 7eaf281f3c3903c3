"""Structures from the times, or places, of the rows within each group."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, check_choice, check_count, check_flag
from pymcglm._memory import check_memory
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.lookalikes import summands
from pymcglm.design.syntax import Node, deparse
from pymcglm.design.values import Factor, as_factor, as_numbers
from pymcglm.structures.base import Structure, description
from pymcglm.structures.blocks import blocks_by_size, from_labels
from pymcglm.structures.groups import Group, group_codes, group_nodes
from pymcglm.structures.matrices import Component, Diagonal, Sparse

MAX_OCCASIONS = 60
_NORMS = {"euclidean": 2, "maximum": np.inf, "manhattan": 1}


@description
class MovingAverage(Structure):
    """One covariance, between the rows of a group whose times are exactly `order` apart.

    Parameters
    ----------
    group : str or None
        The grouping column; None for a single series.
    time : str
        A numeric column, or a categorical whose levels are one step apart.
    order : int
        The lag. Add one term for each lag of a moving average.
    """

    group: Group
    time: str
    order: int = 1

    def __post_init__(self) -> None:
        check_count("order", self.order)

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.group, evaluator), evaluator.node(self.time)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, times = _timeline(self.group, self.time, evaluator, rows)
        # Rounded, so that 1.1 - 0.1 is one step.
        index = pd.MultiIndex.from_arrays([groups, np.round(times, 8)])
        later = index.get_indexer(
            pd.MultiIndex.from_arrays([groups, np.round(times + self.order, 8)])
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
class RandomWalk(Structure):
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

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.group, evaluator), evaluator.node(self.time)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, times = _timeline(self.group, self.time, evaluator, rows)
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

    def _axes(self, evaluator: Evaluator) -> list[Node]:
        names = self.time if isinstance(self.time, list | tuple) else [self.time]
        return [evaluator.node(name) for name in names]  # type: ignore[arg-type]

    def _doubts(self, evaluator: Evaluator) -> Iterator[str]:
        for axis in self._axes(evaluator):
            if len(parts := list(map(deparse, summands(axis)))) > 1:  # nlme's form = ~ x + y
                yield (
                    f"'{deparse(axis)}' is one coordinate, the sum. For several, list them: "
                    f"{parts!r}. For the sum, write I({deparse(axis)})."
                )

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.group, evaluator), *self._axes(evaluator)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        axes = self._axes(evaluator)
        groups = group_codes(self.group, evaluator, rows)
        places = np.array([_coordinate(axis, evaluator, rows) for axis in axes])
        _refuse_repeats(groups, places, axes[0], evaluator, rows)
        first, second = pairs_within(groups, repr(self))
        gaps = np.abs(places[:, first] - places[:, second])
        if self.metric == "canberra":
            sizes = np.abs(places[:, first]) + np.abs(places[:, second])
            # As in R, an axis where both points are 0 is left out and the rest scaled up.
            distances = np.nanmean(gaps / np.where(sizes > 0, sizes, np.nan), axis=0) * len(axes)
        else:
            distances = np.linalg.norm(gaps, ord=_NORMS[self.metric], axis=0)
        matrix = Sparse.from_pairs(first, second, 1 / distances, len(rows))
        return [Component("distance", "distance", matrix)]


@description
class Unstructured(Structure):
    """A covariance for each pair of occasions: 12, 13, ..., 23, ...

    It has no variances. Add `Identity` for a common one, or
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
            node = evaluator.node(self.time)
            occasions = as_factor(evaluator.finite(node, rows))
            _refuse_repeats(groups, occasions.codes[None], node, evaluator, rows)
            return occasions
        # Counted over all the rows, so that a dropped one does not shift those after it.
        everyone = group_codes(self.group, evaluator, np.arange(len(evaluator.frame)))
        return as_factor(pd.Series(everyone).groupby(everyone).cumcount().to_numpy()[rows] + 1)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups = group_codes(self.group, evaluator, rows)
        occasions = self._occasions(evaluator, rows, groups)
        occasions = occasions.with_levels(occasions.used_levels())
        if not 2 <= len(occasions.levels) <= MAX_OCCASIONS:
            raise InputError(
                f"{self!r} needs from 2 to {MAX_OCCASIONS} occasions, but the data have "
                f"{len(occasions.levels)}. Check the group and the time, or use another structure."
            )
        row_at = np.full((len(occasions.levels), groups.max() + 1), -1)
        row_at[occasions.codes, groups] = np.arange(len(rows))
        components = []
        for (a, first), (b, second) in itertools.combinations(
            zip(occasions.levels, row_at, strict=True), 2
        ):
            both = (first >= 0) & (second >= 0)
            matrix = Sparse.from_pairs(first[both], second[both], 1.0, len(rows))
            name = f"{self.time or 'occasion'} {a}, {b}"
            components.append(Component("unstructured", name, matrix))
        return components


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


def _coordinate(node: Node, evaluator: Evaluator, rows: Ints) -> Floats:
    value = evaluator.finite(node, rows)
    if not isinstance(value, Factor):
        return as_numbers(value)
    if value.from_text:
        raise InputError(
            f"The time '{deparse(node)}' is text, which has no order. Make it a number, or a "
            "categorical with its levels in the order of time."
        )
    return value.codes + 1.0


def _timeline(group: Group, time: str, evaluator: Evaluator, rows: Ints) -> tuple[Ints, Floats]:
    groups, node = group_codes(group, evaluator, rows), evaluator.node(time)
    times = _coordinate(node, evaluator, rows)
    _refuse_repeats(groups, np.round(times, 8)[None], node, evaluator, rows)
    return groups, times


def _refuse_repeats(
    groups: Ints, places: Floats | Ints, node: Node, evaluator: Evaluator, rows: Ints
) -> None:
    repeated = pd.DataFrame(dict(enumerate([groups, *places]))).duplicated().to_numpy()
    evaluator.refuse(
        node,
        rows[repeated],
        "is repeated within a group",
        "A group can have one row at each time: check the grouping column, or remove duplicates.",
    )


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
