"""Linear algebra on many small matrices at once, with the block index last.

Matrices are (m, m, B) and vectors are (..., m, B). A stack with B = 1 is one matrix that every
block shares.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pymcglm._arrays import Floats

# Up to this size, loops over m with whole rows of blocks beat LAPACK called block by block.
_SMALL = 8
_LARGE = 200
# A pivot this small beside its diagonal entry is rounding error: the matrix is singular.
_SINGULAR = 1e-13


class OutsideRegion(Exception):
    """The parameters give a mean or a covariance that cannot be."""


def blocks_first(stack: Floats) -> Floats:
    return np.ascontiguousarray(stack.transpose(2, 0, 1))


def blocks_last(stack: Floats) -> Floats:
    return stack.transpose(1, 2, 0)


def transpose(stack: Floats) -> Floats:
    return stack.swapaxes(0, 1)


def diagonal(stack: Floats) -> Floats:
    return np.einsum("iib->ib", stack)


def identity(size: int) -> Floats:
    return np.eye(size)[:, :, None]


def _half_mask(size: int) -> Floats:
    mask = np.tri(size)
    np.fill_diagonal(mask, 0.5)
    return mask


_small_half_mask = functools.cache(_half_mask)


def half(stack: Floats, lower: bool) -> Floats:
    """One triangle, with the diagonal halved."""
    mask = (_small_half_mask if len(stack) <= _SMALL else _half_mask)(len(stack))
    return stack * (mask if lower else mask.T)[:, :, None]


def apply(matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
    """Multiply each block's vectors by its matrix."""
    size = len(matrices)
    if size == 1:
        return np.multiply(matrices[0], vectors, out=out)
    if matrices.shape[2] == 1 and vectors.shape[-1] > 1:
        return np.matmul(matrices[:, :, 0], vectors, out=out)
    if size <= _SMALL:
        return np.einsum("ijb,...jb->...ib", matrices, vectors, out=out)
    columns = vectors.reshape(-1, *vectors.shape[-2:]).transpose(2, 1, 0)
    product = (blocks_first(matrices) @ np.ascontiguousarray(columns)).transpose(2, 1, 0)
    return np.positive(product.reshape(*vectors.shape[:-1], -1), out=out)


def multiply(first: Floats, *others: Floats) -> Floats:
    for other in others:
        if len(first) == 1:
            first = first * other
        elif len(first) <= _SMALL:
            first = np.einsum("ijb,jkb->ikb", first, other)
        else:
            first = blocks_last(blocks_first(first) @ blocks_first(other))
    return first


def sandwich(outer: Floats, inner: Floats) -> Floats:
    return multiply(outer, inner, transpose(outer))


def triangular_sandwich(lower: Floats, inner: Floats) -> Floats:
    """`sandwich` of a symmetric matrix; one large block uses the zeros of both matrices."""
    if len(lower) < _LARGE or lower.shape[2] > 1 or inner.shape[2] > 1:
        return sandwich(lower, inner)
    outer, middle = lower[:, :, 0], inner[:, :, 0]
    if np.count_nonzero(middle) < 0.02 * middle.size:
        right = sparse.csr_array(middle) @ outer.T
    else:
        right = blas.dtrmm(1.0, outer, middle, side=1, lower=1, trans_a=1)
    return blas.dtrmm(1.0, outer, right, lower=1)[:, :, None]


def cholesky(stack: Floats) -> tuple[Floats, Floats]:
    """The lower factor and its inverse."""
    size, count = stack.shape[1:]
    if size <= _SMALL and (count > 30 or size == 1):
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
