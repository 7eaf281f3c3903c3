"""The stored form of a fit: the statement and the solution, from which the rest is rebuilt.

Pickles hold this dict, the public specification classes and pandas objects, and nothing internal.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.inference import record
from pymcglm.inference.estimates import Estimates
from pymcglm.moments.covariance_choice import CovarianceChoice
from pymcglm.moments.godambe import godambe
from pymcglm.moments.layout import Layout
from pymcglm.moments.model import needed_nodes
from pymcglm.moments.problem import Fitted, Problem, Statement, prepare
from pymcglm.moments.solver import distance_from_root
from pymcglm.structures.groups import group_nodes, group_texts

_NEAR_ROOT = 1e-4  # in standard errors


def expressions_read(
    statement: Statement, choice: CovarianceChoice, evaluator: Evaluator
) -> list[Node]:
    needs = needed_nodes(statement.responses, evaluator, statement.weights)[0]
    return needs + group_nodes(choice.cluster, evaluator)


def to_stored(
    fitted: Fitted,
    path: Floats,
    failure: str | None,
    choice: CovarianceChoice,
    estimates: Estimates,
) -> dict[str, Any]:
    statement = fitted.problem.statement
    nodes = expressions_read(statement, choice, estimates.evaluator)
    return {
        "format": record.FORMAT,
        "statement": record.stated(statement),
        "log_centres": [slot.log_centres for slot in fitted.problem.layout.slots],
        "theta": fitted.theta,
        "covariance": fitted.covariance,
        "variability": fitted.variability,
        "moments": fitted.moments,
        "path": path,
        "failure": failure,
        "choice": (choice.kind, choice.cluster),
        "record": record.make_record(estimates, nodes),
    }


def from_stored(stored: dict[str, Any]) -> tuple[Fitted, Floats, str | None, CovarianceChoice]:
    record.check_format(stored)
    if stored["format"] == 1:
        stored = _from_format_1(stored)
    statement = Statement(**record.restated(stored["statement"]))
    choice = CovarianceChoice(*stored["choice"])
    with record.rebuilding():
        problem = prepare(statement)
        nodes = expressions_read(statement, choice, problem.model.evaluator)
        record.check_inputs(stored["record"], problem.parameters, nodes, problem.total)
        fitted = _at_stored_estimates(problem, stored)
    return fitted, stored["path"], stored["failure"], choice


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Weights were not scaled, and the solver's path is the only record of the estimates."""
    structures = filter(None, (each.structure for each in stored["statement"]["responses"]))
    terms = [term for structure in structures for term in structure._summands()]
    groups = [getattr(term, "group", getattr(term, "pair", None)) for term in terms]
    texts = [text for group in [*groups, stored["choice"][1]] for text in group_texts(group)]
    statement = stored["statement"] | {"weight_unit": 1.0, "old_rules": texts}
    return stored | {"statement": statement, "record": {"estimates": stored["path"][-1, 2:]}}


def _at_stored_estimates(problem: Problem, stored: dict[str, Any]) -> Fitted:
    pairs = zip(problem.layout.slots, stored["log_centres"], strict=True)
    layout = Layout([replace(slot, log_centres=centres) for slot, centres in pairs])
    problem, theta = problem.with_layout(layout), stored["theta"]
    spread = stored["covariance"], stored["variability"], stored["moments"]
    estimates, variances = stored["record"]["estimates"], np.abs(np.diag(stored["covariance"]))
    errors = np.sqrt(layout.jacobian(theta) ** 2 @ np.nan_to_num(variances))
    # The working parameters depend on a basis, which with Dask comes from a sample of the rows.
    same_basis = record.same_estimates(layout.reported(theta), estimates, errors)
    theta = theta if same_basis else layout.working(estimates)
    equations, converged = problem.system.evaluate(theta), stored["failure"] is None
    allowed = 2 * stored["path"][-1, 0] + _NEAR_ROOT
    if equations is None or (converged and distance_from_root(problem.system, equations) > allowed):
        raise InputError("its estimates no longer solve its equations")
    if not same_basis:
        again = godambe(problem.system, equations, problem.statement.convention)
        spread = again.covariance, again.variability, again.moments
    return Fitted(problem, theta, *spread)
