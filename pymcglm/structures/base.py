"""What every term of the matrix predictor is, and how terms add."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar, dataclass_transform

import numpy as np
import pandas as pd

from pymcglm._arrays import Ints
from pymcglm._errors import InputError, suggests_keywords
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Call, Name, Node, deparse
from pymcglm.design.table import get_series
from pymcglm.design.values import Factor, as_numbers
from pymcglm.structures.matrices import Component

T = TypeVar("T")

# A column, several joined as "a:b" or listed, or None for one group that holds every row.
Group = str | Sequence[str] | None


@dataclass_transform(frozen_default=True)
def description(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that answers a misspelt keyword with the right one."""
    made: Any = dataclass(frozen=True, repr=False)(cls)
    made.__init__ = suggests_keywords(made.__init__)
    return made


class Description:
    """Prints as the call that made it, without the arguments left at their defaults."""

    def __repr__(self) -> str:
        arguments = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            text = repr(value) if len(repr(value)) <= 80 else f"<{type(value).__name__}>"
            if field.default is MISSING:
                arguments.append(text)
            elif text != repr(field.default):
                arguments.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(arguments)})"


class Structure(Description, ABC):
    """A description of some matrices Z. It holds no data; add terms with +."""

    def __add__(self, other: "Structure") -> "Structure":
        if not isinstance(other, Structure):
            raise InputError(
                f"Only a structure can be added to {self!r}. Wrap your own matrices in Known()."
            )
        return Sum(self._summands() + other._summands())

    def _summands(self) -> tuple["Structure", ...]:
        return (self,)

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        """The expressions that must be present for a row to be used."""
        return []

    @abstractmethod
    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        """The matrices on the rows that are used."""


@description
class Sum(Structure):
    terms: tuple[Structure, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _summands(self) -> tuple[Structure, ...]:
        return self.terms

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [node for term in self.terms for node in term._needs(evaluator)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        return [part for term in self.terms for part in term._components(evaluator, rows)]


def group_nodes(group: Group, evaluator: Evaluator) -> list[Node]:
    def split(node: Node) -> list[Node]:
        if isinstance(node, Call) and node.function == ":":
            return [part for arg in node.args for part in split(arg)]
        return [node]

    if not isinstance(group, str | list | tuple | None):
        raise InputError(f"A group must be the name of a column, not {type(group).__name__}.")
    names = [group] if isinstance(group, str) else group or []
    return [part for name in names for part in split(evaluator.node(name))]


def group_label(group: Group, evaluator: Evaluator) -> str:
    nodes = group_nodes(group, evaluator)
    return ":".join(node.name if isinstance(node, Name) else deparse(node) for node in nodes)


def group_codes(group: Group, evaluator: Evaluator, rows: Ints) -> Ints:
    """Number the groups from 0, in order of appearance; a missing group is -1."""

    def codes_of(node: Node) -> Ints:
        if isinstance(node, Name):
            # Read directly, so that dates and ids past 2^53 can name groups.
            return pd.factorize(get_series(evaluator.frame, node.name))[0][rows]
        value = evaluator.value(node)
        return (value.codes if isinstance(value, Factor) else pd.factorize(as_numbers(value))[0])[
            rows
        ]

    def cross(first: Ints, second: Ints) -> Ints:
        present = (first >= 0) & (second >= 0)
        codes = np.full(len(rows), -1)
        codes[present] = pd.factorize((first * (second.max(initial=0) + 1) + second)[present])[0]
        return codes

    parts = map(codes_of, group_nodes(group, evaluator))
    return functools.reduce(cross, parts, np.zeros(len(rows), np.intp))
