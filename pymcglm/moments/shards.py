"""Values that stand one for each part of the data: a single one in memory, or many on workers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol


class Shards(Protocol):
    def map(self, function: Callable[[Any], Any]) -> "Shards":
        """Apply a function to each, and keep the results where they are."""

    def persist(self) -> "Shards":
        """Compute them once, for repeated use."""

    def sum(self, function: Callable[[Any], Any]) -> Any:
        """Apply a function to each, and return the total."""


@dataclass(frozen=True)
class Whole:
    value: Any

    def map(self, function: Callable[[Any], Any]) -> "Whole":
        return Whole(function(self.value))

    def persist(self) -> "Whole":
        return self

    def sum(self, function: Callable[[Any], Any]) -> Any:
        return function(self.value)
