"""Columns that the factors' layout makes redundant: empty cells, and nested factors.

They are left out, as by R's lm. Columns that only the covariates' values make redundant are not.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.matrix import Design
from pymcglm.design.rank import independent_columns
from pymcglm.design.syntax import Node, deparse
from pymcglm.design.values import Basis, Factor, Logical, Value

_ROUNDING = 1e-8  # among columns of one size


@dataclass(frozen=True)
class Aliases:
    """The design with every column, and how the kept columns give the others on the fitted rows."""

    full: Design
    kept: Bools
    sizes: Floats  # each column's root mean square, or else its term's
    combination: Floats  # (kept, left out), between columns divided by their sizes

    @property
    def names(self) -> list[str]:
        return [n for n, kept in zip(self.full.column_names(), self.kept, strict=True) if not kept]

    def estimable(self, matrix: Floats) -> Bools:
        """Which rows, with every column, are combinations of the fitted rows."""
        scaled = matrix / self.sizes
        gaps = np.abs(scaled[:, ~self.kept] - scaled[:, self.kept] @ self.combination)
        lengths = np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-6)
        return np.asarray((gaps <= _ROUNDING * lengths).all(axis=1))

    def columns(self) -> Floats:
        """Every column in terms of the kept ones, all divided by their sizes."""
        result = np.zeros((len(self.combination), len(self.kept)))
        result[:, self.kept], result[:, ~self.kept] = np.eye(len(result)), self.combination
        return result


class _Generic(Evaluator):
    """The same factors, with covariates in no special position."""

    def finite(self, node: Node, rows: Ints) -> Value:
        value = super().finite(node, rows)
        if isinstance(value, Factor | Logical):
            return value
        rng = np.random.default_rng(zlib.crc32(deparse(node).encode(errors="replace")))
        if isinstance(value, Basis):
            return replace(value, values=rng.normal(size=value.values.shape))
        return rng.normal(size=len(rows))


def kept_by_layout(design: Design, evaluator: Evaluator, rows: Ints) -> Bools:
    """The columns that earlier ones do not determine, whatever the covariates' values."""
    generic = _Generic(evaluator.frame)
    vars(generic).update(vars(evaluator))
    return independent_columns(design.matrix(generic, rows))


def find_aliases(
    full: Design, kept: Bools, matrix: Floats, basis: Floats, transform: Floats
) -> Aliases:
    """`matrix` has every column; `basis` is its kept ones times `transform`."""
    sizes = column_sizes(full, matrix)
    scaled = matrix / sizes
    found = coordinates(scaled[:, ~kept], scaled[:, kept], basis, sizes[kept, None] * transform)
    return Aliases(full, kept, sizes, found)


def column_sizes(design: Design, matrix: Floats) -> Floats:
    sizes = np.sqrt(np.mean(matrix**2, axis=0))
    for term in design.terms:
        own = sizes[term.columns.start : term.columns.stop]
        own[own == 0] = own.max() or 1.0
    return sizes


def coordinates(columns: Floats, kept: Floats, basis: Floats, transform: Floats) -> Floats:
    """C in columns = kept @ C, for columns of one size, with its rounded zeros made exact."""
    result = np.zeros((kept.shape[1], columns.shape[1]))
    for _ in range(2):  # the second pass mends what an ill-conditioned transform spoils
        result += transform @ (basis.T @ (columns - kept @ result)) / len(basis)
    return np.where(np.abs(result) > _ROUNDING / 10, result, 0)
