"""How a batch's small matrices act on its rows: entry by entry, or through the blocks' low rank.

Sums, products, inverses and factors of the matrices are the same in both. Only the operations
here need to know the difference.
"""

from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments import stacks


@dataclass(frozen=True)
class DenseSpace:
    """The matrices are the (m, m) blocks themselves."""

    size: int

    @property
    def multiplicity(self) -> Floats:
        """How often each diagonal entry counts in a trace."""
        return np.ones(self.size)

    def apply(self, matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
        return stacks.apply(matrices, vectors, out)

    def dense(self, matrices: Floats) -> Floats:
        return matrices

    def trace(self, matrices: Floats) -> Floats:
        return self.multiplicity @ stacks.diagonal(matrices)

    def row_products(self, first: Floats, second: Floats) -> Floats:
        """The diagonal of first @ second'."""
        return np.sum(first * second, axis=1)

    def correlation_sums(self, matrices: Floats, power: int) -> Floats:
        """Each row's sum of |correlation|^power."""
        spread = np.sqrt(stacks.diagonal(matrices))
        return np.sum((np.abs(matrices) / (spread[:, None] * spread)) ** power, axis=1)


@dataclass(frozen=True)
class ExchangeableSpace(DenseSpace):
    """A matrix is diag(a, b): a on the block's mean, and b on the m - 1 deviations from it."""

    @property
    def multiplicity(self) -> Floats:
        return np.array([1.0, self.size - 1])

    def apply(self, matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
        on_mean, on_rest = stacks.diagonal(matrices)
        shift = (on_mean - on_rest) * vectors.mean(axis=-2, keepdims=True)
        return np.add(on_rest * vectors, shift, out=out)

    def dense(self, matrices: Floats) -> Floats:
        on_mean, on_rest = stacks.diagonal(matrices)
        return on_rest * stacks.identity(self.size) + (on_mean - on_rest) / self.size

    def row_products(self, first: Floats, second: Floats) -> Floats:
        return self.trace(first * second)[None] / self.size

    def correlation_sums(self, matrices: Floats, power: int) -> Floats:
        on_mean, on_rest = stacks.diagonal(matrices)
        correlation = np.abs(on_mean - on_rest) / self.trace(matrices)
        return (1 + (self.size - 1) * correlation**power)[None]
