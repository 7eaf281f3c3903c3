"""Factor diag(a) + U G U' through its effects, as in Henderson's equations, for G of any sign.

With G = Lambda J Lambda', where J is a diagonal of signs, and Z = diag(a)^-1/2 U Lambda, the
covariance is I + Z J Z' in units of a^1/2. Its inverse is I - Z P Z', with P = (J + Z'Z)^-1. It is
positive definite just if J + Z'Z = T J T' for a triangle T. The first term's part of T is a small
block for each group, so only the Schur complement of the rest is dense.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import blas, lapack

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm.moments import stacks
from pymcglm.moments.factors.crossing import Crossing, Patterned
from pymcglm.moments.factors.effects import Term

# A variance of zero is taken to be this. Every entry that it scales keeps its relative accuracy.
_NO_VARIANCE = 1e-40
_SINGULAR = 1e-13
_ALWAYS_MOVED = 200
_ENTRIES = 2_000_000


@record
class Henderson:
    crossing: Crossing
    scale: Floats  # a^1/2
    values: Floats  # (kinds, m): the entries of Z
    signs: Floats  # J, for each kind
    sources: list[int | None]  # for each term here, the stated term that it is part of
    turns: list[Floats]  # for each, Lambda^-1
    gram: Floats  # the first term's Z'Z, (k, k, groups)
    first: Floats  # its blocks of T
    between: Floats  # the cells of T' beside them
    schur: Floats  # the complement, less J
    order: Ints  # of the rest, with the positive ones first
    rest: Floats  # their part of T, in that order

    @cached_property
    def design(self) -> sparse.csr_array:
        return self.crossing.design(self.values)

    @cached_property
    def transposed_design(self) -> Any:
        return self.design.T

    @cached_property
    def effect_signs(self) -> Floats:
        return self.crossing.of_kinds(self.signs)

    @cached_property
    def _between(self) -> Any:
        return self.crossing.matrix(self.between)

    @cached_property
    def _triangles(self) -> list[tuple[Floats, Floats]]:
        """Of T and of T + I: the first term's inverse blocks, and the rest."""
        shifted = self.rest.copy(order="F")
        shifted[np.diag_indices_from(shifted)] += 1
        unit = stacks.identity(len(self.first))
        return [(stacks.invert(self.first), self.rest), (stacks.invert(self.first + unit), shifted)]

    def forward(self, vectors: Floats, shift: int = 0) -> Floats:
        """(T + shift I)^-1 times (effects, n) vectors."""
        (first, rest), split = self._triangles[shift], self.crossing.split
        solved = np.empty_like(vectors)
        solved[:split] = _by_group(first, vectors[:split])
        left = vectors[split:] - self._between.T @ solved[:split]
        solved[split + self.order] = _solve(rest, left[self.order], False)
        return solved

    def backward(self, vectors: Floats, shift: int = 0) -> Floats:
        """(T + shift I)^-T times (effects, n) vectors."""
        (first, rest), split = self._triangles[shift], self.crossing.split
        solved = np.empty_like(vectors)
        solved[split + self.order] = _solve(rest, vectors[split + self.order], True)
        left = vectors[:split] - self._between @ solved[split:]
        solved[:split] = _by_group(stacks.transpose(first), left)
        return solved

    def middle(self, vectors: Floats, before: int, after: int) -> Floats:
        """(T + after I)^-T J (T + before I)^-1 times vectors. Without the shifts, it is P."""
        return self.backward(self.effect_signs[:, None] * self.forward(vectors, before), after)

    def log_determinants(self) -> Floats:
        """Half the log-determinant of I + Z J Z', for each block."""
        crossing, logs = self.crossing, np.empty(self.crossing.edges[-1])
        logs[: crossing.split] = np.log(stacks.diagonal(self.first)).ravel()
        logs[crossing.split + self.order] = np.log(np.diag(self.rest))
        return np.bincount(crossing.effect_block, logs)

    def explained(self, loads: sparse.csc_array) -> Floats:
        """g' (J - P) g for each column g, which is c' (I + Z J Z')^-1 c for c = Z J g."""
        split, signs, first = self.crossing.split, self.effect_signs, self._triangles[0][0]
        blocks = sparse.block_array([[sparse.diags_array(each) for each in row] for row in first])
        solved = sparse.csc_array(blocks @ loads[:split])
        total = signs @ loads.power(2) - signs[:split] @ solved.power(2)
        between, step = sparse.csc_array(self._between.T), _ENTRIES // (len(self.order) + 1) + 1
        for start in range(0, len(total), step):
            part = slice(start, start + step)
            left = (loads[split:, part] - between @ solved[:, part]).toarray()[self.order]
            total[part] -= signs[split + self.order] @ _solve(self.rest, left, False) ** 2
        return total

    # P is P1, the first term's by itself, plus Y P2 Y', where Y is -Y1 above the identity.

    @cached_property
    def p1(self) -> Floats:
        inverse = self._triangles[0][0]
        return np.einsum("zxg,z,zyg->xyg", inverse, self.signs[: len(inverse)], inverse)

    @cached_property
    def y1(self) -> Floats:
        return self.crossing.by_group(stacks.transpose(self._triangles[0][0]), self.between)

    @cached_property
    def p2(self) -> Floats:
        signs = self.effect_signs[self.crossing.split + self.order]
        if signs.min() > 0:
            lower = lapack.dpotri(self.rest, lower=True)[0]
            inverse = np.add(lower, lower.T, order="C")
            np.fill_diagonal(inverse, np.diag(lower))
            return inverse
        back = lapack.dtrtri(self.rest, lower=True)[0][:, np.argsort(self.order)]
        return (back.T * signs) @ back

    @cached_property
    def carried(self) -> Patterned:
        """Y P2 Y' on the pattern, with the sign of `between` turned."""
        between = self.crossing.on_cells(self.y1, self.p2)
        return Patterned(self.crossing.within(between, self.y1), between, self.p2)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of Z P Z'."""
        first, between, rest = self.carried
        return self.crossing.row_forms(self.values, Patterned(self.p1 + first, -2 * between, rest))


def factor_effects(
    crossing: Crossing, terms: Sequence[Term], covariances: Sequence[Floats], own: Floats
) -> Henderson:
    """OutsideRegion unless diag(own) + U G U' is positive definite.

    The other terms can make up for a row, or a group of the first term, that is not so by itself.
    What is negative there is moved among the rest, which take the positive effects first.
    """
    if not np.isfinite(own).all() or not all(np.isfinite(each).all() for each in covariances):
        raise stacks.OutsideRegion
    terms, covariances = list(terms), list(covariances)
    sources: list[int | None] = list(range(len(terms)))
    most = max(crossing.others, _ALWAYS_MOVED)
    if (negative := own <= 0).any():
        if negative.sum() > min(most, crossing.edges[-1]) or negative.all():
            raise stacks.OutsideRegion
        raised = np.where(negative, own[~negative].mean(), own)
        groups = _only(negative, np.arange(len(own)), crossing.block)
        terms.append(Term(groups, np.sqrt(raised - own)[None], np.zeros((0, 1, 1))))
        own, covariances, sources = raised, [*covariances, -np.eye(1)], [*sources, None]
        crossing = Crossing.of(terms, crossing.block)
    scale, floor = np.sqrt(own), _NO_VARIANCE * own.mean()
    parts = [_signed_root(covariance, floor) for covariance in covariances]
    while True:
        values = np.concatenate(
            [root.T @ t.columns for (root, _, _), t in zip(parts, terms, strict=True)]
        )
        values, signs = values / scale, np.concatenate([part[2] for part in parts])
        gram = crossing.gram(values)
        first, failed = _signed_by_group(gram.first, signs[: crossing.width])
        if not failed.any():
            break
        if failed.sum() > np.sum(crossing.of_kinds(signs)[crossing.split :] > 0):
            raise stacks.OutsideRegion
        term, moved = terms[0], failed[terms[0].groups]
        terms[0] = Term(term.groups, term.columns * ~moved, term.loads)
        terms.append(
            Term(_only(moved, term.groups, crossing.block), term.columns * moved, term.loads)
        )
        parts, sources = [*parts, parts[0]], [*sources, 0]
        crossing = Crossing.of(terms, crossing.block)
    own_signs = signs[: crossing.width, None]
    between = own_signs * crossing.by_group(stacks.invert(first), gram.between)
    schur = gram.rest - crossing.cross(between, own_signs * between)
    order, rest = _signed_cholesky(schur, crossing.of_kinds(signs)[crossing.split :])
    turns = [part[1] for part in parts]
    return Henderson(
        crossing,
        scale,
        values,
        signs,
        sources,
        turns,
        gram.first,
        first,
        between,
        schur,
        order,
        rest,
    )


def _only(chosen: Bools, groups: Ints, block: Ints) -> Ints:
    """The groups of the chosen rows. The other rows of a block make one idle group."""
    return pd.factorize(np.where(chosen, groups, -1 - block))[0]


def _signed_root(covariance: Floats, floor: float) -> tuple[Floats, Floats, Floats]:
    """Lambda, its inverse and J, with the positive variances first."""
    sizes, axes = np.linalg.eigh(-covariance)
    signs, spreads = np.where(sizes > floor, -1.0, 1.0), np.sqrt(np.maximum(np.abs(sizes), floor))
    return axes * spreads, (axes / spreads).T, signs


def _signed_by_group(gram: Floats, signs: Floats) -> tuple[Floats, Bools]:
    """Each group's T, and whether it has none."""
    root, failed = np.zeros(gram.shape), np.zeros(gram.shape[2], bool)
    for j, sign in enumerate(signs):
        known = np.einsum("ikg,k,kg->ig", root[j:, :j], signs[:j], root[j, :j])
        column = sign * (gram[j:, j] - known)
        column[0] += 1
        failed |= ~(column[0] > _SINGULAR)
        root[j:, j] = column / np.sqrt(np.where(failed, 1, column[0]))
    return root, failed


def _signed_cholesky(schur: Floats, signs: Floats) -> tuple[Ints, Floats]:
    order, positive = np.argsort(-signs, kind="stable"), int(np.sum(signs > 0))
    if positive == len(signs):
        return order, _cholesky_of_one_plus(schur.copy())
    root = np.asfortranarray(schur[np.ix_(order, order)])
    top, bottom = slice(positive), slice(positive, None)
    root[top, top] = _cholesky_of_one_plus(root[top, top])
    root[bottom, top] = below = _solve(root[top, top], root[top, bottom], False).T
    root[top, bottom] = 0
    root[bottom, bottom] = _cholesky_of_one_plus(below @ below.T - root[bottom, bottom])
    return order, root


def _cholesky_of_one_plus(matrix: Floats) -> Floats:
    """It overwrites its symmetric argument."""
    if not len(matrix):
        return matrix
    matrix[np.diag_indices_from(matrix)] += 1
    root, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failure or not (np.diag(root) ** 2 > _SINGULAR).all():
        raise stacks.OutsideRegion
    return root


def _solve(triangle: Floats, vectors: Floats, transposed: bool) -> Floats:
    if not vectors.size:
        return vectors
    return blas.dtrsm(1.0, triangle, vectors.T, side=1, lower=True, trans_a=not transposed).T


def _by_group(blocks: Floats, vectors: Floats) -> Floats:
    stacked = vectors.reshape(*blocks.shape[1:], -1)
    return np.einsum("xyg,ygn->xgn", blocks, stacked).reshape(vectors.shape)


def turned(henderson: Henderson, loads: Sequence[Floats]) -> Floats:
    """From each stated term's (D, k, k) Gamma, the H for which U Gamma U' = Z J H J Z'."""
    ends = np.cumsum([0, *henderson.crossing.widths])
    whole = np.zeros((len(loads[0]), ends[-1], ends[-1]))
    for t, (source, turn) in enumerate(zip(henderson.sources, henderson.turns, strict=True)):
        if source is not None:
            own = slice(*ends[t : t + 2])
            whole[:, own, own] = turn @ loads[source] @ turn.T
    return whole * henderson.signs[:, None] * henderson.signs
