"""The stored form of a fit: the statement and the solution, from which the rest is rebuilt."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._errors import InputError
from pymcglm._implicit import Implicit
from pymcglm.design.checksum import checksum
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.inference import grid, record
from pymcglm.inference.estimates import Estimates
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.fitted.classical import linear_model_sums
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice, keep_sandwich
from pymcglm.moments.fitted.criteria import criteria
from pymcglm.moments.fitted.detached import DetachedModel, detached
from pymcglm.moments.fitted.error_df import variance_parts
from pymcglm.moments.fitted.kenward_roger import kenward_roger
from pymcglm.moments.model.rows import needed_nodes
from pymcglm.moments.model.stated import StatedModel
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.moments.solver.steps import distance_from_root
from pymcglm.structures.groups import group_nodes, group_texts

_NEAR_ROOT = 1e-4  # in standard errors


def expressions_read(
    statement: StatedModel, choice: CovarianceChoice, evaluator: Evaluator
) -> list[Node]:
    return _inputs(statement, evaluator) + group_nodes(choice.cluster, evaluator)


def _inputs(statement: StatedModel, evaluator: Evaluator) -> list[Node]:
    """What is checksummed. A changed cluster shows in the standard errors instead."""
    return needed_nodes(statement.responses, evaluator, statement.weights)[0]


def to_stored(
    fitted: FittedModel, choice: CovarianceChoice, estimates: Estimates, standing_alone: bool
) -> dict[str, Any]:
    statement = fitted.batched.statement
    nodes = _inputs(statement, estimates.evaluator)
    clusters = group_nodes(choice.cluster, estimates.evaluator)
    stored: dict[str, Any] = {
        "format": record.FORMAT,
        "statement": record.stated(statement),
        "log_centres": [slot.log_centres for slot in fitted.batched.layout.slots],
        "theta": fitted.theta,
        "covariance": fitted.covariance,
        "variability": fitted.variability,
        "moments": fitted.moments,
        "path": fitted.path,
        "failure": fitted.failure,
        "choice": (choice.kind, choice.cluster),
        "record": record.make_record(estimates, nodes, clusters),
    }
    stand_in = fitted.batched.stand_in()
    if stand_in is not None and (standing_alone or isinstance(fitted.batched, DetachedModel)):
        sample = vars(checksum(nodes, estimates.evaluator, estimates.rows))
        stand_in = stand_in | {"record": stored["record"] | sample}
        stored |= {"stand_in": stand_in, "answers": _answers(fitted, choice, estimates)}
    if isinstance(fitted.covariance, Implicit):
        spread = ("covariance", "variability")
        if "stand_in" in stored:  # without the rows they cannot be computed again
            return stored | {key: np.asarray(stored[key]) for key in spread}
        return stored | dict.fromkeys(spread) | {"format": record.WITHOUT_COVARIANCE}
    return stored


def _answers(fitted: FittedModel, choice: CovarianceChoice, estimates: Estimates) -> dict[str, Any]:
    """Make each pass over the rows that a test may ask for."""
    for ask in (
        functools.partial(keep_sandwich, fitted, choice),
        functools.partial(kenward_roger, fitted),
        functools.partial(kenward_roger, fitted, weighted=True),
        functools.partial(variance_parts, fitted),
        functools.partial(linear_model_sums, fitted),
        functools.partial(criteria, fitted, True),
        functools.partial(criteria, fitted, False),
        functools.partial(grid.sum_over_rows, estimates),
    ):
        with contextlib.suppress(InputError):  # it does not apply to this model
            ask()
    return fitted.answers


def from_stored(
    stored: dict[str, Any], prepare: Callable[[StatedModel], BatchedModel]
) -> tuple[FittedModel, CovarianceChoice]:
    record.check_format(stored, record.WITHOUT_COVARIANCE)
    if stored["format"] == 1:
        stored = _from_format_1(stored)
    statement = StatedModel(**record.restated(stored["statement"]))
    choice = CovarianceChoice(*stored["choice"])
    with record.rebuilding():
        if statement.frame is None:
            return _without_rows(statement, stored), choice
        batched = prepare(statement)
        nodes = _inputs(statement, batched.model.evaluator)
        record.check_inputs(stored["record"], batched.parameters, nodes, batched.total)
        fitted = _at_stored_estimates(batched, stored)
    return fitted, choice


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Weights were not scaled, and the solver's path is the only record of the estimates."""
    structures = filter(None, (each.structure for each in stored["statement"]["responses"]))
    terms = [term for structure in structures for term in structure._summands()]
    groups = [getattr(term, "group", getattr(term, "pair", None)) for term in terms]
    texts = [text for group in [*groups, stored["choice"][1]] for text in group_texts(group)]
    statement = stored["statement"] | {"weight_unit": 1.0, "old_rules": texts}
    return stored | {"statement": statement, "record": {"estimates": stored["path"][-1, 2:]}}


def _with_stored_centres(batched: BatchedModel, stored: dict[str, Any]) -> BatchedModel:
    pairs = zip(batched.layout.slots, stored["log_centres"], strict=True)
    slots = [replace(slot, log_centres=centres) for slot, centres in pairs]
    return batched.with_layout(replace(batched.layout, slots=slots))


def _without_rows(statement: StatedModel, stored: dict[str, Any]) -> FittedModel:
    batched = detached(statement, stored["stand_in"])
    nodes = _inputs(statement, batched.model.evaluator)
    model, of_sample = batched.model, stored["stand_in"]["record"]
    record.check_inputs(
        of_sample, batched.parameters, nodes, lambda f: f(model.evaluator, model.rows)
    )
    solution = {k: stored[k] for k in ("theta", "covariance", "variability", "moments", "path")}
    fitted = FittedModel(
        _with_stored_centres(batched, stored), **solution, failure=stored["failure"]
    )
    fitted.answers.update(stored["answers"])
    return fitted


def _at_stored_estimates(batched: BatchedModel, stored: dict[str, Any]) -> FittedModel:
    batched, theta = _with_stored_centres(batched, stored), stored["theta"]
    layout = batched.layout
    spread = stored["covariance"], stored["variability"], stored["moments"]
    estimates, has_spread = stored["record"]["estimates"], stored["covariance"] is not None
    if has_spread:
        variances = np.abs(np.diag(stored["covariance"]))
        errors = np.sqrt(layout.jacobian(theta) ** 2 @ np.nan_to_num(variances))
    else:
        errors = np.nan_to_num(stored["record"]["errors"])
    # The working parameters depend on a basis, which with Dask comes from a sample of the rows.
    same_basis = record.same_estimates(layout.reported(theta), estimates, errors)
    theta = theta if same_basis else layout.working(estimates)
    equations, converged = batched.system.evaluate(theta), stored["failure"] is None
    allowed = 2 * stored["path"][-1, 0] + _NEAR_ROOT
    if equations is None or (converged and distance_from_root(batched.system, equations) > allowed):
        raise InputError("its estimates no longer solve its equations")
    if not (same_basis and has_spread):
        # An earlier version trusted the sums alone from fewer blocks, and its errors must stay.
        share = 1.0 if stored["moments"].startswith("summed over") else None
        spread = godambe(batched.system, equations, batched.statement.convention, share)
    fitted = FittedModel(batched, theta, *spread, stored["path"], stored["failure"])
    return fitted.knowing(equations)
