"""A fitted model as the objects that R's mcglm needs to fit it again."""

import functools
import itertools
from typing import Any

import numpy as np

from pymcglm._errors import InputError, listing
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.contrasts import coding
from pymcglm.design.formula import split_formula
from pymcglm.design.matrix import INTERCEPT, Design, Variable
from pymcglm.design.syntax import Call, Constant, Name, Node, names_in, walk
from pymcglm.design.table import read_column
from pymcglm.design.values import Factor, collation_key
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.rcompat.fitting import initial_values
from pymcglm.structures.kernels import kernel_terms


def model_for_r(fit: McGLMResult, twin: McGLMResult) -> dict[str, Any]:
    """`twin` is the fit in R's convention, whose root R should find."""
    batched = fit._fitted.batched
    model, statement, frame = batched.model, batched.statement, batched.statement.frame
    for outcome in (each for each in model.outcomes if any(kernel_terms(each.components))):
        raise InputError(
            f"R's mcglm has only known matrices, so it cannot fit {outcome.structure!r}. For a "
            "Gaussian response, check it against nlme's gls."
        )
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
    columns = {name: read_column(data, name) for name in data.columns}
    text = {k: v.levels for k, v in columns.items() if isinstance(v, Factor) and v.from_text}
    betas = batched.layout.betas
    return {
        "data": data,
        "text": list(text),
        "text_order": _text_order(model, rights, text),
        "rows": model.rows + 1,
        "responses": responses,
        "weights": model.weights,
        "correct": statement.correct,
        "starts": starts_for_r(twin._fitted),
        "errors": fit.bse.fillna(np.inf).to_numpy(),
        "dispersion_covariance": twin._estimates.reported_covariance[betas:, betas:].ravel(),
        "noncommuting": expm_of_noncommuting(model),
    }


def _variables(design: Design) -> list[Variable]:
    return list({v.label: v for term in design.terms for v in term.variables}.values())


def _text_order(model: BoundModel, rights: list[Node], text: dict[str, Any]) -> list[str]:
    """All the text that R may have to sort into levels."""
    constants = [node.value for own in rights for node in walk(own) if isinstance(node, Constant)]
    levels = [v.levels or () for each in model.outcomes for v in _variables(each.mean.design)]
    found = itertools.chain(constants, *levels, *text.values())
    return sorted({each for each in found if isinstance(each, str)}, key=collation_key)


def _plain_names(design: Design) -> list[str]:
    """Names in which each column of an interaction holds the first column of each of its main
    effects, and no other name."""
    numbers = {variable.label: k for k, variable in enumerate(_variables(design))}
    names = []
    for term in design.terms:
        for k in range(len(term.columns)):
            column = k if len(term.variables) == 1 else 0
            names.append(":".join(f"v{numbers[v.label]}c{column}e" for v in term.variables))
    return [name or INTERCEPT for name in names]


def expm_of_noncommuting(model: BoundModel) -> bool:
    probe = np.cos(np.arange(len(model.rows)) ** 2.0)
    for outcome in (each for each in model.outcomes if each.form.covariance.name == "expm"):
        for a, b in itertools.combinations([part.matrix for part in outcome.components], 2):
            one, other = a.times(b.times(probe)), b.times(a.times(probe))
            if np.abs(one - other).max() > 1e-10 * np.abs(one).max():
                return True
    return False


def _without_dot(right: Node, responses: list[Node], columns: Any) -> Node:
    if right == Name("."):
        taken = {name for response in responses for name in names_in(response)}
        others: list[Node] = [Name(name) for name in columns if name not in taken]
        return Call("(", (functools.reduce(lambda a, b: Call("+", (a, b)), others),))
    if not isinstance(right, Call) or "." not in names_in(right):
        return right
    args = tuple(_without_dot(arg, responses, columns) for arg in right.args)
    return Call(right.function, args, right.keywords)


def _coding(variable: Variable) -> Any:
    if isinstance(variable.contrast, str):
        return "contr." + variable.contrast.removeprefix("contr.")
    matrix, names = coding(variable.contrast, variable.levels or (), variable.label)
    return {"values": matrix.ravel(order="F"), "names": names}


def _response(outcome: BoundResponse, formula: Node) -> dict[str, Any]:
    form, design = outcome.form, outcome.mean.design
    contrasts = [
        {"variable": variable.node, "coding": _coding(variable)}
        for variable in _variables(design)
        if variable.levels is not None
    ]
    entries = [component.matrix.to_sparse().tocoo() for component in outcome.components]
    return {
        "formula": formula,
        "contrasts": contrasts,
        "plain_names": _plain_names(design),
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


def starts_for_r(fitted: FittedModel) -> list[dict[str, Any]]:
    """R's own kind of start; failing that, our estimates, moved a little."""
    layout = fitted.batched.layout
    near = layout.reported(fitted.theta)
    near[layout.betas :] *= 1.001
    ours = {
        "regression": [near[slot.beta] for slot in layout.slots],
        "power": [near[slot.power] for slot in layout.slots],
        "tau": [near[slot.tau] for slot in layout.slots],
        "rho": near[layout.rho] if len(layout.slots) > 1 else np.zeros(1),
    }
    starts = initial_values(fitted.batched.model.outcomes), ours
    return [_with_fixed_powers(start, fitted) for start in starts]


def _with_fixed_powers(start: dict[str, Any], fitted: FittedModel) -> dict[str, Any]:
    fixed = [slot.form.fixed_power for slot in fitted.batched.layout.slots]
    powers = [free if own is None else own for own, free in zip(fixed, start["power"], strict=True)]
    return start | {"power": [each if len(each) else np.zeros(1) for each in powers]}
