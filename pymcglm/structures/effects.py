"""The matrices of random effects, with a second form for covariates that are nearly collinear.

A month written as 202401 is nearly the intercept. Its products with itself and with the intercept
then differ by less than their rounding, so they are also held as exact combinations of the
products of orthogonal columns.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.design.rank import dependencies, invert_triangular, triangular_factor
from pymcglm.structures.matrices import GroupProduct, Matrix

_NEARLY_COLLINEAR = 1e-2  # the share of a column's length that lies outside the earlier ones


@dataclass(frozen=True)
class _Rebased(GroupProduct):
    """Also the sum of weights[k] times the stand-in of the matrix k places after this one."""

    stand_in: GroupProduct
    weights: dict[int, Fraction]

    def take(self, rows: Ints, copy: Ints) -> "_Rebased":
        own = super().take(rows, copy)
        return _Rebased(
            own.groups, own.left, own.right, self.stand_in.take(rows, copy), self.weights
        )


def effect_matrices(
    groups: Ints, effects: dict[str, Floats], correlated: bool
) -> dict[str, GroupProduct]:
    """A matrix for each effect's variance and then, if `correlated`, for each pair's covariance."""
    names, columns = list(effects), list(effects.values())
    pairs = [(a, a) for a in range(len(names))]
    pairs += itertools.combinations(range(len(names)), 2) if correlated else ()
    labels = [names[a] if a == b else f"{names[a]}, {names[b]}" for a, b in pairs]
    products = _products(groups, columns, pairs)
    if correlated and len(names) > 1:
        factor = triangular_factor(np.column_stack(columns))
        near = np.abs(np.diag(factor)) < _NEARLY_COLLINEAR * np.linalg.norm(factor, axis=0)
        if near.any() and not dependencies(factor, names):
            orthogonal = list(invert_triangular(factor).T @ np.array(columns))
            stand_ins = _products(groups, orthogonal, pairs)
            products = [
                _Rebased(groups, own.left, own.right, stand_ins[k], _weights(factor, pairs, k))
                for k, own in enumerate(products)
            ]
    return dict(zip(labels, products, strict=True))


def _products(
    groups: Ints, columns: Sequence[Floats], pairs: Sequence[tuple[int, int]]
) -> list[GroupProduct]:
    return [
        GroupProduct(groups, columns[a] if a == b else 2 * columns[a], columns[b]) for a, b in pairs
    ]


def _weights(factor: Floats, pairs: Sequence[tuple[int, int]], own: int) -> dict[int, Fraction]:
    first, second = ([Fraction(value) for value in factor[:, column]] for column in pairs[own])
    halves = 2 if pairs[own][0] == pairs[own][1] else 1
    return {
        k - own: (first[i] * second[j] + first[j] * second[i]) / halves
        for k, (i, j) in enumerate(pairs)
    }


def stand_in(matrix: Matrix) -> Matrix:
    """The matrix itself, or one that with its neighbours' has the same span and loses no digits."""
    return matrix.stand_in if isinstance(matrix, _Rebased) else matrix


def on_stand_ins(matrices: Sequence[Matrix], combinations: Floats) -> Floats:
    """Columns of coefficients of the matrices, as coefficients of their stand-ins.

    Huge terms cancel in these sums, so they are exact.
    """
    sums: dict[int, np.ndarray] = {}
    for position, matrix in enumerate(matrices):
        if isinstance(matrix, _Rebased):
            row = np.array([Fraction(value) for value in combinations[position]])
            for distance, weight in matrix.weights.items():
                sums[position + distance] = sums.get(position + distance, 0) + row * weight
    result = combinations.copy()
    for position, row in sums.items():
        result[position] = row
    return result
