"""Matrices that are too large to form, and stand where arrays do.

Products, diagonals and blocks are cheap. Any other use of one forms it, if memory allows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pymcglm._arrays import Floats, Ints
from pymcglm._memory import check_memory

AnyMatrix: TypeAlias = Any  # Floats, or an Implicit


class Implicit(NDArrayOperatorsMixin, ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def times(self, columns: Floats) -> Floats: ...

    def transposed_times(self, columns: Floats) -> Floats:
        """The default is for a symmetric matrix."""
        return self.times(columns)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self.times(unit_rows(columns, self.shape[1]).T)[rows]

    def diagonal(self) -> Floats:
        return self.copy().diagonal()

    def copy(self) -> Floats:
        """As an array."""
        check_memory(
            24.0 * self.size,
            f"The whole matrix over {len(self):,} parameters",
            "Ask about fewer of them at once, or fit fewer responses.",
        )
        return self[:]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def T(self) -> Floats:
        return self.copy().T

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Floats:
        """Rows; or a block, by two slices or by `np.ix_`."""
        keys = key if isinstance(key, tuple) else (key, slice(None))
        rows, columns = (np.arange(n)[own] for n, own in zip(self.shape, keys, strict=True))
        block = self.block(rows.ravel(), columns.ravel())
        return block.reshape([own.size for own in (rows, columns) if own.ndim])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.copy()

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and not options:
            left, right = inputs
            if left is self:
                return _on_columns(self.times, np.asarray(right))
            return _on_columns(self.transposed_times, np.asarray(left).T).T
        formed = (each.copy() if isinstance(each, Implicit) else each for each in inputs)
        return getattr(ufunc, method)(*formed, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.diag and len(args) == 1 and not options:
            return self.diagonal()
        return function._implementation(*args, **options)


def _on_columns(function: Any, vectors: Floats) -> Floats:
    return function(vectors) if vectors.ndim == 2 else function(vectors[:, None])[:, 0]


def unit_rows(positions: Any, size: int) -> Floats:
    """Those rows of the identity."""
    rows = np.zeros((len(positions), size))
    rows[np.arange(len(positions)), positions] = 1
    return rows


@dataclass(frozen=True, eq=False)
class Sparse(Implicit):
    """Its blocks and products are arrays, unlike scipy's."""

    entries: Any  # compressed rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    def times(self, columns: Floats) -> Floats:
        return self.entries @ columns

    def transposed_times(self, columns: Floats) -> Floats:
        used = np.flatnonzero(columns.any(axis=1))
        return self.entries[used].T @ columns[used]

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self.entries[rows][:, columns].toarray()

    def diagonal(self) -> Floats:
        return self.entries.diagonal()

    def __mul__(self, factors: Any) -> "Sparse":
        return Sparse((self.entries * factors).tocsr())

    def __pow__(self, power: Any) -> "Sparse":
        return Sparse(self.entries.power(power))


def solve_transposed(matrix: AnyMatrix, right: Floats) -> Floats:
    if not isinstance(matrix, Sparse):
        return np.linalg.solve(matrix.T, right)
    from scipy.sparse.linalg import spsolve

    return spsolve(matrix.entries.T, right)
