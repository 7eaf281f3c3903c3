"""The stored form of a fit: the statement and the solution, from which the rest is rebuilt.

Pickles hold this dict, the public specification classes and pandas objects, and nothing internal.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.inference import record
from pymcglm.inference.estimates import Estimates
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice
from pymcglm.moments.model.bound import needed_nodes
from pymcglm.moments.model.stated import StatedModel
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.moments.solver.steps import distance_from_root
from pymcglm.structures.groups import group_nodes, group_texts

_NEAR_ROOT = 1e-4  # in standard errors


def expressions_read(
    statement: StatedModel, choice: CovarianceChoice, evaluator: Evaluator
) -> list[Node]:
    needs = needed_nodes(statement.responses, evaluator, statement.weights)[0]
    return needs + group_nodes(choice.cluster, evaluator)


def to_stored(
    fitted: FittedModel, choice: CovarianceChoice, estimates: Estimates
) -> dict[str, Any]:
    statement = fitted.batched.statement
    nodes = expressions_read(statement, choice, estimates.evaluator)
    return {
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
        "record": record.make_record(estimates, nodes),
    }


def from_stored(
    stored: dict[str, Any], prepare: Callable[[StatedModel], BatchedModel]
) -> tuple[FittedModel, CovarianceChoice]:
    record.check_format(stored)
    if stored["format"] == 1:
        stored = _from_format_1(stored)
    statement = StatedModel(**record.restated(stored["statement"]))
    choice = CovarianceChoice(*stored["choice"])
    with record.rebuilding():
        batched = prepare(statement)
        nodes = expressions_read(statement, choice, batched.model.evaluator)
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


def _at_stored_estimates(batched: BatchedModel, stored: dict[str, Any]) -> FittedModel:
    pairs = zip(batched.layout.slots, stored["log_centres"], strict=True)
    layout = Layout([replace(slot, log_centres=centres) for slot, centres in pairs])
    batched, theta = batched.with_layout(layout), stored["theta"]
    spread = stored["covariance"], stored["variability"], stored["moments"]
    estimates, variances = stored["record"]["estimates"], np.abs(np.diag(stored["covariance"]))
    errors = np.sqrt(layout.jacobian(theta) ** 2 @ np.nan_to_num(variances))
    # The working parameters depend on a basis, which with Dask comes from a sample of the rows.
    same_basis = record.same_estimates(layout.reported(theta), estimates, errors)
    theta = theta if same_basis else layout.working(estimates)
    equations, converged = batched.system.evaluate(theta), stored["failure"] is None
    allowed = 2 * stored["path"][-1, 0] + _NEAR_ROOT
    if equations is None or (converged and distance_from_root(batched.system, equations) > allowed):
        raise InputError("its estimates no longer solve its equations")
    if not same_basis:
        spread = godambe(batched.system, equations, batched.statement.convention)
    return FittedModel(batched, theta, *spread, stored["path"], stored["failure"])
