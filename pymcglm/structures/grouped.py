"""Structures from covariates and groups: independence, random effects, unequal variances."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, check_flag
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor, expand, right_side
from pymcglm.design.lookalikes import in_terms
from pymcglm.design.matrix import INTERCEPT, check_width, learn_design
from pymcglm.design.syntax import Call, Name, Node, deparse
from pymcglm.structures.base import Structure, description
from pymcglm.structures.effects import effect_matrices
from pymcglm.structures.groups import Group, crossing_codes, crossing_label, nested_groups
from pymcglm.structures.matrices import Component, Diagonal


@description
class Identity(Structure):
    """The identity matrix: alone, it gives independent rows with one dispersion."""

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        return [Component("identity", "identity", Diagonal(np.ones(len(rows))))]


@description
class RandomEffects(Structure):
    """Random intercepts, and slopes, for the levels of a group.

    The taus are the effects' variances and then, pair by pair, their covariances.

    Parameters
    ----------
    group : str or list of str
        The grouping column, of any type. ``"school:room"``, or a list, crosses columns into one
        grouping. ``"school/room"`` nests them: effects for schools, and for the rooms of each.
    slopes : str or list of str, optional
        Covariates with random slopes: ``"age"``, ``["age", "dose"]`` or ``"~ age + dose"``.
    intercept : bool
        Whether there is a random intercept.
    correlated : bool
        Whether the effects of one group have covariances.

    Examples
    --------
    >>> Identity() + RandomEffects("subject", slopes="age")
    Identity() + RandomEffects('subject', slopes='age')
    """

    group: Group
    slopes: str | Sequence[str] | None = None
    intercept: bool = True
    correlated: bool = True

    def __post_init__(self) -> None:
        check_flag("intercept", self.intercept)
        check_flag("correlated", self.correlated)

    def _formula(self, evaluator: Evaluator) -> Node:
        slopes = self.slopes if self.slopes is None or is_list_like(self.slopes) else [self.slopes]
        return _right_side(list(slopes or ["1"]), evaluator, self.intercept)

    def _effects(self, evaluator: Evaluator) -> Predictor:
        return _predictor(self._formula(evaluator))

    def _doubts(self, evaluator: Evaluator) -> Iterable[str]:
        return in_terms(self._formula(evaluator))

    def _groups(self, evaluator: Evaluator) -> list[list[Node]]:
        return nested_groups(self.group, evaluator)

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*itertools.chain(*self._groups(evaluator)), *self._effects(evaluator).variables]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        levels = self._groups(evaluator)
        return [part for nodes in levels for part in self._of_level(nodes, evaluator, rows)]

    def _of_level(self, nodes: list[Node], evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, label = crossing_codes(nodes, evaluator, rows), crossing_label(nodes)
        columns = _columns(self._effects(evaluator), evaluator, rows, self)
        effects = {
            label if name == INTERCEPT else f"{label}:{name}": column
            for name, column in columns.items()
        }
        matrices = effect_matrices(groups, effects, self.correlated)
        return [Component(label, name, matrix) for name, matrix in matrices.items()]


@description
class Heteroscedastic(Structure):
    """A regression for the dispersion: one diagonal matrix for each column of a model matrix.

    The formula's intercept is the identity matrix, so do not add `Identity`. With
    ``covariance="expm"`` the dispersion is log-linear.

    Parameters
    ----------
    formula : str
        A right-hand side, such as ``"~ dose"`` or ``"~ 0 + factor(visit)"``.
    """

    formula: str

    def _effects(self, evaluator: Evaluator) -> Predictor:
        return _predictor(_right_side([self.formula], evaluator))

    def _doubts(self, evaluator: Evaluator) -> Iterable[str]:
        return in_terms(_right_side([self.formula], evaluator))

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        right = _right_side([self.formula], evaluator)
        if isinstance(right, Call) and right.function == "|":  # nlme's varIdent
            ours = f"~ 0 + factor({deparse(right.args[1])})"
            raise InputError(f"For a variance in each group, write Heteroscedastic({ours!r}).")
        return list(_predictor(right).variables)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        predictor = self._effects(evaluator)
        terms = learn_design(predictor, evaluator, rows).terms
        labels = [term.label for term in terms for _ in term.columns]
        columns = _columns(predictor, evaluator, rows, self)
        return [
            Component("identity", "identity", Diagonal(column))
            if name == INTERCEPT
            else Component(label, name, Diagonal(column))
            for label, (name, column) in zip(labels, columns.items(), strict=True)
        ]


def _right_side(parts: Sequence[Any], evaluator: Evaluator, intercept: bool = True) -> Node:
    nodes = [
        Name(part)
        if isinstance(part, str) and part in evaluator.frame.columns
        else right_side(part)
        for part in parts
    ]
    return right_side(" + ".join(map(deparse, nodes)) + " - 1" * (not intercept))


def _predictor(right: Node) -> Predictor:
    predictor = expand(right)
    if predictor.offsets:
        raise InputError("A structure's formula cannot have an offset().")
    return predictor


def _columns(
    predictor: Predictor, evaluator: Evaluator, rows: Ints, owner: Structure
) -> dict[str, Floats]:
    design = learn_design(predictor, evaluator, rows)
    if not design.width:
        raise InputError(f"{owner!r} has no terms. Give it an intercept or a covariate.")
    check_width(design, len(rows), repr(owner))
    names = design.column_names()
    if len(set(names)) < len(names):
        raise InputError(f"Two columns of {owner!r} have the same name. Rename a covariate.")
    return dict(zip(names, design.matrix(evaluator, rows).T, strict=True))
