"""The stored form of a likelihood fit: the statement and the maximum, from which it is rebuilt."""

from typing import Any

from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import split_formula
from pymcglm.design.syntax import Node
from pymcglm.inference import record
from pymcglm.inference.estimates import Estimates
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.model.bound import BoundModel, StatedModel, prepare, with_family
from pymcglm.likelihood.solver.maximise import Maximum
from pymcglm.structures.groups import group_texts


def expressions_read(statement: StatedModel, bound: BoundModel, evaluator: Evaluator) -> list[Node]:
    model, censoring = bound.model, statement.censoring
    needs = [*split_formula(statement.formula)[0], *model.location.needs()]
    return needs + model.dispersion.needs() + (censoring._needs(evaluator) if censoring else [])


def to_stored(
    statement: StatedModel,
    bound: BoundModel,
    best: Maximum,
    failure: str | None,
    estimates: Estimates,
) -> dict[str, Any]:
    profiled = isinstance(statement.family, Family) and statement.family._profiled
    nodes = expressions_read(statement, bound, bound.evaluator)
    return {
        "format": record.FORMAT,
        "statement": record.stated(statement),
        "chosen_family": bound.model.family if profiled else None,
        "maximum": (best.theta, best.loglik, best.stop, best.iterations),
        "failure": failure,
        "record": record.make_record(estimates, nodes),
    }


def from_stored(stored: dict[str, Any]) -> tuple[StatedModel, BoundModel, Maximum, str | None]:
    record.check_format(stored)
    values, maximum = stored["statement"], Maximum(*stored["maximum"])
    if stored["format"] == 1:
        values = values | {"old_rules": group_texts(getattr(values["censoring"], "group", None))}
    statement = StatedModel(**record.restated(values))
    with record.rebuilding():
        bound = prepare(statement)
        bound = with_family(bound, stored["chosen_family"] or bound.model.family)
        _check(statement, bound, maximum, stored.get("record"))
    return statement, bound, maximum, stored["failure"]


def _check(statement: StatedModel, bound: BoundModel, best: Maximum, kept: Any) -> None:
    """Format 1 has no record but the height of its maximum."""
    nodes = expressions_read(statement, bound, bound.evaluator)
    record.check_inputs(
        kept or {"estimates": best.theta},
        bound.parameters,
        nodes,
        lambda function: function(bound.evaluator, bound.rows),
    )
    if best.stop == "converged":
        point = bound.model.evaluate(best.theta)
        if point is None or abs(point.loglik - best.loglik) > 1e-6 * len(bound.rows):
            raise InputError("its estimates no longer give its likelihood")
