"""A report's content, apart from its format."""

from dataclasses import dataclass, field
from typing import Any

from pymcglm.display.table import Table


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: Any  # matplotlib's


@dataclass
class Grid:
    """A table for people: every cell is already text."""

    caption: str
    headings: list[str]
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left: set[int] = field(default_factory=lambda: {0})  # the columns of words
    minor: set[int] = field(default_factory=set)  # the columns that a phone leaves out
    bands: dict[int, str] = field(default_factory=dict)  # a heading, by the row that it precedes
    strong: set[tuple[int, int]] = field(default_factory=set)
    folded: bool = False

    def band(self, heading: str) -> None:
        """Put the rows that follow under this heading, unless they already are."""
        if heading and heading != self.bands.get(max(self.bands, default=-1)):
            self.bands[len(self.rows)] = heading


@dataclass
class Section:
    """Its text comes first, and its pictures follow the first table."""

    title: str
    text: list[str] = field(default_factory=list)
    tables: list[Table | Grid] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    points: list[str] = field(default_factory=list)
    remark: str = ""  # small print, after the points
    code: str = ""
    parts: list["Section"] = field(default_factory=list)
    folded: bool = False

    @property
    def key(self) -> str:
        return self.title.lower().replace(" ", "_")

    def __bool__(self) -> bool:
        return any([self.text, self.tables, self.pictures, self.points, self.code, *self.parts])


@dataclass(frozen=True)
class Document:
    title: str
    warnings: list[str]
    sections: list[Section]
    facts: dict[str, Any]  # what a program wants first: convergence, rows and versions
    doubts: list[str] = field(default_factory=list)  # shown with the warnings
    record: list[Section] | None = None  # what JSON holds, if not the sections
