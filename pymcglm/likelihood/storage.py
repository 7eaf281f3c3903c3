"""The stored form of a likelihood fit: the statement and the maximum, from which it is rebuilt."""

from typing import Any

from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import split_formula
from pymcglm.design.syntax import Node
from pymcglm.inference import record
from pymcglm.inference.estimates import Estimates
from pymcglm.likelihood.families import Family
from pymcglm.likelihood.maximise import Maximum
from pymcglm.likelihood.problem import Problem, Statement, prepare, with_family
from pymcglm.structures.groups import group_texts


def expressions_read(statement: Statement, problem: Problem, evaluator: Evaluator) -> list[Node]:
    model, censoring = problem.model, statement.censoring
    needs = [*split_formula(statement.formula)[0], *model.location.needs()]
    return needs + model.dispersion.needs() + (censoring._needs(evaluator) if censoring else [])


def to_stored(
    statement: Statement, problem: Problem, best: Maximum, failure: str | None, estimates: Estimates
) -> dict[str, Any]:
    profiled = isinstance(statement.family, Family) and statement.family._profiled
    nodes = expressions_read(statement, problem, problem.evaluator)
    return {
        "format": record.FORMAT,
        "statement": record.stated(statement),
        "chosen_family": problem.model.family if profiled else None,
        "maximum": (best.theta, best.loglik, best.stop, best.iterations),
        "failure": failure,
        "record": record.make_record(estimates, nodes),
    }


def from_stored(stored: dict[str, Any]) -> tuple[Statement, Problem, Maximum, str | None]:
    record.check_format(stored)
    values, maximum = stored["statement"], Maximum(*stored["maximum"])
    if stored["format"] == 1:
        values = values | {"old_rules": group_texts(getattr(values["censoring"], "group", None))}
    statement = Statement(**record.restated(values))
    with record.rebuilding():
        problem = prepare(statement)
        problem = with_family(problem, stored["chosen_family"] or problem.model.family)
        _check(statement, problem, maximum, stored.get("record"))
    return statement, problem, maximum, stored["failure"]


def _check(statement: Statement, problem: Problem, best: Maximum, kept: Any) -> None:
    """Format 1 has no record but the height of its maximum."""
    nodes = expressions_read(statement, problem, problem.evaluator)
    record.check_inputs(
        kept or {"estimates": best.theta},
        problem.parameters,
        nodes,
        lambda function: function(problem.evaluator, problem.rows),
    )
    if best.stop == "converged":
        point = problem.model.evaluate(best.theta)
        if point is None or abs(point.loglik - best.loglik) > 1e-6 * len(problem.rows):
            raise InputError("its estimates no longer give its likelihood")
