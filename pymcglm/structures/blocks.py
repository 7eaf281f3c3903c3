"""Split the rows into independent blocks, and find the blocks whose matrices are equal."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymcglm._arrays import Floats, Ints, record
from pymcglm.structures.kernels import marks
from pymcglm.structures.matrices import Matrix

# Equal blocks are set apart when that saves more arithmetic than another batch costs.
_WORTH_SHARING = 20_000


@record
class Partition:
    """Each row's block and its place there. Rows keep the data's order within a block."""

    block: Ints
    position: Ints
    sizes: Ints
    order: Ints  # the rows, block after block

    def first_rows(self) -> Ints:
        return self.order[np.cumsum(self.sizes) - self.sizes]


@record
class BlockSet:
    """Blocks of one size, as (m, B) row numbers. If `equal`, they have the same matrices."""

    rows: Ints
    equal: bool


def partition(matrices: Sequence[Matrix], row_count: int) -> Partition:
    """The connected components of all the matrices together."""
    first, second = map(np.concatenate, zip(*(matrix.links() for matrix in matrices), strict=True))
    rows = np.arange(row_count)
    if np.array_equal(first, second):
        return Partition(rows, np.zeros_like(rows), np.ones_like(rows), rows)
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(row_count, row_count))
    return from_labels(connected_components(graph, directed=False)[1])


def from_labels(block: Ints) -> Partition:
    """The partition into the groups 0, 1, ..., none of which is empty."""
    rows = np.arange(len(block))
    sizes, order = np.bincount(block), np.argsort(block, kind="stable")
    position = np.empty_like(rows)
    position[order] = rows - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return Partition(block, position, sizes, order)


def blocks_by_size(split: Partition) -> Iterator[Ints]:
    """The (m, B) rows of all the blocks of each size m."""
    starts = np.cumsum(split.sizes) - split.sizes
    for size in np.flatnonzero(np.bincount(split.sizes)):
        yield split.order[starts[split.sizes == size] + np.arange(size)[:, None]]


def block_sets(split: Partition, matrices: Sequence[Matrix], fewest: int = 0) -> Iterator[BlockSet]:
    """Equal blocks are set apart from others of their size only if there are `fewest` of them."""
    prints = _fingerprints(split, matrices)
    for rows in blocks_by_size(split):
        own = prints[split.block[rows[0]]]
        if (own == own[0]).all():
            yield BlockSet(rows, True)
            continue
        pattern = pd.factorize(own)[0]
        counts = np.bincount(pattern)
        common = ((counts - 1) * float(len(rows)) ** 3 >= _WORTH_SHARING) & (counts >= fewest)
        for number in np.flatnonzero(common):
            yield BlockSet(rows[:, pattern == number], True)
        if not common.all():
            yield BlockSet(rows[:, ~common[pattern]], False)


def _fingerprints(split: Partition, matrices: Sequence[Matrix]) -> np.ndarray:
    """A 64-bit hash of each block's matrices: u'Zv for fixed random u and v, mixed over Z."""
    left, right = _probes(int(split.sizes.max()))[:, split.position]
    marked = (mark for each in matrices for mark in marks(each))
    forms = (np.bincount(split.block, left * mark.times(right)).view(np.uint64) for mark in marked)
    return functools.reduce(lambda prints, form: pd.util.hash_array(prints) ^ form, forms)


@functools.lru_cache(8)
def _probes(size: int) -> Floats:
    return np.random.default_rng(0).uniform(1, 2, (2, size))


def exchangeable_form(split: Partition, matrix: Matrix) -> Floats | None:
    """If every block is a I + b 11', its eigenvalues (2, blocks) on the mean and on the rest."""

    def per_block(values: Floats) -> Floats:
        return np.bincount(split.block, values) / split.sizes

    ones = np.ones(len(split.block))
    probe = np.random.default_rng(0).normal(size=len(ones))
    probe -= per_block(probe)[split.block]
    images = matrix.times(ones), matrix.times(probe)
    on_rest = per_block(images[1] * probe) / np.maximum(per_block(probe**2), 1e-300)
    values = np.array([per_block(images[0]), on_rest])
    size = np.abs(values).max(axis=0)
    for value, vector, image in zip(values, (ones, probe), images, strict=True):
        if (np.abs(image - value[split.block] * vector) > 1e-11 * size[split.block]).any():
            return None
    return np.where(np.abs(values) < 1e-13 * size, 0, values)
