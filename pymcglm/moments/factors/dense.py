"""Blocks of one size, one in each column, whose matrices are held entry by entry.

A random intercept's matrices are diagonal in one basis, so two numbers serve for a block. Their
sums, products, inverses and factors are the same; only `ExchangeableSpace` knows the difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.moments import stacks
from pymcglm.moments.factors.base import Dispersion, Halves, Root, Space
from pymcglm.structures.kernels import Kernel


def predictor(
    matrices: Floats, kernels: Sequence[Kernel], tau: Floats
) -> tuple[Floats, list[Floats]]:
    """h(Omega) = sum_d tau_d Z_d + the kernels; and its derivative in each parameter."""
    linear = np.ones(len(tau), bool)
    for kernel in kernels:
        linear[kernel.where] = False
    total, slopes = np.einsum("d,dijb->ijb", tau[linear], matrices), list(matrices)
    for kernel in kernels:
        own, slopes[kernel.where.start : kernel.where.start] = kernel.at(tau)
        total = total + own
    return total, slopes


@dataclass(frozen=True)
class DenseSpace(Space):
    """The matrices Z are (D, m, m, B), or (D, m, m, 1) when the blocks share them."""

    size: int

    def factor(
        self, matrices: Floats, kernels: Sequence[Kernel], dispersion: Dispersion
    ) -> "DenseRoot":
        """F_i is the triangular half of root^-1 (d Sigma / di) root^-T."""
        link, tau, added, rates = dispersion
        total, slopes = predictor(matrices, kernels, tau)
        lower, omega = added is not None or link.name != "inverse", None
        if lower:
            whole, derivatives = link.omega(total, slopes)
            if added is not None:
                omega, whole = whole, whole + stacks.identity(len(added)) * added
            root, inverse = stacks.cholesky(whole)
            whitened = [stacks.triangular_sandwich(inverse, each) for each in derivatives]
        else:
            # The precision is G'G with G upper triangular, and the root is G^-1.
            inverse, root = map(stacks.transpose, stacks.cholesky(total))
            whitened = [-stacks.triangular_sandwich(stacks.transpose(root), z) for z in slopes]
        halves = []
        for rate in rates:
            if omega is None:
                halves.append(stacks.multiply(inverse * rate, root))
            else:
                change = stacks.triangular_sandwich(inverse, omega * (rate[:, None] + rate))
                halves.append(stacks.half(change, lower))
        halves += [stacks.half(change, lower) for change in whitened]
        return DenseRoot(self, root, inverse, lower, omega, DenseHalves(self, halves))

    def diagonals(self, matrices: Floats) -> Floats:
        return np.einsum("diib->dib", matrices)

    def products(self, halves: Sequence["DenseHalves"], weights: Floats) -> tuple[Floats, Floats]:
        matrices = np.array(np.broadcast_arrays(*(y for own in halves for y in own.matrices)))
        weights = weights.sum(keepdims=True) if matrices.shape[-1] == 1 else weights
        counted = (matrices * (self.multiplicity[:, None, None] * weights)).reshape(
            len(matrices), -1
        )
        return (
            counted @ matrices.reshape(counted.shape).T,
            counted @ matrices.swapaxes(1, 2).reshape(counted.shape).T,
        )

    def per_block(self, values: Floats) -> Floats:
        return values.sum(axis=-2)

    def leaders(self, rows: Ints) -> Ints:
        return rows[0]

    def block_weights(self, weights: Floats | None, count: int) -> Floats:
        return np.ones(count) if weights is None else weights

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

    def diagonals(self, matrices: Floats) -> Floats:
        return np.array([self.trace(each) for each in matrices])[:, None] / self.size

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


@dataclass(frozen=True)
class DenseHalves(Halves):
    space: DenseSpace
    matrices: list[Floats]

    def __len__(self) -> int:
        return len(self.matrices)

    def apply(self, vectors: Floats, out: Floats | None = None) -> Floats:
        if out is None:
            return np.array(
                np.broadcast_arrays(*(self.space.apply(y, vectors) for y in self.matrices))
            )
        for matrix, own in zip(self.matrices, out, strict=True):
            self.space.apply(matrix, vectors, own)
        return out

    def apply_transposed(self, vectors: Floats) -> Floats:
        return DenseHalves(self.space, list(map(stacks.transpose, self.matrices))).apply(vectors)

    def traces(self) -> Floats:
        return np.array(np.broadcast_arrays(*map(self.space.trace, self.matrices)))

    def squares(self, loads: Floats) -> Floats:
        total = np.zeros(1)
        for half in np.tensordot(loads, np.array(np.broadcast_arrays(*self.matrices)), 1):
            change = half + stacks.transpose(half)
            total = total + self.space.row_products(change, change).mean(axis=0)
        return total * self.space.size


@dataclass(frozen=True)
class DenseRoot(Root):
    space: DenseSpace
    matrix: Floats
    inverse: Floats
    lower: bool  # the side on which it is triangular
    omega: Floats | None  # only when a variance is added to it
    halves: DenseHalves

    def times(self, vectors: Floats) -> Floats:
        return self.space.apply(self.matrix, vectors)

    def transposed_times(self, vectors: Floats) -> Floats:
        return self.space.apply(stacks.transpose(self.matrix), vectors)

    def solve(self, vectors: Floats, out: Floats | None = None) -> Floats:
        return self.space.apply(self.inverse, vectors, out)

    def solve_transposed(self, vectors: Floats) -> Floats:
        return self.space.apply(stacks.transpose(self.inverse), vectors)

    def log_determinants(self) -> Floats:
        return self.space.multiplicity @ np.log(stacks.diagonal(self.matrix))

    def variances(self) -> Floats:
        return self.space.row_products(self.matrix, self.matrix)

    def precisions(self) -> Floats:
        back = stacks.transpose(self.inverse)
        return self.space.row_products(back, back)

    def overlaps(self) -> Floats:
        precision = stacks.multiply(stacks.transpose(self.inverse), self.inverse)
        return np.array([self.space.correlation_sums(precision, order) for order in (3, 4)])

    def diagonals(self, halves: DenseHalves) -> Floats:
        back = stacks.transpose(self.inverse)
        rows = (self.space.row_products(stacks.multiply(back, y), back) for y in halves.matrices)
        return np.array(np.broadcast_arrays(*rows))

    def pairings(
        self,
        halves: DenseHalves,
        coupling: float,
        own: bool,
        scale_rate: Floats,
        added_rate: Floats,
    ) -> Floats:
        partners = (y * coupling + own * stacks.transpose(y) for y in halves.matrices)
        return np.array([self.pairing(each, scale_rate, added_rate) for each in partners])

    def pairing(self, partner: Floats, scale_rate: Floats, added_rate: Floats) -> Floats:
        """<partner, F_l>."""
        back = stacks.transpose(self.inverse)
        if self.omega is None:  # F = root^-1 diag(scale_rate) root
            return scale_rate * self.space.row_products(stacks.multiply(back, partner), self.matrix)
        half = stacks.half(partner, self.lower)
        adjoint = stacks.sandwich(back, (half + stacks.transpose(half)) / 2)
        through_scale = 2 * scale_rate * np.sum(adjoint * self.omega, axis=1)
        return through_scale + added_rate * stacks.diagonal(adjoint)

    def largest_correlation(self) -> float:
        root = self.matrix[:, :, :1]
        first = self.space.dense(stacks.multiply(root, stacks.transpose(root)))[:, :, 0]
        spread = np.sqrt(np.diag(first))
        return float(np.abs(first / np.outer(spread, spread) - np.eye(len(first))).max())
