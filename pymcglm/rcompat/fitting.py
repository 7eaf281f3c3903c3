"""R's mcglm() and mc_initial_values(): their arguments, translated."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import (
    InputError,
    check_choice,
    check_flag,
    check_positive,
    listing,
    suggests_keywords,
    warn,
)
from pymcglm.api.mcglm import as_result, prepared
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.formula import split_formula
from pymcglm.design.syntax import deparse
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.model.lookalikes import warn_of_lookalikes
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.model.stated import Response
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import fit_batched
from pymcglm.moments.solver.independent import fit_independent, row_variance, start_powers
from pymcglm.rcompat.dollars import with_dollars_read
from pymcglm.rcompat.matrix_lists import flattened
from pymcglm.structures.related import Known

_CONTROL: dict[str, Any] = {
    "correct": True,
    "max_iter": Control.max_iter,
    "tol": Control.tol,
    "method": "chaser",
    "tuning": 1.0,
    "verbose": False,
}


def _unnamed(given: Any) -> Any:
    """A dict is R's named list, which R reads by position."""
    return list(given.values()) if isinstance(given, Mapping) else given


def _check_same_order(*arguments: Any) -> None:
    orders = [list(given) for given in arguments if isinstance(given, Mapping)]
    for first, second in itertools.combinations(orders, 2):
        if first != second and set(first) == set(second):
            raise InputError(
                f"One argument lists {listing(first)}, and another {listing(second)}. As in R, "
                "they are matched by position: give them in one order."
            )


def _structures(matrix_pred: Any, count: int) -> list[Known]:
    if matrix_pred is None or not flattened(matrix_pred):
        raise InputError("matrix_pred needs a list of matrices for each response: [mc_id(data)].")
    lists = [matrix_pred] if count == 1 else each_response(matrix_pred, count, "matrix_pred")
    known = {id(matrices): Known(flattened(matrices)) for matrices in lists}
    return [known[id(matrices)] for matrices in lists]


def each_response(given: Any, count: int, name: str, nested: bool = False) -> list[Any]:
    """One entry for each response. A lone value serves them all; `nested` values are lists."""
    given = _unnamed(given)
    is_list = isinstance(given, list | tuple)
    if is_list and nested and len(given) and all(np.isscalar(each) for each in given):
        is_list = isinstance(given[0], str) or (len(given) == count > 1)
    if not is_list:
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"{name} has {len(given)} entries. Give one for each of {count} responses."
        )
    return list(given)


def _responses(
    linear_pred: Any,
    matrix_pred: Any,
    link: Any,
    variance: Any,
    covariance: Any,
    offset: Any,
    trials: Any,
    contrasts: Any,
    power_fixed: Any = True,
    powers: Any = None,
) -> list[Response]:
    _check_same_order(
        linear_pred, matrix_pred, link, variance, covariance, offset, trials, power_fixed, powers
    )
    linear_pred = _unnamed(linear_pred)
    formulas = list(linear_pred) if isinstance(linear_pred, list | tuple) else [linear_pred]
    count = len(formulas)
    if isinstance(contrasts, Mapping):  # its keys are factors, and not responses
        contrasts = [contrasts] * count
    columns = zip(
        formulas,
        _structures(matrix_pred, count),
        each_response(link, count, "link"),
        each_response(variance, count, "variance"),
        each_response(covariance, count, "covariance"),
        each_response(offset, count, "offset", nested=True),
        each_response(trials, count, "Ntrial", nested=True),
        each_response(contrasts, count, "contrasts"),
        each_response(power_fixed, count, "power_fixed"),
        each_response(powers, count, "control_initial's power", nested=True),
        strict=True,
    )
    responses = []
    for formula, structure, g, v, h, shift, size, coding, fixed, power in columns:
        # R's defaults do not look at the response, as ours do.
        response = Response(
            formula, g or "identity", v or "constant", None, h, structure, shift, None, coding
        )
        nodes = split_formula(formula)[0]
        if len(nodes) > 1:
            raise InputError(
                f"Give '{deparse(nodes[0])}' and '{deparse(nodes[1])}' a formula each, not cbind()."
            )
        check_flag("power_fixed", fixed)
        own = VARIANCES[v or "constant"]
        if own.bases and g is None:
            usual = "logit" if own.binomial else "log"
            warn(
                f"The response '{deparse(nodes[0])}' has a {own.name} variance but no link, so "
                f"its link is the identity, as in R. Give link='{usual}', or link='identity' to "
                "keep it."
            )
        # R ignores trials and powers that the variance function does not have.
        if own.bases:
            power = power if power is None else tuple(np.ravel(power).astype(float))
            response = replace(response, power=power if fixed else "estimate")
        responses.append(replace(response, trials=size) if own.binomial else response)
    return responses


def _common_weights(weights: Any, count: int) -> Any:
    listed = each_response(weights, count, "weights", nested=True)
    if not all(np.array_equal(each, listed[0]) for each in listed[1:] if each is not listed[0]):
        raise InputError(
            "The responses have different weights, but a weight belongs to a whole row. Give them "
            "all the same; to leave out a missing response, set it to NaN."
        )
    return listed[0]


def _checked_keys(given: Any, name: str, known: Sequence[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict with some of the keys {', '.join(known)}.")
    for key in given:
        check_choice(f"key of {name}:", key, known)
    return dict(given)


def _start(initial: dict[str, Any], batched: BatchedModel) -> dict[str, float]:
    layout, count = batched.layout, len(batched.layout.slots)
    parts = [("rho", initial.get("rho") if count > 1 else None, layout.rho)]
    for key, field in (("regression", "beta"), ("power", "power"), ("tau", "tau")):
        listed = each_response(initial.get(key), count, f"control_initial's {key}", nested=True)
        for slot, own in zip(layout.slots, listed, strict=True):
            parts.append((key, own, getattr(slot, field)))
    start: dict[str, float] = {}
    for key, values, place in parts:
        names = [parameter.name for parameter in batched.parameters[place]]
        if values is not None and names:
            if np.size(values) != len(names):
                raise InputError(
                    f"control_initial's {key} has {np.size(values)} values where {len(names)} are "
                    f"needed, from '{names[0]}' to '{names[-1]}'."
                )
            start |= dict(zip(names, np.ravel(values), strict=True))
    return start


@suggests_keywords
def mcglm(
    linear_pred: Any,
    matrix_pred: Any,
    link: Any = None,
    variance: Any = None,
    covariance: Any = None,
    offset: Any = None,
    Ntrial: Any = None,
    power_fixed: Any = True,
    data: Any = None,
    control_initial: Any = "automatic",
    contrasts: Any = None,
    weights: Any = None,
    control_algorithm: Mapping[str, Any] | None = None,
) -> McGLMResult:
    """Fit a McGLM with R's arguments and R's convention. Each list has an entry per response.

    `control_initial` takes any of regression, power, tau and rho; a fixed power is held at the
    value given there. `control_algorithm` takes correct, max_iter, tol (in standard errors),
    tuning (the first step length), method and verbose. Both methods reach the same root, and
    run the same solver.

    Examples
    --------
    >>> from pymcglm import datasets, rcompat as r
    >>> data = datasets.load("poisons")
    >>> fit = r.mcglm(["time ~ poison"], [r.mc_id(data)], data=data)
    >>> r.coef(fit)["Parameters"].tolist()
    ['beta10', 'beta11', 'beta12', 'tau11']
    """
    arguments = link, variance, covariance, offset, Ntrial, power_fixed, data, control_initial
    batched, search, progress = problem(
        linear_pred, matrix_pred, *arguments, contrasts, weights, control_algorithm
    )
    return as_result(fit_batched(batched, search, progress, "r"))


def problem(
    linear_pred: Any,
    matrix_pred: Any,
    link: Any = None,
    variance: Any = None,
    covariance: Any = None,
    offset: Any = None,
    Ntrial: Any = None,
    power_fixed: Any = True,
    data: Any = None,
    control_initial: Any = "automatic",
    contrasts: Any = None,
    weights: Any = None,
    control_algorithm: Mapping[str, Any] | None = None,
) -> tuple[BatchedModel, Control, bool | None]:
    """What `mcglm` is to solve, how, and whether it shows its progress."""
    linear_pred, data = _with_dollars(linear_pred, data)
    control = _CONTROL | _checked_keys(control_algorithm or {}, "control_algorithm", list(_CONTROL))
    check_choice("method", control["method"], ["chaser", "rc"])
    check_positive("tuning", control["tuning"])
    automatic = control_initial is None or control_initial == "automatic"
    keys = ["regression", "power", "tau", "rho"]
    initial = {} if automatic else _checked_keys(control_initial, "control_initial", keys)
    arguments = link, variance, covariance, offset, Ntrial, contrasts, power_fixed
    responses = _responses(linear_pred, matrix_pred, *arguments, initial.get("power"))
    _check_same_order(linear_pred, *initial.values())
    common = _common_weights(weights, len(responses))
    batched = prepared(responses, data, common, None, control["correct"], "r")
    warn_of_lookalikes(batched.statement, batched.model, None)
    progress = True if control["verbose"] else None
    search = Control(
        _start(initial, batched), control["tol"], control["max_iter"], control["tuning"]
    )
    return batched, search, progress


def _with_dollars(linear_pred: Any, data: Any) -> tuple[Any, Any]:
    listed = _unnamed(linear_pred)
    formulas, data = with_dollars_read(
        list(listed) if isinstance(listed, list | tuple) else [listed], data
    )
    named = isinstance(linear_pred, Mapping)
    return dict(zip(linear_pred, formulas, strict=True)) if named else formulas, data


@suggests_keywords
def mc_initial_values(
    linear_pred: Any,
    matrix_pred: Any,
    link: Any = None,
    variance: Any = None,
    covariance: Any = None,
    offset: Any = None,
    Ntrial: Any = None,
    contrasts: Any = None,
    data: Any = None,
) -> dict[str, Any]:
    """R's starting values, from a quasi-likelihood GLM for each response, for `control_initial`.

    `mcglm` needs none: its own start is valid for more structures than these are.
    """
    arguments = link, variance, covariance, offset, Ntrial, contrasts
    linear_pred, data = _with_dollars(linear_pred, data)
    responses = _responses(linear_pred, matrix_pred, *arguments)
    return initial_values(prepared(responses, data, None, None, True, "r").model.outcomes)


def initial_values(outcomes: Sequence[BoundResponse]) -> dict[str, Any]:
    regression, tau = zip(*map(_initial_values, outcomes), strict=True)
    powers = [len(outcome.form.variance.bases) for outcome in outcomes]
    return {
        "regression": list(regression),
        "power": [np.ones(count) if count else np.zeros(1) for count in powers],
        "tau": list(tau),
        "rho": np.zeros(max(sum(range(len(outcomes))), 1)),
    }


def _initial_values(outcome: BoundResponse) -> tuple[Floats, Floats]:
    form = outcome.form
    if form.variance.added_power is not None:
        outcome = replace(outcome, form=replace(form, variance=VARIANCES["tweedie"]))
    fit = fit_independent(outcome, None, tol=1e-10)
    variance = row_variance(outcome, fit.mean, start_powers(outcome))
    pearson = np.sum((outcome.values - fit.mean) ** 2 / variance)
    dispersion = pearson / (len(variance) - len(fit.working)) if outcome.trials is None else 1.0
    tau = np.full(len(outcome.components), 0.1 if form.covariance.name == "expm" else 0.0)
    tau[0] = form.covariance.of_variance(dispersion)
    return outcome.mean.transform @ fit.working, tau
