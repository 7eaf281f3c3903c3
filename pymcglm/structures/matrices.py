"""The known matrices Z, held in forms that never need N x N numbers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, Ints, record


class Matrix(Protocol):
    """A symmetric N x N matrix."""

    def links(self) -> tuple[Ints, Ints]:
        """Pairs of rows, enough to connect all the rows that the matrix relates."""

    def times(self, vector: Floats) -> Floats: ...

    def to_sparse(self) -> sparse.csr_array: ...

    def take(self, rows: Ints, copy: Ints) -> "Matrix":
        """Some rows and columns. `copy` ascends, and rows of different copies are unrelated."""

    def blocks(self, rows: Ints, position: Ints) -> Floats:
        """The (m, m, B) blocks on the (m, B) rows; `position` is each row's place in its block."""


@dataclass(frozen=True)
class Component:
    """One Z, with the name of its tau and of the structure term that it belongs to."""

    term: str
    name: str
    matrix: Matrix
    kind: str = "tau"  # or "phi" or "range", in a nonlinear term: see kernels.py


@record
class Diagonal:
    values: Floats

    def links(self) -> tuple[Ints, Ints]:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)

    def times(self, vector: Floats) -> Floats:
        return self.values * vector

    def to_sparse(self) -> sparse.csr_array:
        rows = np.flatnonzero(self.values)
        starts = np.searchsorted(rows, np.arange(len(self.values) + 1))
        return sparse.csr_array((self.values[rows], rows, starts), shape=2 * self.values.shape)

    def take(self, rows: Ints, copy: Ints) -> "Diagonal":
        return Diagonal(self.values[rows])

    def blocks(self, rows: Ints, position: Ints) -> Floats:
        return np.eye(len(rows))[:, :, None] * self.values[rows]


@record
class GroupProduct:
    """(left right' + right left') / 2 within each group, and zero between groups."""

    groups: Ints
    left: Floats
    right: Floats

    def links(self) -> tuple[Ints, Ints]:
        rows = np.arange(len(self.groups))
        member = np.empty(self.groups.max() + 1, np.intp)
        member[self.groups] = rows
        return rows, member[self.groups]

    def times(self, vector: Floats) -> Floats:
        def half(first: Floats, second: Floats) -> Floats:
            return first * np.bincount(self.groups, second * vector)[self.groups]

        if self.left is self.right:
            return half(self.left, self.left)
        return (half(self.left, self.right) + half(self.right, self.left)) / 2

    def to_sparse(self) -> sparse.csr_array:
        places = np.arange(len(self.groups)), self.groups
        half = sparse.csr_array((self.left, places)) @ sparse.csr_array((self.right, places)).T
        return sparse.csr_array((half + half.T) / 2)

    def take(self, rows: Ints, copy: Ints) -> "GroupProduct":
        groups = self.groups[rows] + copy * (self.groups.max() + 1)
        return GroupProduct(groups, self.left[rows], self.right[rows])

    def blocks(self, rows: Ints, position: Ints) -> Floats:
        groups = self.groups[rows]
        product = self.left[rows][:, None] * self.right[rows] * (groups[:, None] == groups)
        return (product + product.swapaxes(0, 1)) / 2


@record
class Sparse:
    values: sparse.csr_array

    @classmethod
    def from_pairs(cls, first: Ints, second: Ints, values: Floats | float, size: int) -> "Sparse":
        """Put each value at (first, second) and at (second, first)."""
        entries = np.broadcast_to(np.asarray(values, dtype=float), first.shape)
        half = sparse.csr_array((entries, (first, second)), shape=(size, size))
        return cls(sparse.csr_array(half + half.T))

    def links(self) -> tuple[Ints, Ints]:
        """As scipy's `nonzero`, without the copy in another format that slows a small fit."""
        values, stored = self.values, self.values.data != 0
        rows = np.arange(values.shape[0]).repeat(np.diff(values.indptr))
        return rows[stored], values.indices[stored]

    def times(self, vector: Floats) -> Floats:
        return self.values @ vector

    def to_sparse(self) -> sparse.csr_array:
        return self.values

    def take(self, rows: Ints, copy: Ints) -> "Sparse":
        parts = np.split(rows, np.flatnonzero(np.diff(copy)) + 1)
        return Sparse(sparse.csr_array(sparse.block_diag([self.values[r][:, r] for r in parts])))

    def blocks(self, rows: Ints, position: Ints) -> Floats:
        size, count = rows.shape
        starts = self.values.indptr[rows.ravel()]
        lengths = self.values.indptr[rows.ravel() + 1] - starts
        owner = np.repeat(np.arange(rows.size), lengths)
        entries = np.arange(len(owner)) + (starts + lengths - np.cumsum(lengths))[owner]
        stored = self.values.data[entries] != 0  # a zero may lie outside the block
        (row, block), entries = np.divmod(owner[stored], count), entries[stored]
        blocks = np.zeros((size, size, count))
        blocks[row, position[self.values.indices[entries]], block] = self.values.data[entries]
        return blocks
