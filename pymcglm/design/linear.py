"""A linear predictor on the fitted rows, held in a well-conditioned basis."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm._errors import InputError, listing
from pymcglm._memory import check_memory
from pymcglm.design.aliases import Aliases, find_aliases, kept_by_layout
from pymcglm.design.contrasts import Contrasts
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.matrix import MAX_COLUMNS, Design, check_width, learn_design
from pymcglm.design.rank import orthonormalise
from pymcglm.design.syntax import Node
from pymcglm.design.values import as_factor


@record
class LinearPredictor:
    """eta = basis @ working + offset, and the coefficients are transform @ working."""

    design: Design
    names: list[str]
    basis: Floats
    transform: Floats
    offsets: tuple[Node, ...] = ()
    offset: Floats | None = None
    aliases: Aliases | None = None  # if the layout of the factors left columns out
    unknown: Bools | None = None  # rows, whose response is missing, for which it says nothing

    @property
    def full_design(self) -> Design:
        return self.design if self.aliases is None else self.aliases.full

    @property
    def left_out(self) -> list[str]:
        return [] if self.aliases is None else self.aliases.names

    def estimable(self, evaluator: Evaluator, rows: Ints) -> Bools:
        """For which of these complete rows the fitted ones determine the predictor."""
        if self.aliases is None:
            return np.ones(len(rows), bool)
        return self.aliases.estimable(self.aliases.full.matrix(evaluator, rows))

    def covers(self, evaluator: Evaluator, rows: Ints) -> Bools:
        """As `estimable`, for rows that may also have levels that the fitted ones lack."""
        known = np.ones(len(rows), bool)
        for variable in (each for term in self.design.terms for each in term.variables):
            if variable.levels is not None:
                factor = as_factor(evaluator.finite(variable.node, rows))
                known &= factor.spelt_as(variable.levels).with_levels(variable.levels).codes >= 0
        known[known] = self.estimable(evaluator, rows[known])
        return known

    def extended(self, evaluator: Evaluator, rows: Ints, fitted: Bools) -> "LinearPredictor":
        """From the `fitted` ones among `rows` to them all."""
        added = ~fitted
        added[added] = self.covers(evaluator, rows[added])
        basis = np.empty((self.basis.shape[1], len(rows))).T
        basis[:], basis[fitted] = self.basis[0], self.basis  # any valid mean serves for the unknown
        basis[added] = self.design.matrix(evaluator, rows[added]) @ self.transform
        return replace(self, basis=basis, unknown=~(fitted | added))

    def take(self, rows: Ints | Bools, basis: Floats | None = None) -> "LinearPredictor":
        """`basis` is the result's, if it is already known."""
        return replace(
            self,
            basis=self.basis.T[:, rows].T if basis is None else basis,
            offset=None if self.offset is None else self.offset[rows],
            unknown=None if self.unknown is None else self.unknown[rows],
        )

    def with_offsets(
        self, offsets: Sequence[Node], evaluator: Evaluator, rows: Ints
    ) -> "LinearPredictor":
        return replace(self, offsets=tuple(offsets), offset=total_offset(offsets, evaluator, rows))

    def at(self, working: Floats) -> Floats:
        linear = self.basis @ working
        if self.unknown is not None:
            linear[self.unknown] = np.nan
        return linear if self.offset is None else linear + self.offset


def linear_predictor(
    predictor: Predictor,
    evaluator: Evaluator,
    rows: Ints,
    contrasts: Contrasts,
    owner: str,
    spare: int = 1,
) -> LinearPredictor:
    design = learn_design(predictor, evaluator, rows, contrasts)
    if not design.width:
        raise InputError(f"{owner} has no coefficients. Give it an intercept or a term.")
    variables = [variable for term in design.terms for variable in term.variables]
    most_levels = max((len(variable.levels or ()) for variable in variables), default=0)
    may_alias = 0 < most_levels < len(rows) and design.width <= MAX_COLUMNS
    if not may_alias:
        check_width(design, len(rows), owner, spare)
    check_memory(24.0 * design.width * len(rows), f"{owner}'s model matrix", "Use fewer terms.")
    names = design.column_names()
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{owner} has two columns named {listing(repeated)}. Rename a covariate or a level."
        )
    matrix = design.matrix(evaluator, rows)
    if design.width + spare <= len(rows):
        try:
            return LinearPredictor(design, names, *orthonormalise(matrix, names, owner))
        except InputError:
            if not may_alias:
                raise
    kept = kept_by_layout(design, evaluator, rows)
    # Too few rows for the covariates is no matter of layout.
    if kept.sum() == len(rows) and any(variable.levels is None for variable in variables):
        check_width(design, len(rows), owner, spare)
    reduced = design.keeping(kept)
    check_width(reduced, len(rows), owner, spare)
    names = reduced.column_names()
    basis, transform = orthonormalise(matrix[:, kept], names, owner)
    aliases = find_aliases(design, kept, matrix, basis, transform)
    return LinearPredictor(reduced, names, basis, transform, aliases=aliases)


def total_offset(offsets: Sequence[Node], evaluator: Evaluator, rows: Ints) -> Floats | None:
    if not offsets:
        return None
    return np.sum([evaluator.numbers(node, rows, "an offset") for node in offsets], axis=0)
