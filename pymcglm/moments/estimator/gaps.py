"""Blocks with missing cells: C keeps the block's rows, and its submatrix on the rest is used.

Let E hold the indicators of the k missing cells, K = L^-1 E, H = K (K' P K)^(-1/2) and G = P H.
The inverse of the submatrix, padded with zeros, is L^-T Q L^-1 with Q = P - G G', and its
log-determinant is log|C| + log|K' P K|. So each sum is that of a complete block, less terms of
rank k.

Single rows that lack the same responses need none of those terms: they are complete rows of the
other responses, and Q is the inverse of those responses' correlations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymcglm._arrays import Bools, Floats, record
from pymcglm.moments import stacks


class Pattern(NamedTuple):
    """What a batch of single rows has in common."""

    seen: Bools  # (R,)
    precision: Floats  # Q


@record
class Gaps:
    """H' and G' are (B, k, R, m). B is 1 if the blocks share their pattern and their factor."""

    h: Floats
    g: Floats
    log_determinant: Floats  # (B,)
    pattern: Pattern | None = None

    def lost(self, vectors: Floats, owners: Sequence[slice]) -> Floats:
        """G' v, as (B, k, n), for (n, m, B) vectors of which each response owns a slice."""
        return on_owners(self.g, by_block(vectors), owners)

    def fill(self, residuals: Floats) -> Floats:
        """e - H G' e: the missing cells get their best linear predictions, so that P e is Q e."""
        if len(self.g) == 1:
            along = stacked(self.g[0]) @ residuals.reshape(-1, residuals.shape[-1])
            return residuals - (stacked(self.h[0]).T @ along).reshape(residuals.shape)
        along = np.einsum("bkri,rib->bk", self.g, residuals)
        return residuals - np.einsum("bkri,bk->rib", self.h, along)

    def filled_gradients(self, gradients: Floats, owners: Sequence[slice]) -> Floats:
        """Dw - H G' Dw, as (R, betas, m, B): a beta now moves every response."""
        moved = self.lost(gradients, owners).mT @ stacked(self.h)
        filled = -moved.reshape(*moved.shape[:2], *self.h.shape[2:]).transpose(2, 1, 3, 0)
        for own, beta in zip(filled, owners, strict=True):
            own[beta] += gradients[beta]
        return filled


def stacked(rows: Floats) -> Floats:
    """(..., R, m) as (..., R m)."""
    return rows.reshape(*rows.shape[:-2], -1)


def by_block(vectors: Floats) -> Floats:
    """(n, m, B) as (B, m, n), laid out as BLAS needs."""
    return np.ascontiguousarray(vectors.T)


def on_owners(rows: Floats, columns: Floats, owners: Sequence[slice]) -> Floats:
    """(B, l, R, m) rows times (B, m, n) columns that each lie on one response: (B, l, n)."""
    products = np.empty((len(columns), rows.shape[1], columns.shape[2]))
    for r, own in enumerate(owners):
        np.matmul(rows[:, :, r], columns[..., own], out=products[..., own])
    return products


def find_gaps(
    inverse_roots: Sequence[Floats], scales: Sequence[Floats], missing: Bools, precision: Floats
) -> Gaps:
    """`missing` is (R, m, B or 1), with as many cells in each block. L = diag(scale) root."""
    responses, size, patterns = missing.shape
    if size == patterns == 1:
        return _of_single_rows(inverse_roots, scales, missing[:, 0, 0], precision)
    count = max(patterns, *(each.shape[-1] for each in inverse_roots))
    cells = np.nonzero(missing.reshape(-1, patterns).T)[1].reshape(patterns, -1)
    owner, row = np.divmod(np.broadcast_to(cells, (count, cells.shape[1])), size)
    # A column's scale does not change the span of K, so blocks can share it.
    columns = np.zeros((*owner.shape, responses, size))
    for r, inverse in enumerate(inverse_roots):
        block, place = np.nonzero(owner == r)
        columns[block, place, r] = inverse[:, row[block, place], block % inverse.shape[-1]].T
    weighed = stacked(precision @ columns)
    inverse = stacks.cholesky(stacks.blocks_last(stacked(columns) @ weighed.mT))[1]
    logs = np.log(stacks.diagonal(inverse)).sum(axis=0)
    logs = logs + np.sum(np.log(scales) * missing, axis=(0, 1))
    inverse = stacks.blocks_first(inverse)
    h, g = ((inverse @ each).reshape(columns.shape) for each in (stacked(columns), weighed))
    return Gaps(h, g, -2 * logs)


def _of_single_rows(
    inverse_roots: Sequence[Floats], scales: Sequence[Floats], missing: Bools, precision: Floats
) -> Gaps:
    """K spans the axes of the missing responses, whatever each row's factor."""
    inverse = stacks.cholesky(precision[missing][:, missing, None])[1][:, :, 0]
    h = np.zeros((len(inverse), len(missing)))
    h[:, missing] = inverse
    g, seen = h @ precision, ~missing
    logs = sum(
        np.log(inverse_roots[r][0, 0] / scales[r][0]) for r in range(len(seen)) if missing[r]
    )
    pattern = Pattern(seen, (precision - g.T @ g) * (seen[:, None] & seen))
    log_determinant = 2 * (logs - np.log(inverse.diagonal()).sum())
    return Gaps(h[None, :, :, None], g[None, :, :, None], log_determinant, pattern)
