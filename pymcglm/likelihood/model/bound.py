"""A likelihood model as the user stated it, and the same bound to the data and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing, unknown
from pymcglm.design.evaluate import CONSTANTS, Evaluator, OldRules, UserFunctions
from pymcglm.design.formula import Predictor, expand, right_side, split_formula
from pymcglm.design.linear import linear_predictor
from pymcglm.design.matrix import check_contrast_names
from pymcglm.design.syntax import Node, names_in
from pymcglm.design.values import as_array
from pymcglm.inference.parameters import Parameter
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.families.extreme_value import Maxima, Minima
from pymcglm.likelihood.families.names import read_family
from pymcglm.likelihood.model.censoring import Censoring, Grouped, Scheme
from pymcglm.likelihood.model.centring import centred
from pymcglm.likelihood.model.links import is_finite_number, read_link
from pymcglm.likelihood.model.loglik import MAX_ITER, Likelihood
from pymcglm.likelihood.model.predictors import Linear, Nonlinear, Part
from pymcglm.likelihood.model.symbolic import Expression
from pymcglm.moments.model.response import response_name

DISPERSION_PREFIX = "phi:"
EXTREMES = {"minima": Minima(), "maxima": Maxima()}


@dataclass(frozen=True)
class StatedModel:
    formula: str
    frame: pd.DataFrame
    family: str | Family  # for a Gumbel model, "minima" or "maxima"
    link: str | float
    dispersion: str
    dispersion_link: str | float
    start: Any
    censoring: Censoring | None
    contrasts: Any
    functions: UserFunctions | None
    old_rules: OldRules | None = field(default=None, kw_only=True)
    max_iter: int = MAX_ITER
    centre: bool = False  # fits stored in format 1 measure their working parameters from zero


@dataclass(frozen=True)
class BoundModel:
    model: Likelihood
    response: str
    parameters: list[Parameter]
    transform: Floats  # reported parameters = transform @ working ones + shift
    evaluator: Evaluator
    rows: Ints
    given: Floats  # the user's start, with NaN for the linear coefficients
    shift: Floats

    def reported(self, theta: Floats) -> Floats:
        return self.transform @ theta + self.shift

    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]


def prepare(statement: StatedModel) -> BoundModel:
    evaluator = Evaluator(statement.frame, statement.functions, None, statement.old_rules)
    nodes, right = split_formula(statement.formula)
    if len(nodes) > 1:
        raise InputError("A likelihood model has one response. For several, use mcglm().")
    node, name, censoring = nodes[0], response_name(nodes[0]), statement.censoring
    if not isinstance(censoring, Censoring | None):
        raise InputError("censoring must be TypeI(...), TypeII(...) or RightCensored(...).")
    sides = [right, right_side(statement.dispersion)]
    start = _read_start(statement.start, sides, evaluator)
    forms = [_form(side, start, evaluator, node) for side in sides]
    needs = [node, *(need for form in forms for need in _needs(form))]
    rows = evaluator.complete_rows(needs + (censoring._needs(evaluator) if censoring else []))
    values = evaluator.numbers(node, rows, "a response")
    if values.min() == values.max():
        raise InputError(f"The response '{name}' is constant in the complete rows.")
    known = isinstance(statement.family, str) and statement.family in EXTREMES
    family = EXTREMES[str(statement.family)] if known else read_family(statement.family)
    scheme = Scheme(values, np.ones(len(rows), bool))
    if censoring is not None:
        scheme = censoring._bind(node, values, family._sign, evaluator, rows)
    parts, parameters = _bind(forms, name, statement.contrasts, evaluator, rows)
    if len(parameters) > len(rows):
        raise InputError(
            f"The model of '{name}' has more parameters ({len(parameters)}) than complete rows "
            f"({len(rows)}). Remove terms."
        )
    transform, given = np.eye(len(parameters)), np.full(len(parameters), np.nan)
    for part in parts:
        if isinstance(part, Linear):
            transform[np.ix_(part.index, part.index)] = part.source.transform
        else:
            given[part.index] = [start[each] for each in part.expression.parameters]
    if isinstance(scheme, Grouped):
        _check_groups(scheme, parts, evaluator, rows)
    links = (
        read_link(statement.link, "link"),
        read_link(statement.dispersion_link, "dispersion link"),
    )
    model = Likelihood(
        family, scheme, parts[0], links[0], parts[1], links[1], len(parameters), statement.max_iter
    )
    model, shift = centred(model, given) if statement.centre else (model, np.zeros(model.size))
    return BoundModel(model, name, parameters, transform, evaluator, rows, given, shift)


def _read_start(given: Any, sides: list[Node], evaluator: Evaluator) -> dict[str, float]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise InputError("start must map the formula's parameters to values: {'Vm': 200}.")
    start = {
        str(k).removeprefix(DISPERSION_PREFIX): v
        for k, v in dict({} if given is None else given).items()
    }
    columns = evaluator.frame.columns
    used = [name for side in sides for name in names_in(side)]
    for name, value in start.items():
        if name not in used:
            loose = [each for each in used if each not in columns and each not in start]
            raise InputError(
                f"The start value '{name}' is unused: no formula has it. "
                + (unknown("parameter", name, loose) if loose else "Linear terms need no start.")
            )
        if name in columns:
            raise InputError(f"'{name}' is both in start and a column of the data. Rename one.")
        if not is_finite_number(value):
            raise InputError(f"The start of '{name}' must be a finite number, not {value!r}.")
    return start


def _form(
    side: Node, start: dict[str, float], evaluator: Evaluator, response: Node
) -> Predictor | Expression:
    own = tuple(name for name in start if name in names_in(side))
    columns = evaluator.frame.columns
    allowed = {*own, *CONSTANTS, "."}
    loose = [
        name
        for name in names_in(side, values_only=True)
        if name not in columns and name not in allowed
    ]
    if loose:
        raise InputError(
            f"{unknown('column', loose[0], columns)} If it is a parameter of a nonlinear formula, "
            f"its start value is missing: add {listing(loose)} to start."
        )
    return Expression(side, own) if own else expand(side, columns, [response])


def _needs(form: Predictor | Expression) -> list[Node]:
    return form.inputs if isinstance(form, Expression) else [*form.variables, *form.offsets]


def _bind(
    forms: list[Predictor | Expression], name: str, contrasts: Any, evaluator: Evaluator, rows: Ints
) -> tuple[list[Part], list[Parameter]]:
    parts: list[Part] = []
    parameters: list[Parameter] = []
    placed: dict[str, int] = {}  # a nonlinear parameter may be in both formulas
    roles = [("beta", "", f"The response '{name}'"), ("phi", DISPERSION_PREFIX, "The dispersion")]
    for form, (kind, prefix, owner) in zip(forms, roles, strict=True):
        first = len(parameters)
        if isinstance(form, Expression):
            terms = [term for term in form.parameters if term not in placed]
            placed |= {term: first + j for j, term in enumerate(terms)}
            index = np.array([placed[term] for term in form.parameters])
            parts.append(Nonlinear(index, form).on(evaluator, rows))
        else:
            source = linear_predictor(form, evaluator, rows, contrasts, owner)
            source, terms = source.with_offsets(form.offsets, evaluator, rows), source.names
            parts.append(Linear(first + np.arange(len(terms)), source))
        parameters += [
            Parameter(prefix + term, name, kind, term, f"{kind}1{j}")
            for j, term in enumerate(terms)
        ]
    check_contrast_names(contrasts, [p.source.design for p in parts if isinstance(p, Linear)])
    return parts, parameters


def _check_groups(scheme: Grouped, parts: list[Part], evaluator: Evaluator, rows: Ints) -> None:
    leader = scheme.units()[scheme.groups]
    advice = "A type II group shares one location and one dispersion: group by that covariate too."
    for node in (node for part in parts for node in part.needs()):
        value = evaluator.finite(node, rows)
        entries = as_array(value).reshape(len(rows), -1)
        varies = (entries != entries[leader]).any(axis=1)
        evaluator.refuse(node, rows[varies], "varies within a type II group", advice)


def with_family(bound: BoundModel, family: Family) -> BoundModel:
    return replace(bound, model=replace(bound.model, family=family))
