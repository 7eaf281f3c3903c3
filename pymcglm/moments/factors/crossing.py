"""The pattern of U'U for several groupings, and the matrices over the effects that share it.

The first term's part is a small block for each group. The part between it and the rest is sparse,
and is held on its cells: the pairs of a first group and another effect that some row joins. The
part among the rest is dense. Effects are numbered one kind after another, group by group.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, Ints, record
from pymcglm.moments.factors.effects import Term, group_sums

_FILLED = 0.15  # the share of cells from which it is quicker to hold them all
_FEW_CELLS = 20_000
_PANEL = 48  # columns of a dense matrix that stay in the cache


class Patterned(NamedTuple):
    """A matrix over the effects, or its entries where U'U has some."""

    first: Floats  # (k, k, groups)
    between: Floats  # (k, cells)
    rest: Floats


@record
class Crossing:
    block: Ints  # each row's
    widths: list[int]  # each term's kinds of effect
    effects: Ints  # (kinds, m): the effect of each kind that a row has
    edges: Ints  # where each kind's effects begin, and the last's end
    cells: Ints  # (other kinds, m)
    cell_group: Ints  # ascending
    cell_column: Ints

    @classmethod
    def of(cls, terms: Sequence[Term], block: Ints) -> "Crossing":
        kinds = [term for term in terms for _ in term.columns]
        edges, width = np.cumsum([0, *(term.levels for term in kinds)]), len(terms[0].columns)
        effects = np.array([term.groups for term in kinds]) + edges[:-1, None]
        others = int(edges[-1] - edges[width])
        cells = effects[0] * others + effects[width:] - edges[width]
        places, numbers = np.unique(cells, return_inverse=True)
        if (every := edges[1] * others) <= max(_FEW_CELLS, len(places) / _FILLED):
            places, numbers = np.arange(every), cells
        widths, where = [len(term.columns) for term in terms], np.divmod(places, max(others, 1))
        return cls(block, widths, effects, edges, numbers.reshape(cells.shape), *where)

    @property
    def width(self) -> int:
        return self.widths[0]

    @cached_property
    def groups(self) -> int:
        return int(self.edges[1])

    @cached_property
    def split(self) -> int:
        """The number of the first term's effects."""
        return self.width * self.groups

    @cached_property
    def others(self) -> int:
        return int(self.edges[-1]) - self.split

    @cached_property
    def columns(self) -> Ints:
        """Each row's effects among the rest."""
        return self.effects[self.width :] - self.split

    @cached_property
    def spans(self) -> list[slice]:
        """Each kind's effects, numbered among the rest if it is not of the first term."""
        edges = self.edges - self.split
        return [slice(*pair) for pair in itertools.pairwise(edges.tolist())]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The ordered pairs of kinds that belong to one term."""
        ends = itertools.pairwise(np.cumsum([0, *self.widths]).tolist())
        return [(x, y) for own in ends for x in range(*own) for y in range(*own)]

    @cached_property
    def effect_block(self) -> Ints:
        blocks = np.empty(self.edges[-1], np.intp)
        blocks[self.effects] = self.block
        return blocks

    @cached_property
    def _cell_starts(self) -> Ints:
        return np.searchsorted(self.cell_group, np.arange(self.groups + 1))

    @cached_property
    def _panels(self) -> list[tuple[int, Ints]]:
        """Each one's first column, and its cells."""
        panel = self.cell_column // _PANEL
        cells = np.split(np.argsort(panel, kind="stable"), np.cumsum(np.bincount(panel))[:-1])
        return list(zip(range(0, self.others, _PANEL), cells, strict=True))

    @cached_property
    def _is_filled(self) -> bool:
        return len(self.cell_group) == self.groups * self.others

    def of_kinds(self, values: Floats) -> Floats:
        """A value for each kind, as one for each effect."""
        return np.repeat(values, np.diff(self.edges))

    def per_block(self, kind: int, values: Floats) -> Floats:
        """Sum values of one kind's effects."""
        own = self.effect_block[self.edges[kind] : self.edges[kind + 1]]
        return np.bincount(own, values, self.block[-1] + 1)

    def design(self, values: Floats) -> sparse.csr_array:
        """U, from its (kinds, m) values."""
        starts = np.arange(0, values.size + 1, len(values))
        shape = len(self.block), self.edges[-1]
        return sparse.csr_array((values.T.ravel(), self.effects.T.ravel(), starts), shape)

    def gram(self, values: Floats, weights: Floats | float = 1.0) -> Patterned:
        """U' diag(weights) U."""
        first, rest, weighted = values[: self.width], values[self.width :], values * weights
        between = (weighted[: self.width, None] * rest).reshape(self.width, -1)
        places = self.columns[:, None] * self.others + self.columns
        among = (weighted[self.width :, None] * rest).ravel()
        return Patterned(
            group_sums(self.effects[0], weighted[: self.width, None] * first),
            np.array([np.bincount(self.cells.ravel(), b, len(self.cell_group)) for b in between]),
            np.bincount(places.ravel(), among, self.others**2).reshape(self.others, self.others),
        )

    def repeated(self, loads: Floats) -> Patterned:
        """The matrix that has a (kinds, kinds) block diagonal one for every group."""
        rest = np.zeros((self.others, self.others))
        for x, y in self.pairs[self.width**2 :]:
            np.fill_diagonal(rest[self.spans[x], self.spans[y]], loads[x, y])
        first = np.repeat(loads[: self.width, : self.width, None], self.groups, axis=2)
        return Patterned(first, np.zeros((self.width, len(self.cell_group))), rest)

    def row_forms(self, values: Floats, matrix: Patterned) -> Floats:
        """u' matrix u for each row; its `between` is the sum of both sides of the diagonal."""
        first, rest = values[: self.width], values[self.width :]
        return (
            np.einsum("xi,xyi,yi->i", first, matrix.first[..., self.effects[0]], first)
            + np.einsum("xi,xyi,yi->i", first, matrix.between[:, self.cells], rest)
            + np.einsum(
                "xi,xyi,yi->i", rest, matrix.rest[self.columns[:, None], self.columns], rest
            )
        )

    def matrix(self, between: Floats) -> Any:
        """(k, cells) values as a sparse or dense matrix, with a column for each of the rest."""
        shape = len(between) * self.groups, self.others
        if self._is_filled:
            return between.reshape(shape)
        starts = self._cell_starts[1:] + between.shape[1] * np.arange(len(between))[:, None]
        columns = np.tile(self.cell_column, len(between))
        return sparse.csr_array((between.ravel(), columns, np.append(0, starts)), shape)

    def by_group(self, blocks: Floats, between: Floats) -> Floats:
        """A block for each group, times that group's cells."""
        return np.einsum("xyc,yc->xc", blocks.take(self.cell_group, axis=2), between)

    def cross(self, first: Floats, second: Floats) -> Floats:
        """first' second, among the rest."""
        product = self.matrix(first).T @ self.matrix(second)
        return product if self._is_filled else product.toarray()

    def within(self, first: Floats, second: Floats) -> Floats:
        """Each group's block of first second'."""
        if not self.others:
            return np.zeros((self.width, self.width, self.groups))
        return np.add.reduceat(first[:, None] * second, self._cell_starts[:-1], axis=2)

    def on_cells(self, between: Floats, dense: Floats) -> Floats:
        """The cells of between @ dense."""
        if self._is_filled:
            return (self.matrix(between) @ dense).reshape(between.shape)
        product, matrix = np.empty_like(between), self.matrix(between)
        for start, cells in self._panels:
            part = matrix @ np.ascontiguousarray(dense[:, start : start + _PANEL])
            part = part.reshape(len(between), self.groups, -1)
            product[:, cells] = part[:, self.cell_group[cells], self.cell_column[cells] - start]
        return product
