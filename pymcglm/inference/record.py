"""What is stored beside a fit, so that the rebuilt one can be checked against it."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing
from pymcglm.design.checksum import Checksum, checksum
from pymcglm.design.evaluate import Evaluator, OldRules, Total
from pymcglm.design.syntax import Call, Node, walk
from pymcglm.design.values import as_array
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.parameters import Parameter

# A change to the stored keys, or to how a statement is read, needs a new format and a migration.
FORMAT = 2
WITHOUT_COVARIANCE = 3  # format 2, for a fit whose covariance is too large and is computed again


def check_format(stored: Mapping[str, Any], newest: int = FORMAT) -> None:
    if stored["format"] > newest:
        raise InputError("This fit was saved by a newer pymcglm. Upgrade pymcglm to open it.")


def stated(statement: Any) -> dict[str, Any]:
    """A statement's fields, with no internal class among them."""
    values = {field.name: getattr(statement, field.name) for field in fields(statement)}
    return values | {"old_rules": statement.old_rules and list(statement.old_rules.groups)}


def restated(values: Mapping[str, Any]) -> dict[str, Any]:
    groups = values["old_rules"]
    return {**values, "old_rules": None if groups is None else OldRules(tuple(groups))}


def make_record(
    estimates: Estimates, nodes: Sequence[Node], others: Sequence[Node] = ()
) -> dict[str, Any]:
    """The `nodes` are checksummed; the `others` may also call the user's functions."""
    summed = functools.partial(checksum, nodes)
    sums = estimates.recall("checksum", lambda: vars(estimates.total(summed)))
    parts = (part for node in [*nodes, *others] for part in walk(node))
    called = {part.function for part in parts if isinstance(part, Call)}
    return {
        "names": [parameter.name for parameter in estimates.parameters],
        "estimates": estimates.values,
        "errors": _errors(estimates),
        "functions": sorted(called & set(estimates.evaluator.functions)),
        **sums,
    }


@contextlib.contextmanager
def rebuilding() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"This stored fit cannot be opened: {str(error).rstrip('.')}. Restore the data and the "
            "functions that it was fitted with, or fit it again."
        ) from None


def check_inputs(
    record: Mapping[str, Any], parameters: Sequence[Parameter], nodes: Sequence[Node], total: Total
) -> None:
    """Format 1 has only the estimates."""
    names = [parameter.name for parameter in parameters]
    if "columns" in record:
        stored = Checksum(record["columns"], record["computed"])
        if change := total(functools.partial(checksum, nodes)).change_from(stored):
            raise InputError(change)
    if record.get("names", names) != names or len(record["estimates"]) != len(names):
        raise InputError(f"its parameters are now {listing(names)}")


def _errors(estimates: Estimates) -> Floats:
    return np.sqrt(np.abs(estimates.reported_variances))


def check_results(record: Mapping[str, Any] | None, estimates: Estimates) -> None:
    if record is None:
        return
    errors = record["errors"]
    with rebuilding():
        if not same_estimates(estimates.values, record["estimates"], np.nan_to_num(errors)):
            raise InputError("its coefficients now have another meaning")
        if not np.allclose(_errors(estimates), errors, rtol=1e-3, atol=0, equal_nan=True):
            raise InputError("its standard errors have changed, as with other clusters")


def same_estimates(values: Floats, stored: Floats, errors: Floats) -> bool:
    return bool((np.abs(values - stored) <= 1e-9 * np.abs(stored) + 1e-7 * errors).all())


def with_old_rules_noted(estimates: Estimates, needs: Any) -> Estimates:
    """Say so in every table, if the statement would give another model today.

    `needs` lists the expressions that the model reads, given an evaluator.
    """
    old, rows = estimates.evaluator, estimates.rows
    if old.old_rules is None:
        return estimates
    new = Evaluator(old.frame, old.functions)
    try:
        before, after = (each.complete(needs(each)) for each in (old, new))
        same = needs(old) == needs(new) and np.array_equal(before, after)
        if same and all(_agree(node, old, new, rows) for node in needs(new)):
            return estimates
    except InputError:
        pass
    note = (
        "WARNING: an earlier pymcglm stored this fit, and misread one of its groups or "
        "expressions. These are its old numbers. Fit it again."
    )
    return replace(estimates, warnings=[*estimates.warnings, note])


def _agree(node: Node, old: Evaluator, new: Evaluator, rows: Ints) -> bool:
    if not isinstance(node, Call):
        return True
    before, after = (as_array(each.value(node))[rows] for each in (old, new))
    return np.allclose(before, after, rtol=1e-9)
