"""The layout of a study, as its model shows it: factors, covariates, groups and occasions."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymcglm._arrays import Ints
from pymcglm._errors import InputError
from pymcglm.design.functions import MAKES_FACTOR
from pymcglm.design.matrix import Term, Variable
from pymcglm.design.syntax import Call, Name, Node, walk
from pymcglm.design.values import Factor, Logical, as_factor, take
from pymcglm.documents.readable import TIMES
from pymcglm.fit_protocol import Fit, is_moment_fit
from pymcglm.inference.estimates import MeanModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.structures.base import Structure
from pymcglm.structures.groups import crossing_codes, crossing_label

_CODINGS = ("factor", "as.factor", "ordered", "C", "relevel")
_TIME = re.compile(r"(time|visit|occasion|session|period|wave|hour|day|week|month|year)s?", re.I)


@dataclass(frozen=True)
class Occasions:
    """Repeated measures: the column of the times, and the grouping that is measured again."""

    time: str
    group: list[Node]


class Study:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.estimates, self.evaluator = fit, fit._estimates, fit._estimates.evaluator
        self.means = {mean.response: mean for mean in self.estimates.means}
        self.outcomes: list[BoundResponse] = (
            fit._fitted.batched.model.outcomes if is_moment_fit(fit) else []
        )
        self.structures: list[Structure] = [
            term for outcome in self.outcomes for term in outcome.structure._summands()
        ]
        every = self.estimates.means if is_moment_fit(fit) else fit._with_every_term().means
        self.terms = {
            mean.prefix + term.label: (mean, term) for mean in every for term in terms_of(mean)
        }
        self.coefficients = {
            mean.positions.start + j: (mean, term)
            for mean in every
            for term in mean.predictor.design.terms
            for j in term.columns
        }

    @cached_property
    def why_no_rows(self) -> str:
        try:
            if is_moment_fit(self.fit):
                self.fit._fitted.batched.in_memory("Each")
        except InputError as error:
            return str(error)
        return ""

    def column(self, variable: Variable) -> str | None:
        columns = self.evaluator.columns(variable.node)
        return columns[0] if len(columns) == 1 else None

    def columns(self, term: Term) -> list[str]:
        found = (name for each in term.variables for name in self.evaluator.columns(each.node))
        return list(dict.fromkeys(found))

    def factors_of(self, mean: MeanModel) -> dict[str, tuple[str, ...]]:
        """The columns that are factors, with their levels."""
        return {
            column: variable.levels
            for term in terms_of(mean)
            for variable in term.variables
            if variable.levels and (column := self.column(variable))
            if self._is_factor(variable, column)
        }

    def _is_factor(self, variable: Variable, column: str) -> bool:
        """Not so for cut(x, 3), whose column is a covariate."""
        calls = (node for node in walk(variable.node) if isinstance(node, Call))
        coerced = any(call.function in MAKES_FACTOR and Name(column) in call.args for call in calls)
        return coerced or isinstance(self.evaluator.value(Name(column)), Factor | Logical)

    @cached_property
    def factors(self) -> dict[str, tuple[str, ...]]:
        return {k: v for mean in self.means.values() for k, v in self.factors_of(mean).items()}

    def factor(self, column: str) -> Factor:
        """On the rows used."""
        return as_factor(take(self.evaluator.value(Name(column)), self.estimates.rows))

    def term_name(self, label: str) -> str:
        if label not in self.terms:
            return "Intercept" if label == "(Intercept)" else label
        mean, term = self.terms[label]
        return "Dispersion: " * bool(mean.prefix) + TIMES.join(map(variable_name, term.variables))

    def coefficient_name(self, position: int) -> str:
        parameter = self.estimates.parameters[position]
        if position not in self.coefficients:
            return parameter.name
        mean, term = self.coefficients[position]
        name = mean.predictor.names[position - mean.positions.start]
        pattern = ":".join(f"{re.escape(each.label)}(.*)" for each in term.variables)
        if not term.variables:
            name = "Intercept"
        elif found := re.fullmatch(pattern, name, re.DOTALL):
            name = TIMES.join(map(_with_suffix, term.variables, found.groups()))
        return "Dispersion: " * bool(mean.prefix) + name

    @cached_property
    def groupings(self) -> dict[str, list[Node]]:
        found = (nodes for term in self.structures for nodes in term._groups(self.evaluator))
        return {crossing_label(nodes): nodes for nodes in found if nodes}

    def group_codes(self, nodes: list[Node]) -> Ints:
        return np.unique(
            crossing_codes(nodes, self.evaluator, self.estimates.rows), return_inverse=True
        )[1]

    @cached_property
    def group_counts(self) -> dict[str, int]:
        if self.why_no_rows:
            return {}
        return {k: int(self.group_codes(v).max()) + 1 for k, v in self.groupings.items()}

    @cached_property
    def occasions(self) -> Occasions | None:
        """By the structure's own time; or else by a term that is named like one."""
        grouped = [(t, own[-1]) for t in self.structures if any(own := t._groups(self.evaluator))]
        for term, group in grouped:
            if isinstance(time := getattr(term, "time", None), str):
                columns = self.evaluator.columns(self.evaluator.node(time))
                return Occasions(columns[0], group) if len(columns) == 1 else None
        named = [c for _, t in self.terms.values() for c in self.columns(t) if _TIME.fullmatch(c)]
        if not named or self.why_no_rows:
            return None
        times = self.factor(named[0]).codes
        for _, group in grouped:
            cells = self.group_codes(group) * (times.max() + 1) + times
            if len(np.unique(cells)) == len(cells):
                return Occasions(named[0], group)
        return None


def terms_of(mean: MeanModel) -> list[Term]:
    return [term for term in mean.predictor.design.terms if term.variables]


def variable_name(variable: Variable) -> str:
    node = variable.node
    if isinstance(node, Call) and node.args and node.function in _CODINGS:
        node = node.args[0]
    return node.name if isinstance(node, Name) else variable.label


def _with_suffix(variable: Variable, suffix: str) -> str:
    name = variable_name(variable)
    if not variable.levels or not suffix:
        return f"{name} {suffix}".strip()
    if suffix in variable.levels and variable.contrast in (None, "contr.treatment", "contr.SAS"):
        return f"{name} = {suffix}"
    trends = {".L": "linear", ".Q": "quadratic", ".C": "cubic"}
    return f"{name} ({trends.get(suffix, f'contrast {suffix}')})"
