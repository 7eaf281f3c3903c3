"""A document as a stream of pieces, numbered and cleaned, which each format writes in its way."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pymcglm.documents.document import Document, Grid, Picture, Section
from pymcglm.documents.readable import from_table

# Controls; marks that reorder or break the text around them; and what XML cannot hold.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]+")


def clean(text: str) -> str:
    return _UNSAFE.sub(" ", text)


@dataclass(frozen=True)
class Heading:
    text: str
    depth: int
    key: str
    folded: bool


@dataclass(frozen=True)
class End:
    """Of the section that `heading` began."""

    heading: Heading


@dataclass(frozen=True)
class Points:
    items: list[str]
    remark: str


@dataclass(frozen=True)
class Caution:
    label: str
    items: list[str]


@dataclass(frozen=True)
class Figures:
    pictures: list[Picture]


@dataclass(frozen=True)
class Code:
    lines: list[str]


Piece = Heading | End | str | Grid | Points | Caution | Figures | Code


def pieces(document: Document, with_pictures: bool = True) -> Iterator[Piece]:
    """Warnings come first of all, and doubts close the first section."""
    tables, figures = itertools.count(1), itertools.count(1)

    def of_section(section: Section, depth: int, doubts: list[str]) -> Iterator[Piece]:
        if not replace(section, pictures=section.pictures * with_pictures):
            return
        yield (heading := Heading(clean(section.title), depth, clean(section.key), section.folded))
        yield from map(clean, section.text)
        grids = [each if isinstance(each, Grid) else from_table(each) for each in section.tables]
        for grid in grids[:1]:
            yield _numbered(grid, next(tables))
        if section.pictures and with_pictures:
            yield Figures(
                [
                    Picture(f"Figure {next(figures)}. {clean(each.caption)}", each.figure)
                    for each in section.pictures
                ]
            )
        for grid in grids[1:]:
            yield _numbered(grid, next(tables))
        if section.points:
            yield Points(list(map(clean, section.points)), clean(section.remark))
        if doubts:
            yield Caution("Caution", list(map(clean, doubts)))
        if section.code:
            yield Code(list(map(clean, section.code.split("\n"))))
        for part in section.parts:
            yield from of_section(part, depth + 1, [])
        yield End(heading)

    if document.warnings:
        yield Caution("Warning", list(map(clean, document.warnings)))
    for place, section in enumerate(document.sections):
        yield from of_section(section, 1, document.doubts * (place == 0))


def _numbered(grid: Grid, number: int) -> Grid:
    if list(grid.bands) == [0]:  # a heading of every row belongs to the caption
        grid = replace(grid, caption=f"{grid.caption} ({grid.bands[0]})", bands={})
    return replace(
        grid,
        caption=f"Table {number}. {clean(grid.caption)}",
        headings=list(map(clean, grid.headings)),
        rows=[list(map(clean, row)) for row in grid.rows],
        notes=list(map(clean, grid.notes)),
        bands={row: clean(text) for row, text in grid.bands.items()},
    )
