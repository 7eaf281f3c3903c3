"""The fitted rows followed by new ones, read in the same groups, times and codings."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.matrix import learn_design
from pymcglm.design.syntax import Name, Node, deparse
from pymcglm.design.table import get_series
from pymcglm.design.values import Factor, as_factor, level_label
from pymcglm.structures.times import coordinate, times_of_factor


@dataclass(frozen=True)
class Joined:
    """Each array has the fitted rows, and then every row of the new table.

    Only `new_rows` are read. The table's others hold zeros, and belong to no group.
    """

    old: Evaluator
    old_rows: Ints
    new: Evaluator
    new_rows: Ints

    @property
    def size(self) -> int:
        return len(self.old_rows) + len(self.new.frame)

    def _join(self, old: np.ndarray, new: np.ndarray, unread: int = 0) -> np.ndarray:
        joined = np.full((*old.shape[:-1], self.size), unread, old.dtype)
        joined[..., : len(self.old_rows)] = old
        joined[..., len(self.old_rows) + self.new_rows] = new
        return joined

    def groups(self, nodes: Iterable[Node]) -> Ints:
        """The groups of crossed columns, numbered from 0; the unread rows have -1."""
        count = len(self.old_rows)
        parts = [np.zeros(count + len(self.new_rows)), *map(self._codes, nodes)]
        codes = combinations(parts)
        return self._join(codes[:count], codes[count:], -1)

    def _codes(self, node: Node) -> Ints:
        old, new = group_values(node, self.old), group_values(node, self.new)
        return shared_codes(old.iloc[self.old_rows], new.iloc[self.new_rows])

    def columns(self, predictor: Predictor) -> Floats:
        """The transposed model matrix."""
        design = learn_design(predictor, self.old, self.old_rows)
        new = design.matrix(self.new, self.new_rows)
        return self._join(design.matrix(self.old, self.old_rows).T, new.T)

    def coordinate(self, node: Node) -> Floats:
        old, known = coordinate(node, self.old, self.old_rows), self.old.value(node)
        if not isinstance(known, Factor):
            return self._join(old, coordinate(node, self.new, self.new_rows))
        new = as_factor(self.new.finite(node, self.new_rows)).spelt_as(known.levels)
        added = [level for level in new.used_levels() if level not in known.levels]
        extended = known.with_levels([*known.levels, *added])
        times = times_of_factor(extended, node)
        if added and not (known.from_text and (times[extended.codes[self.old_rows]] == old).all()):
            raise InputError(
                f"The time '{deparse(node)}' has the new level {listing(added)}, which has no "
                "place among the fitted ones. Fit with the time as a number or a date."
            )
        return self._join(old, times[new.with_levels(extended.levels).codes])

    def occasions(self, node: Node, owner: object) -> Ints:
        """Numbered as the parameters are."""
        old = as_factor(self.old.finite(node, self.old_rows))
        levels = old.used_levels()
        new = as_factor(self.new.finite(node, self.new_rows)).spelt_as(levels)
        if added := [level for level in new.used_levels() if level not in levels]:
            raise InputError(
                f"{owner!r} has no parameter for the occasion {listing(added)}. Its occasions are "
                f"{listing(levels)}. To predict at others, fit with AR1 or a random slope."
            )
        return self._join(old.with_levels(levels).codes, new.with_levels(levels).codes)


def group_values(node: Node, evaluator: Evaluator) -> pd.Series:
    """A column as it is, so that dates and ids past 2^53 can name groups; or else its labels."""
    if isinstance(node, Name):
        return get_series(evaluator.frame, node.name)
    factor = as_factor(evaluator.value(node))
    return pd.Series(pd.Categorical.from_codes(factor.codes, pd.Index(factor.levels)))


def shared_codes(old: pd.Series, new: pd.Series) -> Ints:
    """Both, numbered alike; -1 is missing. A value of another type matches by its label."""
    (old_codes, known), (new_codes, distinct) = pd.factorize(old), pd.factorize(new)
    found = known.astype(object).get_indexer(distinct.astype(object))
    if (found < 0).any() and not (old.dtype == new.dtype and old.dtype.kind in "iuf"):
        places = {label_of(value): code for code, value in enumerate(known)}
        found[found < 0] = [places.get(label_of(value), -1) for value in distinct[found < 0]]
    found = np.where(found < 0, len(known) + np.arange(len(found)), found)
    return np.concatenate([old_codes, np.append(found, -1)[new_codes]])


def label_of(value: object) -> str:
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else level_label(value).removesuffix(" 00:00:00")  # type: ignore[call-overload]


def combinations(parts: Iterable[np.ndarray]) -> Ints:
    """Number the distinct combinations of several arrays' values, in order of appearance."""

    def cross(first: Ints, second: Ints) -> Ints:
        return pd.factorize(first * (second.max(initial=0) + 1) + second)[0]

    return functools.reduce(cross, (pd.factorize(part, use_na_sentinel=False)[0] for part in parts))
