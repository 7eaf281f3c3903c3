"""A sum over blocks that is cheaper to finish once, for many small batches together."""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats

_MOST_WAITING = 200  # columns, from which their product costs more than finishing it


@dataclass(frozen=True)
class Pooled:
    """finish(left right'), for a linear `finish`. Adding two of a kind joins their columns."""

    finish: Callable[[Floats], Floats]
    left: list[Floats]
    right: list[Floats]

    __array_ufunc__ = None  # so that an array leaves the addition to us

    def __add__(self, other: "Floats | Pooled") -> "Floats | Pooled":
        if isinstance(other, Pooled) and other.finish == self.finish:
            return Pooled(self.finish, self.left + other.left, self.right + other.right)
        return finished(self) + finished(other)

    __radd__ = __add__


def pooled(finish: Callable[[Floats], Floats], left: Floats, right: Floats) -> Floats | Pooled:
    if left.shape[1] >= _MOST_WAITING:
        return finish(left @ right.T)
    return Pooled(finish, [left], [right])


def finished(total: Floats | Pooled) -> Floats:
    if not isinstance(total, Pooled):
        return total
    left = np.hstack(total.left)
    right = left if all(map(operator.is_, total.left, total.right)) else np.hstack(total.right)
    return total.finish(left @ right.T)
