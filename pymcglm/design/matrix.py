"""The model matrix of a right-hand side, with R's columns, order and names."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError, listing, unknown, warn
from pymcglm.design.contrasts import Contrasts, coding
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.functions.named import given_label, names_its_columns
from pymcglm.design.syntax import Name, Node, deparse
from pymcglm.design.table import column_fact
from pymcglm.design.values import Basis, Factor, Logical, Value, as_factor, as_numbers, is_dates

INTERCEPT = "(Intercept)"
MAX_COLUMNS = 10_000


@dataclass(frozen=True)
class Variable:
    """One expression of the formula. A factor has `levels`."""

    node: Node
    label: str
    suffixes: tuple[str, ...] = ("",)
    levels: tuple[str, ...] | None = None
    contrast: object = None
    spans_constant: bool = False  # as a factor's indicators do

    @property
    def stem(self) -> str:
        return "" if names_its_columns(self.node) else self.label


@dataclass(frozen=True)
class Term:
    """A product of variables, and the columns of the model matrix that it fills."""

    label: str
    variables: tuple[Variable, ...]
    by_contrasts: tuple[bool, ...]  # otherwise a factor gets one column for each level
    columns: range
    kept: tuple[int, ...] | None = None  # which of its own columns, if some are left out

    def contains(self, other: "Term") -> bool:
        """Whether this is an interaction of higher order that has all the other's variables."""
        return other.labels() < self.labels()

    def labels(self) -> frozenset[str]:
        return frozenset(variable.label for variable in self.variables)


@dataclass(frozen=True)
class Design:
    """What a right-hand side learnt from the fitted rows; it codes any rows in the same way."""

    predictor: Predictor
    terms: tuple[Term, ...]

    @property
    def width(self) -> int:
        return self.terms[-1].columns.stop if self.terms else 0

    def column_names(self) -> list[str]:
        names = []
        for term in self.terms:
            parts = [
                [variable.stem + suffix for suffix in _suffixes(variable, reduced)]
                for variable, reduced in zip(term.variables, term.by_contrasts, strict=True)
            ]
            # The first variable varies fastest.
            cells = itertools.product(*reversed(parts))
            own = [":".join(reversed(cell)) or INTERCEPT for cell in cells]
            names += own if term.kept is None else [own[k] for k in term.kept]
        return names

    def keeping(self, kept: Bools) -> "Design":
        """The same terms, with only these columns."""
        terms, start = [], 0
        for term in self.terms:
            own = tuple(np.flatnonzero(kept[term.columns.start : term.columns.stop]).tolist())
            terms.append(replace(term, columns=range(start, start := start + len(own)), kept=own))
        return Design(self.predictor, tuple(terms))

    def matrix(self, evaluator: Evaluator, rows: Ints) -> Floats:
        """The (rows, width) model matrix, each column contiguous. The rows must be complete."""
        transposed = np.ones((self.width, len(rows)))
        coded: dict[tuple[str, bool], Floats] = {}
        for term in self.terms:
            product = None
            for variable, reduced in zip(term.variables, term.by_contrasts, strict=True):
                if (variable.label, reduced) not in coded:
                    value = evaluator.finite(variable.node, rows)
                    coded[variable.label, reduced] = _code(variable, value, reduced)
                part = coded[variable.label, reduced]
                if product is not None:
                    part = (part[:, None] * product).reshape(len(part) * len(product), len(rows))
                product = part
            if product is not None:
                own = product if term.kept is None else product[list(term.kept)]
                transposed[term.columns.start : term.columns.stop] = own
        return transposed.T

    def sparse_term(self, term: Term, evaluator: Evaluator, rows: Ints) -> sparse.csr_array:
        """One term's columns, for factors with too many levels to hold densely."""
        index, values, width = np.zeros((len(rows), 1), np.intp), np.ones((len(rows), 1)), 1
        for variable, reduced in zip(term.variables, term.by_contrasts, strict=True):
            value = evaluator.finite(variable.node, rows)
            if variable.levels is not None and not reduced:
                columns, part = _level_codes(variable, value)[:, None], np.ones((len(rows), 1))
            else:
                part = _code(variable, value, reduced).T
                columns = np.broadcast_to(np.arange(part.shape[1]), part.shape)
            index = (width * columns[:, :, None] + index[:, None]).reshape(len(rows), -1)
            values = (part[:, :, None] * values[:, None]).reshape(len(rows), -1)
            width *= _width(variable, reduced)
        starts = np.arange(len(rows) + 1) * index.shape[1]
        return sparse.csr_array((values.ravel(), index.ravel(), starts), shape=(len(rows), width))


def learn_design(
    predictor: Predictor, evaluator: Evaluator, rows: Ints, contrasts: Contrasts = None
) -> Design:
    """Fix the levels and the coding of every term on the rows to be fitted."""
    variables = [_learn_variable(node, evaluator, rows, contrasts) for node in predictor.variables]
    terms = [Term(INTERCEPT, (), (), range(1))] if predictor.intercept else []
    spans_constant = predictor.intercept
    for position, members in enumerate(predictor.terms):
        reduced = []
        for member in members:
            # R's rule: contrasts suffice if the term without this factor lies in an earlier one.
            margin = set(members) - {member}
            earlier = any(margin <= set(other) for other in predictor.terms[:position])
            is_factor = variables[member].spans_constant
            reduced.append(is_factor and spans_constant and (earlier or not margin))
            spans_constant |= is_factor
        own = tuple(variables[member] for member in members)
        start = terms[-1].columns.stop if terms else 0
        columns = range(start, start + math.prod(map(_width, own, reduced)))
        label = ":".join(variable.label for variable in own)
        terms.append(Term(label, own, tuple(reduced), columns))
    return Design(predictor, tuple(terms))


def check_width(design: Design, row_count: int, owner: str, spare: int = 1) -> None:
    """Refuse a matrix with too many columns, before it is built. `spare` rows must be left."""
    if design.width + spare > row_count or design.width > MAX_COLUMNS:
        widest = max(design.terms, key=lambda term: term.columns.stop - term.columns.start)
        limit = (
            f"only {row_count:,} complete rows, which leaves none for the dispersion"
            if design.width >= row_count
            else f"the limit is {MAX_COLUMNS:,}"
        )
        raise InputError(
            f"{owner} has too many parameters: {design.width:,} coefficients, and {limit}. Its "
            f"widest term is '{widest.label}'. Remove terms, and check that no column of numbers "
            "was read as text."
        )


def check_contrast_names(contrasts: Contrasts, designs: list[Design]) -> None:
    """Every factor that is given a contrast must be in some formula."""
    if not isinstance(contrasts, str | Mapping | None):
        raise InputError("contrasts must be a name, or a mapping such as {'water': 'contr.sum'}.")
    factors = {
        _plain_label(variable.node)
        for design in designs
        for term in design.terms
        for variable in term.variables
        if variable.levels is not None
    }
    for name in contrasts if isinstance(contrasts, Mapping) else ():
        if name not in factors:
            raise InputError(unknown("factor in contrasts:", name, sorted(factors)))


def _plain_label(node: Node) -> str:
    return node.name if isinstance(node, Name) else given_label(node) or deparse(node)


def _learn_variable(node: Node, evaluator: Evaluator, rows: Ints, contrasts: Contrasts) -> Variable:
    value, label = evaluator.finite(node, rows), given_label(node) or deparse(node)
    if isinstance(value, Basis):
        suffixes = value.suffixes if len(value.suffixes) > 1 or names_its_columns(node) else ("",)
        return Variable(node, label, suffixes, spans_constant=bool(value.spans_constant))
    if is_dates(value) and column_fact(evaluator.frame, _plain_label(node), "spelt_dates"):
        value = as_factor(value)  # as text is
    if is_dates(value):
        raise InputError(
            f"'{label}' holds dates. Write factor({label}) for an effect of each, or "
            f"as.numeric({label}) for a trend in days."
        )
    if not isinstance(value, Factor | Logical):
        return Variable(node, label)
    factor = as_factor(value)
    levels = tuple(factor.used_levels())
    if len(levels) < 2:
        raise InputError(
            f"The factor '{label}' has only the level {listing(levels)} in the complete rows. "
            "Remove it from the formula."
        )
    own = factor.contrast
    if isinstance(own, pd.DataFrame) and tuple(own.index) != levels:
        warn(f"The contrasts stored with '{label}' are for other levels, so they were dropped.")
        own = None
    contrast = ("contr.poly" if factor.ordered else "contr.treatment") if own is None else own
    if isinstance(contrasts, Mapping):
        contrast = contrasts.get(_plain_label(node), contrast)
    elif contrasts is not None and own is None:
        contrast = contrasts
    return Variable(node, label, levels=levels, contrast=contrast, spans_constant=True)


def _width(variable: Variable, reduced: bool) -> int:
    return len(variable.levels or variable.suffixes) - reduced


def _suffixes(variable: Variable, reduced: bool) -> list[str]:
    if variable.levels is None:
        return list(variable.suffixes[: _width(variable, reduced)])
    if not reduced:
        return list(variable.levels)
    return coding(variable.contrast, variable.levels, variable.label)[1]


def _level_codes(variable: Variable, value: Value) -> Ints:
    levels = variable.levels or ()
    factor = as_factor(value).spelt_as(levels)
    codes = factor.with_levels(levels).codes
    if (codes < 0).any():
        new = [level for level in factor.used_levels() if level not in levels]
        raise InputError(
            f"'{variable.label}' has the level {listing(new)}, which the fitted rows did not have. "
            f"Its levels are {listing(levels)}."
        )
    return codes


def _code(variable: Variable, value: Value, reduced: bool) -> Floats:
    """One variable's columns, as (columns, rows)."""
    if variable.levels is None:
        columns = value.values.T if isinstance(value, Basis) else as_numbers(value)[None]
        return columns[: _width(variable, reduced)]
    codes = _level_codes(variable, value)
    if not reduced:
        return (np.arange(len(variable.levels))[:, None] == codes).astype(float)
    return coding(variable.contrast, variable.levels, variable.label)[0].T[:, codes]
