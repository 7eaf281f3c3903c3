"""Matrices Z that are a diagonal plus random effects: Z_d = diag(z_d) + U Gamma_d U'."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints, record
from pymcglm.design.rank import independent_columns
from pymcglm.structures.blocks import exchangeable_form, partition
from pymcglm.structures.effects import stand_in
from pymcglm.structures.kernels import Places
from pymcglm.structures.matrices import Component, Diagonal, GroupProduct, Matrix

_ROUNDING = 1e-13
_REPEATS = 1e-13  # an eigenvalue of the matrices' cosines that is only rounding


@record
class Term:
    """The k effects of one grouping. U has their `columns` again for each group."""

    groups: Ints  # (m,), from 0 and without holes
    columns: Floats  # (k, m)
    loads: Floats  # (D, k, k): each Gamma_d

    @property
    def levels(self) -> int:
        return int(self.groups.max()) + 1

    def diagonals(self) -> Floats:
        return np.sum(self.loads @ self.columns * self.columns, axis=1)

    def take(self, rows: Ints) -> "Term":
        return Term(pd.factorize(self.groups[rows])[0], self.columns.take(rows, 1), self.loads)


@record
class Effects:
    own: Floats  # (D, m): each z_d
    terms: list[Term]  # the one with the most effects first

    def take(self, rows: Ints) -> "Effects":
        return Effects(self.own.take(rows, 1), [term.take(rows) for term in self.terms])

    def mixed(self, mixing: Floats) -> "Effects":
        """The combinations of the matrices that are the rows of `mixing`."""
        terms = [replace(term, loads=np.tensordot(mixing, term.loads, 1)) for term in self.terms]
        return Effects(mixing @ self.own, terms)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all the rows are alike, as under a random intercept."""
        values = np.concatenate([self.own, *(term.columns for term in self.terms)])
        return bool((np.ptp(values, axis=1) <= _ROUNDING * np.abs(values[:, 0])).all())

    def diagonals(self) -> Floats:
        return sum((term.diagonals() for term in self.terms), self.own)

    def gram_root(self) -> Floats:
        """A triangle R with R'R = tr(Z_a Z_b)."""
        shared = self.diagonals() - self.own
        gram = self.own @ (self.own + shared).T + shared @ self.own.T
        for first, second in itertools.combinations_with_replacement(self.terms, 2):
            cells = first.groups
            if first is not second:
                cells = pd.factorize(cells * second.levels + second.groups)[0]
            sums = group_sums(cells, first.columns[:, None] * second.columns)
            pairs = np.tensordot(sums, sums, (2, 2))
            part = np.einsum("axy,ywxz->awz", first.loads, pairs)
            part = np.tensordot(part, second.loads, ([1, 2], [1, 2]))
            gram += part if first is second else part + part.T
        lengths = np.sqrt(np.diag(gram).clip(0))
        units = np.where(lengths > 0, lengths, 1)
        sizes, axes = np.linalg.eigh(gram / np.outer(units, units))
        root = np.sqrt(np.where(sizes > _REPEATS, sizes, 0))[:, None] * axes.T * lengths
        return np.asarray(np.linalg.qr(root, mode="r"))


def group_sums(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """Sum (..., m) values within groups."""
    sums = [np.bincount(groups, own, count) for own in values.reshape(-1, len(groups))]
    return np.reshape(sums, (*values.shape[:-1], len(sums[0]) if sums else count))


def read_effects(components: Sequence[Component], rows: int) -> Effects | None:
    """Of the matrices' stand-ins; None if one of them has another form."""
    own = np.zeros((len(components), rows))
    by_grouping: list[tuple[Ints, dict[int, GroupProduct]]] = []
    for d, component in enumerate(components):
        if (parts := _parts(stand_in(component.matrix), rows)) is None:
            return None
        own[d], product = parts
        if product is not None:
            groups = pd.factorize(product.groups)[0]
            known = next((held for g, held in by_grouping if np.array_equal(g, groups)), None)
            if known is None:
                by_grouping.append((groups, known := {}))
            known[d] = product
    terms = [_term(groups, products, len(own)) for groups, products in by_grouping]
    terms = [term for term in terms if len(term.columns)]
    return Effects(own, sorted(terms, key=lambda term: -term.levels * len(term.columns)))


def _parts(matrix: Matrix, rows: int) -> tuple[Floats | float, GroupProduct | None] | None:
    if isinstance(matrix, Places):
        return None
    if isinstance(matrix, Diagonal):
        return matrix.values, None
    if isinstance(matrix, GroupProduct):
        return 0.0, matrix
    # A matrix given entry by entry, as by R's builders, may still be a random intercept's.
    split, ones = partition([matrix], rows), np.ones(rows)
    if len(split.sizes) == rows:
        return matrix.times(ones), None
    if 2 * len(split.sizes) > rows or (form := exchangeable_form(split, matrix)) is None:
        return None
    on_mean, on_rest = form[:, split.block]
    shared = (on_mean - on_rest) / split.sizes[split.block]
    return on_rest, GroupProduct(split.block, shared, ones)


def _term(groups: Ints, products: dict[int, GroupProduct], count: int) -> Term:
    """Its columns are orthogonal, with a mean square of 1."""
    sides = {id(side): side for own in products.values() for side in (own.left, own.right)}
    stated = np.array(list(sides.values()))
    kept = stated[independent_columns(stated.T) if len(stated) > 1 else stated.any(axis=1)]
    if len(kept) == 1:
        columns = kept / np.sqrt(np.mean(kept**2))
    else:
        columns = np.ascontiguousarray(np.linalg.qr(kept.T)[0].T) * np.sqrt(len(groups))
    weights = dict(zip(sides, stated @ columns.T / len(groups), strict=True))
    loads = np.zeros((count, len(columns), len(columns)))
    for d, own in products.items():
        half = np.outer(weights[id(own.left)], weights[id(own.right)]) / 2
        loads[d] = half + half.T
    return Term(groups, columns, loads)
