"""The stored form of a fit: the statement and the solution, from which the rest is rebuilt.

Pickles hold this dict, the public specification classes and pandas objects, and nothing internal.
A change to the keys or to the meaning of the working parameters needs a new FORMAT and a migration.
"""

from dataclasses import fields, replace
from typing import Any

from pymcglm._errors import InputError
from pymcglm.moments.layout import Layout
from pymcglm.moments.problem import Fitted, Statement, prepare

FORMAT = 1


def to_stored(fitted: Fitted) -> dict[str, Any]:
    statement = fitted.problem.statement
    return {
        "format": FORMAT,
        "statement": {field.name: getattr(statement, field.name) for field in fields(statement)},
        "log_centres": [slot.log_centres for slot in fitted.problem.layout.slots],
        "theta": fitted.theta,
        "covariance": fitted.covariance,
        "variability": fitted.variability,
        "moments": fitted.moments,
    }


def check_format(stored: dict[str, Any], newest: int) -> None:
    if stored["format"] > newest:
        raise InputError("This fit was saved by a newer pymcglm. Upgrade pymcglm to open it.")


def from_stored(stored: dict[str, Any]) -> Fitted:
    check_format(stored, FORMAT)
    problem = prepare(Statement(**stored["statement"]))
    slots = [
        replace(slot, log_centres=centres)
        for slot, centres in zip(problem.layout.slots, stored["log_centres"], strict=True)
    ]
    solution = (stored[key] for key in ("theta", "covariance", "variability", "moments"))
    return Fitted(problem.with_layout(Layout(slots)), *solution)
