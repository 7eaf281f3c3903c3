"""One response's unstructured covariance, whose many matrices Z have an entry or two each.

With one response only F + F' counts, so F can be root^-1 Z root^-T / 2. Its sums are then entries
of S = (root root')^-1 and of cross-products, laid out over the occasions, and need no F itself.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, Ints, record
from pymcglm.moments import stacks
from pymcglm.moments.factors.base import Dispersion
from pymcglm.moments.factors.dense import DenseHalves, DenseRoot, DenseSpace
from pymcglm.moments.factors.postponed import Postponed, pooled
from pymcglm.structures.kernels import Kernel

_SPARSE_FROM = 100  # pairs of occasions
_ROUNDING = 1e-15  # what making the matrices orthonormal leaves in place of a zero


class Tables:
    """The working Z at each pair of occasions (i, j). `numbers` and `entries` are as in
    `OccasionForm`, and Z is the sum of loads times (E_ij + E_ji)."""

    def __init__(self, numbers: Ints, entries: Floats) -> None:
        sizes, (i, j) = np.abs(entries), np.triu_indices(len(numbers))
        self.entries = entries * (sizes > _ROUNDING * sizes.max(axis=1, keepdims=True))
        self.numbers, self.pairs = numbers, (i, j)
        loads = self.entries * np.where(i == j, 0.5, 1)
        self.loads = loads if len(i) < _SPARSE_FROM else sparse.csr_array(loads)
        # Where S_ik S_jl and S_il S_jk lie among the products of S's entries.
        self.straight = numbers[i][:, i] * len(i) + numbers[j][:, j]
        self.swapped = numbers[i][:, j] * len(i) + numbers[j][:, i]

    def products(self, crossed: Floats) -> Floats:
        """tr(F_a F_b), from the cross-products of S's entries.

        tr(S (E_ij + E_ji) S (E_kl + E_lk)) is 2 (S_ik S_jl + S_il S_jk).
        """
        paired = crossed.take(self.straight, mode="clip")
        paired += crossed.take(self.swapped, mode="clip")
        return self.loads @ (self.loads @ paired).T / 2

    def forms(self, crossed: Floats) -> Floats:
        """(F v)' w, from the cross-products of root^-T v and root^-T w over the occasions."""
        (i, j), size = self.pairs, len(self.numbers)
        count = len(crossed) // size
        met = crossed.reshape(size, count, size, count)[i, :, j]
        forms = (self.loads @ met.reshape(len(i), -1)).reshape(-1, count, count)
        return (forms + forms.mT).reshape(-1, count) / 2


@record
class OccasionMatrices:
    tables: Tables
    occasions: Ints  # (m, B), or (m, 1) when the blocks share them

    @cached_property
    def numbers(self) -> Ints:
        return self.tables.numbers[self.occasions[:, None], self.occasions]

    def on_occasions(self, vectors: Floats) -> Floats:
        """(k, m, B) vectors as (T k, B), with zeros at the occasions that a block lacks."""
        count, _, blocks = vectors.shape
        spread = np.zeros((len(self.tables.numbers), count, blocks))
        if self.occasions.shape[1] == 1:
            spread[self.occasions[:, 0]] = vectors.swapaxes(0, 1)
        else:
            spread[self.occasions, :, np.arange(blocks)] = vectors.transpose(1, 2, 0)
        return spread.reshape(-1, blocks)


class OccasionHalves(DenseHalves):
    def __init__(self, space: DenseSpace, matrices: OccasionMatrices, inverse: Floats) -> None:
        self.space, self.matrices, self.inverse = space, matrices, inverse

    def __len__(self) -> int:
        return len(self.matrices.tables.entries)

    @cached_property
    def parts(self) -> list[Floats]:  # type: ignore[override]
        halved = self.matrices.tables.entries / 2
        return [stacks.sandwich(self.inverse, halved[:, self.matrices.numbers])]

    @cached_property
    def precisions(self) -> Floats:
        """S at each pair of occasions, for each block."""
        blocks = np.arange(self.inverse.shape[-1])
        entries = np.zeros((self.matrices.tables.entries.shape[1], len(blocks)))
        whole = stacks.multiply(stacks.transpose(self.inverse), self.inverse)
        entries[self.matrices.numbers, blocks] = whole
        return entries

    def traces(self) -> Floats:
        return self.matrices.tables.loads @ self.precisions


@record
class OccasionSpace(DenseSpace):
    """For the identity link, and no free power."""

    def factor(self, matrices: Any, kernels: Sequence[Kernel], dispersion: Dispersion) -> DenseRoot:
        omega, added = (
            (dispersion.tau @ matrices.tables.entries)[matrices.numbers],
            dispersion.added,
        )
        whole = omega if added is None else omega + stacks.identity(self.size) * added
        root, inverse = stacks.cholesky(whole)
        halves = OccasionHalves(self, matrices, inverse)
        return DenseRoot(self, root, inverse, True, None if added is None else omega, halves)

    def diagonals(self, matrices: Any) -> Floats:
        return matrices.tables.entries[:, stacks.diagonal(matrices.numbers)]

    def products(self, halves: Sequence[Any], weights: Floats) -> tuple[Any, Any]:
        entries, tables = halves[0].precisions, halves[0].matrices.tables
        weights = weights.sum(keepdims=True) if entries.shape[-1] == 1 else weights
        inner = pooled(tables.products, entries * weights, entries)
        return inner, inner

    def forms(
        self, halves: Sequence[Any], owners: Sequence[slice], vectors: Floats, others: Floats
    ) -> tuple[Floats, Floats | Postponed]:
        matrices, back = halves[0].matrices, stacks.transpose(halves[0].inverse)
        left = matrices.on_occasions(stacks.apply(back, vectors))
        right = left if others is vectors else matrices.on_occasions(stacks.apply(back, others))
        gram = vectors.reshape(len(vectors), -1) @ others.reshape(len(others), -1).T
        return gram, pooled(matrices.tables.forms, left, right)
