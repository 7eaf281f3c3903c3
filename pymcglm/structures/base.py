"""What every term of the matrix predictor is, and how terms add."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar, dataclass_transform

from pymcglm._arrays import Ints
from pymcglm._errors import InputError, suggests_keywords
from pymcglm._pickling import public
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.structures.groups import group_nodes
from pymcglm.structures.matrices import Component

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def description(cls: type[T]) -> type[T]:
    """Make a public, frozen dataclass that answers a misspelt keyword with the right one."""
    made: Any = dataclass(frozen=True, repr=False)(cls)
    made.__init__ = suggests_keywords(made.__init__)
    return public(made)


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

    def _groups(self, evaluator: Evaluator) -> list[list[Node]]:
        """The groupings within which this term relates rows; each is some crossed columns."""
        return [group_nodes(self.group, evaluator)] if hasattr(self, "group") else []

    def _doubts(self, evaluator: Evaluator) -> Iterable[str]:
        """Warnings about spellings that look as if they meant another model."""
        return ()

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        """The expressions that must be present for a row to be used."""
        return []

    @abstractmethod
    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        """The matrices on the rows that are used."""


@dataclass(frozen=True, repr=False)
class Sum(Structure):
    terms: tuple[Structure, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.reduce, (operator.add, self.terms)  # Sum is not a public name

    def _summands(self) -> tuple[Structure, ...]:
        return self.terms

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [node for term in self.terms for node in term._needs(evaluator)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        return [part for term in self.terms for part in term._components(evaluator, rows)]
