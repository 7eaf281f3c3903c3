"""A report's content, apart from its format."""

from dataclasses import dataclass, field
from typing import Any

from pymcglm.display.table import Table


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: Any  # matplotlib's


@dataclass
class Section:
    title: str
    text: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)

    @property
    def key(self) -> str:
        return self.title.lower().replace(" ", "_")


@dataclass(frozen=True)
class Document:
    title: str
    warnings: list[str]
    sections: list[Section]
    facts: dict[str, Any]  # what a program wants first: convergence, rows and versions
