"""Linear algebra on many small matrices at once, with the block index last.

Matrices are (m, m, B) and vectors are (..., m, B). A stack with B = 1 is one matrix that every
block shares. Products also take several stacks at once, as (n, m, m, B).
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pymcglm._arrays import Floats

# Up to these sizes, loops over m with whole rows of blocks beat LAPACK called block by block:
# for a product of matrices, and for the cheaper work with vectors and triangles.
_SMALL, _MEDIUM = 8, 16
_FEW = 30  # blocks, for which they do not
_LARGE = 200
# A pivot this small beside its diagonal entry is rounding error: the matrix is singular.
_SINGULAR = 1e-13


class OutsideRegion(Exception):
    """The parameters give a mean or a covariance that cannot be."""


def blocks_first(stack: Floats) -> Floats:
    return np.ascontiguousarray(stack.swapaxes(-1, -2).swapaxes(-2, -3))


def blocks_last(stack: Floats) -> Floats:
    return stack.swapaxes(-3, -2).swapaxes(-2, -1)


def transpose(stack: Floats) -> Floats:
    return stack.swapaxes(-3, -2)


def diagonal(stack: Floats) -> Floats:
    return stack.diagonal(0, -3, -2).swapaxes(-1, -2)


def identity(size: int) -> Floats:
    return np.eye(size)[:, :, None]


def joined(parts: Sequence[Floats]) -> Floats:
    """One below another, though the blocks may share some of them."""
    if len(parts) == 1:
        return parts[0]
    shape, end = max(part.shape[1:] for part in parts), 0
    whole = np.empty((sum(map(len, parts)), *shape))
    for part in parts:
        whole[end : (end := end + len(part))] = part
    return whole


def _half_mask(size: int) -> Floats:
    mask = np.tri(size)
    np.fill_diagonal(mask, 0.5)
    return mask


_small_half_mask = functools.lru_cache(64)(_half_mask)


def half(stack: Floats, lower: bool, out: Floats | None = None) -> Floats:
    """One triangle, with the diagonal halved."""
    size = stack.shape[-2]
    mask = (_small_half_mask if size < _LARGE else _half_mask)(size)
    return np.multiply(stack, (mask if lower else mask.T)[:, :, None], out=out)


def apply(matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
    """Multiply each block's vectors by its matrix."""
    return apply_each(matrices[None], vectors, None if out is None else out[None])[0]


def apply_each(matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
    """The same for (n, m, m, B) matrices, giving (n, ..., m, B)."""
    count, size, _, blocks = matrices.shape
    spread = matrices[(slice(None), *[None] * (vectors.ndim - 2))]
    if size == 1:
        return np.multiply(spread[..., 0, :], vectors, out=out)
    if blocks == 1 and vectors.shape[-1] > 1:
        return np.matmul(spread[..., 0], vectors, out=out)
    if size <= (_MEDIUM if blocks > _FEW else _SMALL):
        return np.einsum("nijb,...jb->n...ib", matrices, vectors, out=out)
    rows = np.ascontiguousarray(vectors.reshape(-1, *vectors.shape[-2:]).transpose(2, 0, 1))
    product = blocks_last(rows @ blocks_first(matrices).mT)
    return np.positive(product.reshape(count, *vectors.shape[:-1], -1), out=out)


def multiply(first: Floats, *others: Floats) -> Floats:
    size = first.shape[-2]
    for other in others:
        if size == 1:
            first = first * other
        elif first.shape[-1] == other.shape[-1] == 1:
            first = (first[..., 0] @ other[..., 0])[..., None]
        elif size <= _SMALL and max(first.shape[-1], other.shape[-1]) > _FEW:
            first = np.einsum("...ijb,...jkb->...ikb", first, other)
        else:
            first = blocks_last(blocks_first(first) @ blocks_first(other))
    return first


def sandwich(outer: Floats, inner: Floats) -> Floats:
    return multiply(outer, inner, transpose(outer))


def _by_rows(size: int, count: int) -> bool:
    """Whether the blocks are enough to pay for a loop over a triangle's rows."""
    return size <= _MEDIUM and count > max(_FEW, 12 * size)


def half_sandwiches(factor: Floats, inners: Floats, lower: bool) -> Floats:
    """The `half` of a lower triangular factor's `sandwich` of n symmetric matrices."""
    size, count = len(factor), max(factor.shape[-1], inners.shape[-1])
    if _by_rows(size, count):
        halves = np.zeros((*inners.shape[:-1], count))
        for end in range(1, size + 1):
            row = np.einsum("jb,njkb->nkb", factor[end - 1, :end], inners[:, :end, :end])
            np.einsum("nkb,jkb->njb", row, factor[:end, :end], out=halves[:, end - 1, :end])
            halves[:, end - 1, end - 1] /= 2
        return halves if lower else transpose(halves)
    if size < _LARGE or count > 1:
        return half(whole := sandwich(factor, inners), lower, out=whole)
    outer, whole = factor[:, :, 0], np.empty(inners.shape)
    for middle, result in zip(inners[..., 0], whole[..., 0], strict=True):
        if np.count_nonzero(middle) < 0.02 * middle.size:
            right = sparse.csr_array(middle) @ outer.T
        else:
            right = blas.dtrmm(1.0, outer, middle, side=1, lower=1, trans_a=1)
        result[:] = blas.dtrmm(1.0, outer, right, lower=1).T
    return half(whole, lower, out=whole)


def cholesky(stack: Floats) -> tuple[Floats, Floats]:
    """The lower factor and its inverse."""
    size, count = stack.shape[1:]
    if count == 1:
        own, failure = lapack.dpotrf(stack[:, :, 0], lower=True)
        if failure or not (own.diagonal() ** 2 > _SINGULAR * stack[:, :, 0].diagonal()).all():
            raise OutsideRegion
        return own[:, :, None], lapack.dtrtri(own, lower=True)[0][:, :, None]
    if size == 1 or _by_rows(size, count):
        root = _cholesky_by_columns(stack)
    else:
        try:
            root = blocks_last(np.linalg.cholesky(blocks_first(stack)))
        except np.linalg.LinAlgError:
            raise OutsideRegion from None
    if not (diagonal(root) ** 2 > _SINGULAR * diagonal(stack)).all():
        raise OutsideRegion
    if count <= 4 * size:
        inverses = [lapack.dtrtri(block, lower=True)[0] for block in root.transpose(2, 0, 1)]
        return root, blocks_last(np.array(inverses))
    inverse = np.zeros(stack.shape)
    for row in range(size):
        inverse[row, row] = 1 / root[row, row]
        known = np.einsum("jb,jkb->kb", root[row, :row], inverse[:row, :row])
        inverse[row, :row] = -known * inverse[row, row]
    return root, inverse


def _cholesky_by_columns(stack: Floats) -> Floats:
    root = np.zeros(stack.shape)
    for j in range(len(stack)):
        column = stack[j:, j] - np.einsum("ikb,kb->ib", root[j:, :j], root[j, :j])
        if not (column[0] > 0).all():
            raise OutsideRegion
        root[j:, j] = column / np.sqrt(column[0])
    return root


def invert(stack: Floats) -> Floats:
    if len(stack) == 1:
        return 1 / stack
    try:
        return blocks_last(np.linalg.inv(blocks_first(stack)))
    except np.linalg.LinAlgError:
        raise OutsideRegion from None


def eigen(stack: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues (m, B) and eigenvectors (m, m, B) of symmetric matrices."""
    if len(stack) == 1:
        return stack[0], identity(1)
    if not np.isfinite(stack).all():
        raise OutsideRegion
    values, vectors = np.linalg.eigh(blocks_first(stack))
    return values.T, blocks_last(vectors)
