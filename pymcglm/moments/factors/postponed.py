"""Sums over blocks that are cheaper to finish later."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pymcglm._arrays import Floats, record

_MOST_WAITING = 200  # columns, from which their product costs more than finishing it


class Postponed(ABC):
    __array_ufunc__ = None  # so that an array leaves the addition to us

    @abstractmethod
    def value(self) -> Floats: ...

    def __add__(self, other: "Floats | Postponed") -> "Floats | Postponed":
        return self.value() + finished(other)

    def __radd__(self, other: Floats) -> Floats:
        return other + self.value()


def finished(total: Floats | Postponed) -> Floats:
    return total.value() if isinstance(total, Postponed) else total


@record
class _Pooled(Postponed):
    finish: Callable[[Floats], Floats]
    left: list[Floats]
    right: list[Floats]

    def value(self) -> Floats:
        left = np.hstack(self.left)
        right = left if all(map(operator.is_, self.left, self.right)) else np.hstack(self.right)
        return self.finish(left @ right.T)

    def __add__(self, other: Floats | Postponed) -> Floats | Postponed:
        if isinstance(other, _Pooled) and other.finish == self.finish:
            return _Pooled(self.finish, self.left + other.left, self.right + other.right)
        return super().__add__(other)


def pooled(finish: Callable[[Floats], Floats], left: Floats, right: Floats) -> Floats | Postponed:
    """finish(left right'), for a linear `finish`. Small batches join their columns and share it."""
    if left.shape[1] >= _MOST_WAITING:
        return finish(left @ right.T)
    return _Pooled(finish, [left], [right])
