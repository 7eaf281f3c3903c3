"""Blocks of one size, one in each column, whose matrices are held entry by entry.

A random intercept's matrices are diagonal in one basis, so two numbers serve for a block. Their
sums, products, inverses and factors are the same; only `ExchangeableSpace` knows the difference.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, Ints, record
from pymcglm.moments import stacks
from pymcglm.moments.factors.base import Dispersion, Halves, Root, Space
from pymcglm.moments.factors.postponed import Postponed
from pymcglm.moments.model.covariance_links import CovarianceLink
from pymcglm.structures.kernels import Kernel

_MOST_CROSSED = 1_500  # values in a block, whose cross-products are held


def predictor(matrices: Floats, kernels: Sequence[Kernel], tau: Floats) -> tuple[Floats, Floats]:
    """h(Omega) = sum_d tau_d Z_d + the kernels; and its derivative in each parameter."""
    if not kernels:
        return (tau @ matrices.reshape(len(tau), -1)).reshape(matrices.shape[1:]), matrices
    linear = np.ones(len(tau), bool)
    for kernel in kernels:
        linear[kernel.where] = False
    total, slopes = np.einsum("d,dijb->ijb", tau[linear], matrices), list(matrices)
    for kernel in kernels:
        own, slopes[kernel.where.start : kernel.where.start] = kernel.at(tau)
        total = total + own
    return total, stacks.joined([slope[None] for slope in slopes])


def _through_link(link: CovarianceLink, total: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    if link.name == "identity":
        return total, slopes
    omega, derivatives = link.omega(total, list(slopes))
    return omega, np.array(derivatives)


@record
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
            whole, slopes = _through_link(link, total, slopes)
            if added is not None:
                omega, whole = whole, whole + stacks.identity(len(added)) * added
            root, inverse = stacks.cholesky(whole)
            parts = [stacks.half_sandwiches(inverse, slopes, lower)]
        else:
            # The precision is G'G with G upper triangular, and the root is G^-1.
            inverse, root = map(stacks.transpose, stacks.cholesky(total))
            parts = [stacks.half_sandwiches(stacks.transpose(root), slopes, lower)]
            parts[0] *= -1
        if rates:
            rate = np.array(rates)[:, None]
            if omega is None:
                parts.insert(0, stacks.multiply(inverse * rate, root))
            else:
                change = omega * (stacks.transpose(rate) + rate)
                parts.insert(0, stacks.half_sandwiches(inverse, change, lower))
        return DenseRoot(self, root, inverse, lower, omega, DenseHalves(self, parts))

    def diagonals(self, matrices: Floats) -> Floats:
        return stacks.diagonal(matrices)

    def products(self, halves: Sequence["DenseHalves"], weights: Floats) -> tuple[Floats, Floats]:
        matrices = stacks.joined([part for own in halves for part in own.parts])
        weights = weights.sum(keepdims=True) if matrices.shape[-1] == 1 else weights
        counted = matrices * (self.multiplicity[:, None, None] * weights)
        counted = counted.reshape(len(matrices), -1)
        inner = counted @ matrices.reshape(counted.shape).T
        if self.size == 1:
            return inner, inner
        return inner, counted @ stacks.transpose(matrices).reshape(counted.shape).T

    def forms(
        self,
        halves: Sequence["DenseHalves"],
        owners: Sequence[slice],
        vectors: Floats,
        others: Floats,
    ) -> tuple[Floats, Floats | Postponed]:
        """An F that the blocks share sees their vectors only through their cross-products."""
        count, size, blocks = vectors.shape
        acting = [(part, o) for own, o in zip(halves, owners, strict=True) for part in own.parts]
        lengths = [len(part) * (owned.stop - owned.start) for part, owned in acting]
        shared = [part.shape[-1] == 1 for part, _ in acting]
        if not self._crossing_pays(sum(itertools.compress(lengths, shared)), count, blocks):
            return super().forms(halves, owners, vectors, others)
        crossed = vectors.reshape(-1, blocks) @ others.reshape(-1, blocks).T
        if size == 1 and all(shared):
            forms = [(part[:, 0] * crossed[owned]).reshape(-1, count) for part, owned in acting]
            return crossed, np.concatenate(forms)
        crossed = crossed.reshape(count, size, count, size).transpose(3, 1, 0, 2)
        forms = []
        for (part, owned), is_shared in zip(acting, shared, strict=True):
            if is_shared:
                own = part.reshape(len(part), -1) @ crossed[:, :, owned].reshape(size**2, -1)
            else:
                own = self.apply_each(part, vectors[owned]).reshape(-1, size * blocks)
                own = own @ others.reshape(count, -1).T
            forms.append(own.reshape(-1, count))
        return crossed.trace(), np.concatenate(forms)

    def _crossing_pays(self, moved: int, count: int, blocks: int) -> bool:
        """In place of moving that many of the `count` vectors, whose thin products run slower."""
        size = self.size
        if size == 1:
            return moved > 0
        crossing = count * size * (count * blocks / 2 + moved)
        moving = blocks * (count**2 / 2 + moved * (size + count))
        return count * size <= _MOST_CROSSED and crossing < 2 * moving * (moved > 0)

    def per_block(self, values: Floats) -> Floats:
        return values.sum(axis=-2)

    def leaders(self, rows: Ints) -> Ints:
        return rows[0]

    def block_weights(self, weights: Floats | None, count: int) -> Floats:
        return np.ones(count) if weights is None else weights

    @cached_property
    def multiplicity(self) -> Floats:
        """How often each diagonal entry counts in a trace."""
        return np.ones(self.size)

    def apply(self, matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
        return self.apply_each(matrices[None], vectors, None if out is None else out[None])[0]

    def apply_each(self, matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
        return stacks.apply_each(matrices, vectors, out)

    def dense(self, matrices: Floats) -> Floats:
        return matrices

    def trace(self, matrices: Floats) -> Floats:
        return matrices.trace(0, -3, -2)

    def row_products(self, first: Floats, second: Floats) -> Floats:
        """The diagonal of first @ second'."""
        return np.einsum("...ijb,...ijb->...ib", first, second)

    def correlation_sums(self, matrices: Floats, power: int) -> Floats:
        """Each row's sum of |correlation|^power."""
        spread = np.sqrt(stacks.diagonal(matrices))
        return np.sum((np.abs(matrices) / (spread[:, None] * spread)) ** power, axis=1)


@record
class ScalarSpace(DenseSpace):
    """Blocks of one row, whose matrices are numbers."""

    def factor(
        self, matrices: Floats, kernels: Sequence[Kernel], dispersion: Dispersion
    ) -> "DenseRoot":
        link, tau, added, rates = dispersion
        omega, slopes = _through_link(link, *predictor(matrices, kernels, tau))
        whole = omega if added is None else omega + added
        least, most = (whole.item(),) * 2 if whole.size == 1 else (whole.min(), whole.max())
        if not (least > 0 and most < np.inf):
            raise stacks.OutsideRegion
        root, precision = np.sqrt(whole), 1 / whole
        if rates and precision.size > 1:  # in one array, which is never joined again
            halves = np.empty((len(rates) + len(slopes), *precision.shape))
            for k, rate in enumerate(rates):
                np.multiply(rate, omega * precision, out=halves[k])
            np.multiply(slopes / 2, precision, out=halves[len(rates) :])
            parts = [halves]
        else:
            parts = [slopes / 2 * precision]
            if rates:
                parts.insert(0, np.array(rates)[:, None] * (omega * precision))
        own = None if added is None else omega
        return DenseRoot(self, root, root * precision, True, own, DenseHalves(self, parts))

    def trace(self, matrices: Floats) -> Floats:
        return matrices[..., 0, 0, :]


@record
class ExchangeableSpace(DenseSpace):
    """A matrix is diag(a, b): a on the block's mean, and b on the m - 1 deviations from it."""

    def diagonals(self, matrices: Floats) -> Floats:
        return self.trace(matrices)[:, None] / self.size

    def _crossing_pays(self, moved: int, count: int, blocks: int) -> bool:
        return False

    @cached_property
    def multiplicity(self) -> Floats:
        return np.array([1.0, self.size - 1])

    def apply_each(self, matrices: Floats, vectors: Floats, out: Floats | None = None) -> Floats:
        spread = matrices[(slice(None), *[None] * (vectors.ndim - 1))]
        on_mean, on_rest = spread[..., 0, 0, :], spread[..., 1, 1, :]
        shift = (on_mean - on_rest) * vectors.mean(axis=-2, keepdims=True)
        return np.add(on_rest * vectors, shift, out=out)

    def dense(self, matrices: Floats) -> Floats:
        on_mean, on_rest = stacks.diagonal(matrices)
        return on_rest * stacks.identity(self.size) + (on_mean - on_rest) / self.size

    def trace(self, matrices: Floats) -> Floats:
        return self.multiplicity @ stacks.diagonal(matrices)

    def row_products(self, first: Floats, second: Floats) -> Floats:
        return self.trace(first * second)[..., None, :] / self.size

    def correlation_sums(self, matrices: Floats, power: int) -> Floats:
        on_mean, on_rest = stacks.diagonal(matrices)
        correlation = np.abs(on_mean - on_rest) / self.trace(matrices)
        return (1 + (self.size - 1) * correlation**power)[None]


@dataclass
class DenseHalves(Halves):
    space: DenseSpace
    parts: list[Floats]  # each (n, m, m, B): the blocks may share the taus' and not the powers'

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def apply(self, vectors: Floats, out: Floats | None = None) -> Floats:
        if out is None:
            return stacks.joined([self.space.apply_each(part, vectors) for part in self.parts])
        end = 0
        for part in self.parts:
            self.space.apply_each(part, vectors, out[end : (end := end + len(part))])
        return out

    def apply_transposed(self, vectors: Floats) -> Floats:
        return DenseHalves(self.space, list(map(stacks.transpose, self.parts))).apply(vectors)

    def traces(self) -> Floats:
        return stacks.joined([self.space.trace(part) for part in self.parts])

    def squares(self, loads: Floats) -> Floats:
        halves = np.tensordot(loads, stacks.joined(self.parts), 1)
        changes = halves + stacks.transpose(halves)
        return self.space.row_products(changes, changes).sum(axis=0).mean(axis=0) * self.space.size


@record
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
        if self.space.size == 1:
            return np.multiply(vectors, self.inverse[0], out=out)
        return self.space.apply(self.inverse, vectors, out)

    def solve_scaled(self, vectors: Floats, factors: Floats, out: Floats) -> Floats:
        if self.space.size == 1:
            return np.multiply(vectors, factors * self.inverse[0], out=out)
        return super().solve_scaled(vectors, factors, out)

    def solve_transposed(self, vectors: Floats) -> Floats:
        return self.space.apply(stacks.transpose(self.inverse), vectors)

    def log_determinants(self) -> Floats:
        if self.space.size == 1:
            return np.log(self.matrix[0, 0])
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
        rows = [self.space.row_products(stacks.multiply(back, y), back) for y in halves.parts]
        return stacks.joined(rows)

    def pairings(
        self,
        halves: DenseHalves,
        coupling: float,
        own: bool,
        scale_rate: Floats,
        added_rate: Floats,
    ) -> Floats:
        partners = (y * coupling + own * stacks.transpose(y) for y in halves.parts)
        return stacks.joined([self.pairing(each, scale_rate, added_rate) for each in partners])

    def pairing(self, partner: Floats, scale_rate: Floats, added_rate: Floats) -> Floats:
        """<partner, F_l>, for n partners."""
        back = stacks.transpose(self.inverse)
        if self.omega is None:  # F = root^-1 diag(scale_rate) root
            return scale_rate * self.space.row_products(stacks.multiply(back, partner), self.matrix)
        half = stacks.half(partner, self.lower)
        adjoint = stacks.sandwich(back, (half + stacks.transpose(half)) / 2)
        through_scale = 2 * scale_rate * self.space.row_products(adjoint, self.omega)
        return through_scale + added_rate * stacks.diagonal(adjoint)

    def largest_correlation(self) -> float:
        root = self.matrix[:, :, :1]
        first = self.space.dense(stacks.multiply(root, stacks.transpose(root)))[:, :, 0]
        spread = np.sqrt(np.diag(first))
        return float(np.abs(first / np.outer(spread, spread) - np.eye(len(first))).max())
