"""Symmetric matrices over the thousands of rhos that many responses have.

K(G) has the entry G_ac G_bd + G_ad G_bc for the pairs ab and cd. With x laid out as a symmetric X
whose diagonal is zero, K(G) x is the upper triangle of G X G. Information, variability and
covariance are each a multiple of one such K, plus terms of low rank.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, Ints, block_diagonal, record
from pymcglm._implicit import AnyMatrix, Implicit, unit_rows
from pymcglm.moments.estimator.information import invert_information

_ENTRIES_AT_ONCE = 250_000


@record
class PairKernel:
    """weight K(between)."""

    weight: float
    between: Floats
    inverse: Floats  # of `between`
    pairs: tuple[Ints, Ints]

    def times(self, columns: Floats) -> Floats:
        return self.weight * self._mapped(columns, solving=False)

    def solve(self, columns: Floats) -> Floats:
        return self._mapped(columns, solving=True) / self.weight

    @cached_property
    def hollowing(self) -> Floats:
        """With H the inverse: takes the diagonal of H Y H to that of the Y which would give it."""
        return invert_information(self.inverse**2)

    def _mapped(self, columns: Floats, solving: bool) -> Floats:
        (a, b), side = self.pairs, self.inverse if solving else self.between
        size, result = len(side), np.empty(columns.shape[::-1])
        upper, step = a * size + b, max(_ENTRIES_AT_ONCE // size**2, 1)
        for first in range(0, len(result), step):
            own = columns.T[first : first + step]
            whole = np.zeros((len(own), size**2))
            whole[:, upper] = whole[:, b * size + a] = own
            half = (whole.reshape(-1, size) @ side).reshape(-1, size, size)
            if solving:  # Y's diagonal is not given: it is the one that leaves X's zero
                half -= (np.einsum("kij,ij->kj", half, side) @ self.hollowing)[:, :, None] * side
            result[first : first + step] = (side @ half).reshape(len(own), -1).take(upper, axis=1)
        return result.T

    def block(self, rows: Ints, columns: Ints) -> Floats:
        (a, b), between = self.pairs, self.between
        at_c, at_d = self.weight * between[:, a[columns]], between[:, b[columns]]
        result = at_c[a[rows]]
        result *= at_d[b[rows]]
        for first in range(0, len(rows), step := _ENTRIES_AT_ONCE // len(columns) + 1):
            own = rows[first : first + step]
            result[first : first + step] += at_d[a[own]] * at_c[b[own]]
        return result

    def diagonal(self) -> Floats:
        (a, b), own = self.pairs, self.between.diagonal()
        return self.weight * (own[a] * own[b] + self.between[a, b] ** 2)


@record
class PairForm(Implicit):
    """The kernel on the rhos, plus T core T' with T = diag(I, basis, I); all over units units'."""

    kernel: PairKernel
    basis: Floats  # (rhos, k)
    core: Floats
    leading: int  # the parameters before the rhos
    units: Floats | float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.core) + len(self.basis) - self.basis.shape[1]
        return size, size

    @property
    def _rho(self) -> slice:
        return slice(self.leading, self.leading + len(self.basis))

    @property
    def _inner(self) -> slice:
        return slice(self.leading, self.leading + self.basis.shape[1])

    @property
    def _units(self) -> Floats:
        return np.broadcast_to(self.units, len(self))

    def spans(self) -> Floats:
        """T."""
        after = len(self.core) - self._inner.stop
        return block_diagonal(np.eye(self.leading), self.basis, np.eye(after))

    def times(self, columns: Floats) -> Floats:
        columns = columns / self._units[:, None]
        inner = self.core @ replaced(columns, self._rho, self.basis.T @ columns[self._rho])
        of_rhos = self.basis @ inner[self._inner] + self.kernel.times(columns[self._rho])
        return replaced(inner, self._inner, of_rhos) / self._units[:, None]

    def _rows_of(self, positions: Ints, inner: Floats) -> Floats:
        """Those rows of T @ inner."""
        rho, shift = self._rho, self._rho.stop - self._inner.stop
        is_rho = (positions >= rho.start) & (positions < rho.stop)
        if not is_rho.any():
            return inner[positions - shift * (positions >= rho.stop)]
        result = self.basis[np.where(is_rho, positions - rho.start, 0)] @ inner[self._inner]
        result[~is_rho] = self._rows_of(positions[~is_rho], inner)
        return result

    def block(self, rows: Ints, columns: Ints) -> Floats:
        result, rho = self._rows_of(rows, self._rows_of(columns, self.core).T), self._rho
        down, across = (np.flatnonzero((j >= rho.start) & (j < rho.stop)) for j in (rows, columns))
        if len(down) and len(across):
            own = self.kernel.block(rows[down] - rho.start, columns[across] - rho.start)
            result[np.ix_(down, across)] += own
        result /= self._units[rows, None]
        result /= self._units[columns]
        return result

    def diagonal(self) -> Floats:
        low = np.einsum("ij,ij->i", self.basis @ self.core[self._inner, self._inner], self.basis)
        whole = replaced(self.core.diagonal(), self._inner, self.kernel.diagonal() + low)
        return whole / self._units**2

    def solve_rhos(self, values: Floats, held: Ints) -> tuple[Floats, Floats]:
        """Solve with the rhos' block; and those of its eigenvalues, relative to the kernel, that
        may not be 1. The `held` rhos have no variance, and no value."""
        kernel, units = self.kernel, self._units[self._rho]
        basis = np.hstack([self.basis, unit_rows(held, len(values)).T])
        stand_ins = np.diag(kernel.diagonal()[held])
        core = block_diagonal(self.core[self._inner, self._inner], stand_ins)
        solved = kernel.solve(basis)
        coupling = np.eye(len(core)) + core @ (basis.T @ solved)
        values = values * units
        weights = np.linalg.solve(coupling, core @ (values @ solved))
        solution = kernel.solve(values[:, None])[:, 0] - solved @ weights
        return solution * units, np.linalg.eigvals(coupling).real


def in_units(covariance: AnyMatrix, units: Floats) -> AnyMatrix:
    if isinstance(covariance, PairForm):
        return replace(covariance, units=covariance.units * units)
    return covariance / np.outer(units, units)


def replaced(whole: Floats, part: slice, new: Floats) -> Floats:
    """With some rows replaced by any number of others."""
    return np.concatenate([whole[: part.start], new, whole[part.stop :]])
