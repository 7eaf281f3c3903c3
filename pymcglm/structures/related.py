"""Structures from given relations between rows: neighbours, twins, and the user's matrices."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pymcglm._arrays import Bools, Ints
from pymcglm._errors import InputError, check_choice, check_flag, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.design.values import as_factor
from pymcglm.structures.base import Structure, description
from pymcglm.structures.groups import Group, group_codes, group_nodes
from pymcglm.structures.matrices import Component, Diagonal, Sparse
from pymcglm.structures.serial import pairs_within

# What a dizygotic pair shares of each source; a monozygotic pair shares all of it.
_DIZYGOTIC_SHARE = {"A": 0.5, "C": 1.0, "D": 0.25}


@description
class CAR(Structure):
    """A conditional autoregressive field; use ``covariance="inverse"``.

    The matrices are D, which holds the counts of neighbours, and -W, where W marks neighbours.

    Parameters
    ----------
    neighbours : list of lists of int, or matrix
        For each row of the data, the positions of its neighbours, counting from 0. Or W itself,
        as an array or a sparse matrix.
    intrinsic : bool
        Use the one matrix D - W. It is singular, and needs `Identity` beside it.
    """

    neighbours: Any
    intrinsic: bool = False

    def __post_init__(self) -> None:
        check_flag("intrinsic", self.intrinsic)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        adjacency = self.neighbours
        if not hasattr(adjacency, "shape") or len(adjacency.shape) == 1:
            adjacency = adjacency_matrix(adjacency, first=0)
        size = len(evaluator.frame)
        adjacency = checked_matrix(adjacency, size, np.arange(size), "CAR's neighbour matrix")
        if adjacency.diagonal().any():
            row = np.flatnonzero(adjacency.diagonal())[0]
            raise InputError(f"In CAR, row {row} is its own neighbour. Remove that entry.")
        counts, adjacency = adjacency.sum(axis=1)[rows], adjacency[rows][:, rows]
        if self.intrinsic:
            precision = sparse.csr_array(sparse.diags_array(counts) - adjacency)
            return [Component("car", "car", Sparse(precision))]
        return [
            Component("car", "car:diagonal", Diagonal(counts)),
            Component("car", "car:neighbours", Sparse(-adjacency)),
        ]


@description
class Twin(Structure):
    """The variance components of a twin study: E (the identity), then A, then C or D.

    Parameters
    ----------
    pair : str
        The column that names each pair. A pair may have lost one twin.
    zygosity : str
        A column that holds "mz" and "dz", in either case.
    model : {"ACE", "ADE", "AE", "CE", "E"}
    """

    pair: Group
    zygosity: str
    model: str = "ACE"

    def __post_init__(self) -> None:
        check_choice("twin model", self.model, ["ACE", "ADE", "AE", "CE", "E"])

    def _groups(self, evaluator: Evaluator) -> list[list[Node]]:
        return [group_nodes(self.pair, evaluator)]

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.pair, evaluator), evaluator.node(self.zygosity)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        pairs = group_codes(self.pair, evaluator, rows)
        evaluator.refuse(
            group_nodes(self.pair, evaluator)[0],
            rows[np.bincount(pairs)[pairs] > 2],
            "names a pair of more than two twins",
        )
        node = evaluator.node(self.zygosity)
        dizygotic = is_dizygotic(self.zygosity, evaluator, rows)
        first, second = pairs_within(pairs, repr(self))
        mixed = dizygotic[first] != dizygotic[second]
        evaluator.refuse(node, rows[second[mixed]], "differs between the twins of a pair")
        components = [Component("E", "E", Diagonal(np.ones(len(rows))))]
        for source in self.model[:-1]:
            share = np.where(dizygotic[first], _DIZYGOTIC_SHARE[source], 1.0)
            between = Sparse.from_pairs(first, second, share, len(rows)).values
            matrix = sparse.csr_array(between + sparse.eye_array(len(rows)))
            components.append(Component(source, source, Sparse(matrix)))
        return components


@description
class Known(Structure):
    """Your own symmetric matrices, with a row and a column for each row of the data.

    Rows that are dropped as incomplete are dropped from the matrices too.

    Parameters
    ----------
    matrices : matrix, or list or dict of matrices
        Dense or sparse. The keys of a dict name the taus.
    names : str or list of str, optional
        Names for the taus; by default Z0, Z1, ...
    """

    matrices: Any
    names: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.names, Collection | None):
            raise InputError(f"Known's names must be text, or a list of it, not {self.names!r}.")

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        given, names = self.matrices, [self.names] if isinstance(self.names, str) else self.names
        if isinstance(given, dict):
            given, names = list(given.values()), names or list(given)
        elif not isinstance(given, list | tuple) or (given and np.ndim(given[0]) == 1):
            given = [given]
        names = names or [f"Z{number}" for number in range(len(given))]
        if len(names) != len(given) or not given:
            raise InputError(f"Known has {len(given)} matrices and {len(names)} names.")
        components = []
        for name, matrix in zip(map(str, names), given, strict=True):
            checked = checked_matrix(matrix, len(evaluator.frame), rows, f"The matrix '{name}'")
            components.append(Component(name, name, Sparse(checked)))
        return components


def is_dizygotic(zygosity: str, evaluator: Evaluator, rows: Ints) -> Bools:
    factor = as_factor(evaluator.finite(evaluator.node(zygosity), rows))
    if others := [level for level in factor.used_levels() if level.lower() not in ("mz", "dz")]:
        raise InputError(f"'{zygosity}' must hold 'mz' and 'dz', but holds {listing(others)}.")
    return np.array([level.lower() == "dz" for level in factor.levels])[factor.codes]


def adjacency_matrix(neighbours: Any, first: int) -> sparse.csr_array:
    """W, from lists of positions that count from `first`."""
    try:
        lists = [np.unique(np.asarray(each, dtype=float)) for each in neighbours]
        columns = np.concatenate(lists) - first
    except (TypeError, ValueError):
        raise InputError("The neighbours must be one list of row numbers for each row.") from None
    rows = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    outside = ~np.isin(columns, np.arange(len(lists)))
    if outside.any():
        raise InputError(
            f"Row {rows[outside][0] + first} has the neighbour {columns[outside][0] + first:g}, "
            f"but rows count from {first} to {len(lists) - 1 + first} here."
        )
    entries = (np.ones(len(rows)), (rows, columns.astype(int)))
    return sparse.csr_array(entries, shape=(len(lists), len(lists)))


def checked_matrix(matrix: Any, size: int, rows: Ints, owner: str) -> sparse.csr_array:
    """Some rows and columns of a size x size matrix, which must be finite and symmetric there."""
    try:
        values: Any = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{owner} must be a matrix of numbers.") from None
    if values.shape != (size, size):
        raise InputError(
            f"{owner} has the wrong size: its shape is {values.shape}, but the data have {size} "
            "rows. Give it a row and a column for each row of the data, incomplete ones too."
        )
    result: Any = values if _is_tidy(values) else _tidied(values)
    if len(rows) < size:
        result = _tidied(result[rows][:, rows])
    if not np.isfinite(result.data).all():
        row = rows[result.tocoo().row[~np.isfinite(result.data)][0]]
        raise InputError(
            f"{owner} is missing or infinite in row {row}, counting from 0. Correct it, or drop "
            "that row of the data before building the matrix."
        )
    if np.array_equal(*Sparse(result).links()):  # diagonal
        return result
    mirror = result.tocsc()  # its arrays are those of the transpose, by rows
    arrays = "indptr", "indices", "data"
    if all(np.array_equal(getattr(result, name), getattr(mirror, name)) for name in arrays):
        return result
    gap = sparse.coo_array(abs(result - result.T))
    if gap.data.max() > 1e-10 * np.abs(result.data).max():
        row, column = gap.row[gap.data.argmax()], gap.col[gap.data.argmax()]
        raise InputError(
            f"{owner} is not symmetric: entry ({rows[row]}, {rows[column]}), counting from 0, is "
            f"{result[row, column]:g} and its mirror is {result[column, row]:g}. Correct one."
        )
    return _tidied((result + result.T) / 2)


def _is_tidy(matrix: Any) -> bool:
    is_floats = isinstance(matrix, sparse.csr_array) and matrix.dtype == float
    return is_floats and matrix.has_canonical_format and matrix.data.all()


def _tidied(matrix: Any) -> sparse.csr_array:
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result
