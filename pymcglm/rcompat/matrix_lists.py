"""Lists of matrices, which join as they do under R's c()."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse


def flattened(given: Any) -> list[Any]:
    """The matrices in lists of any depth. A list of rows of numbers is one matrix."""
    parts = list(given.values()) if isinstance(given, Mapping) else given
    if not isinstance(parts, list | tuple) or (len(parts) and _is_row(parts[0])):
        return [given]
    return [matrix for part in parts for matrix in flattened(part)]


def as_sparse(matrix: Any) -> sparse.csr_array:
    values: Any = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    return sparse.csr_array(values)


def _is_row(part: Any) -> bool:
    if isinstance(part, list | tuple):
        return bool(part) and np.isscalar(part[0])
    return getattr(part, "ndim", None) == 1


class Matrices(list[Any]):
    """A list whose + also takes a lone matrix, on either side."""

    # numpy and pandas would otherwise add their matrix to each of ours.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __add__(self, other: Any) -> "Matrices":
        return Matrices([*self, *flattened(other)])

    def __radd__(self, other: Any) -> "Matrices":
        return Matrices([*flattened(other), *self])

    def __iadd__(self, other: Any) -> "Matrices":  # type: ignore[misc]
        self.extend(flattened(other))
        return self
