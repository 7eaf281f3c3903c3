"""A fitted model as the objects that R's mcglm needs to fit it again."""

import functools
from typing import Any

import numpy as np

from pymcglm._errors import InputError, listing
from pymcglm.design.contrasts import coding
from pymcglm.design.formula import split_formula
from pymcglm.design.syntax import Call, Name, Node, deparse, names_in, walk
from pymcglm.moments.outcome import Outcome
from pymcglm.moments.problem import Fitted
from pymcglm.rcompat.fitting import initial_values


def model_for_r(fitted: Fitted) -> dict[str, Any]:
    problem = fitted.problem
    model, statement, frame = problem.model, problem.statement, problem.statement.frame
    sides = [split_formula(response.formula) for response in statement.responses]
    rights = [_without_dot(right, nodes, frame.columns) for nodes, right in sides for _ in nodes]
    called = {node.function for right in rights for node in walk(right) if isinstance(node, Call)}
    if own := called & set(statement.functions or {}):
        raise InputError(
            f"R cannot call your function {listing(own)}. Compute its values as a column, and "
            "refit."
        )
    data = frame[list(dict.fromkeys(c for right in rights for c in model.evaluator.columns(right)))]
    responses = []
    for number, (outcome, right) in enumerate(zip(model.outcomes, rights, strict=True), start=1):
        name, values = f".response{number}", np.full(len(frame), np.nan)
        values[model.rows] = outcome.values
        data = data.assign(**{name: values})
        responses.append(_response(outcome, Call("~", (Name(name), right))))
    return {
        "data": data,
        "rows": model.rows + 1,
        "responses": responses,
        "weights": model.weights,
        "correct": statement.correct,
        "starts": starts_for_r(fitted),
    }


def _without_dot(right: Node, responses: list[Node], columns: Any) -> Node:
    if right == Name("."):
        taken = {name for response in responses for name in names_in(response)}
        others: list[Node] = [Name(name) for name in columns if name not in taken]
        return Call("(", (functools.reduce(lambda a, b: Call("+", (a, b)), others),))
    if not isinstance(right, Call) or "." not in names_in(right):
        return right
    args = tuple(_without_dot(arg, responses, columns) for arg in right.args)
    return Call(right.function, args, right.keywords)


def _response(outcome: Outcome, formula: Node) -> dict[str, Any]:
    form, contrasts = outcome.form, {}
    for variable in (v for term in outcome.mean.design.terms for v in term.variables):
        if variable.levels is not None:
            key = variable.node.name if isinstance(variable.node, Name) else deparse(variable.node)
            contrast: Any = variable.contrast
            if isinstance(contrast, str):
                contrast = "contr." + contrast.removeprefix("contr.")
            else:
                matrix = coding(contrast, variable.levels, variable.label)[0]
                contrast = {"values": matrix.ravel(order="F"), "rows": len(matrix)}
            contrasts[key] = contrast
    entries = [component.matrix.to_sparse().tocoo() for component in outcome.components]
    return {
        "formula": formula,
        "contrasts": contrasts,
        "matrices": [
            {"i": z.row + 1, "j": z.col + 1, "x": z.data, "n": z.shape[0]} for z in entries
        ],
        "link": form.link.name,
        "variance": form.variance.name if form.variance.bases else "constant",
        "covariance": form.covariance.name,
        "power_fixed": form.fixed_power is not None,
        "offset": outcome.mean.offset,
        "trials": outcome.trials,
    }


def starts_for_r(fitted: Fitted) -> list[dict[str, Any]]:
    """R's own kind of start; failing that, our estimates, moved a little."""
    layout = fitted.problem.layout
    near = layout.reported(fitted.theta)
    near[layout.betas :] *= 1.001
    ours = {
        "regression": [near[slot.beta] for slot in layout.slots],
        "power": [near[slot.power] for slot in layout.slots],
        "tau": [near[slot.tau] for slot in layout.slots],
        "rho": near[layout.rho] if len(layout.slots) > 1 else np.zeros(1),
    }
    starts = initial_values(fitted.problem.model.outcomes), ours
    return [_with_fixed_powers(start, fitted) for start in starts]


def _with_fixed_powers(start: dict[str, Any], fitted: Fitted) -> dict[str, Any]:
    fixed = [slot.form.fixed_power for slot in fitted.problem.layout.slots]
    powers = [free if own is None else own for own, free in zip(fixed, start["power"], strict=True)]
    return start | {"power": [each if len(each) else np.zeros(1) for each in powers]}
